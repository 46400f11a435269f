"""The days on which a calendar has a public holiday."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from epijax.data._times import as_dates, day_number, is_date
from epijax.runtime._errors import DataError

_FORMS = (
    'a country\'s ISO code such as "DE", a region\'s such as "DE-BY", or a list of dates such as '
    '["2021-04-02", "2021-04-05"]'
)

# A country's or a region's code, or day numbers. An empty one has no holidays.
Calendar = str | tuple[int, ...]


def calendar_of(holidays: Any) -> Calendar:
    """A user's `holidays`, checked."""
    if holidays is None:
        return ()
    if isinstance(holidays, str) and not holidays[:1].isdigit():
        _published(holidays, ())
        return holidays
    dates = [holidays] if is_date(holidays) else holidays
    if not isinstance(dates, Iterable) or not all(map(is_date, dates := list(dates))):
        raise DataError(f"`holidays` is {holidays!r}. Give {_FORMS}.")
    days = np.floor([day_number(date) for date in dates])
    if np.isnan(days).any():
        raise DataError("One of the `holidays` is a missing date. Leave it out.")
    return tuple(sorted(set(days.astype(int).tolist())))


def holidays_between(calendar: Calendar, first: float, last: float) -> np.ndarray:
    """Its holidays from one day number to another, both included, as sorted day numbers."""
    if isinstance(calendar, str):
        years = as_dates(np.array([first, last])).year
        dates = _published(calendar, range(years[0], years[1] + 1))
        calendar = tuple(int(day_number(pd.Timestamp(date))) for date in dates)
    days = np.array(sorted(calendar), int)
    return days[(days >= np.floor(first)) & (days <= last)]


def _published(code: str, years: Iterable[int]) -> list[Any]:
    import holidays

    country, _, region = code.partition("-")
    # The package also knows countries and regions by name, and names are not in capitals.
    country, region = (part.upper() if len(part) <= 3 else part for part in (country, region))
    try:
        return list(holidays.country_holidays(country, subdiv=region or None, years=list(years)))
    except NotImplementedError as error:
        raise DataError(f"No calendar has the code {code!r} ({error}). Give {_FORMS}.") from None
