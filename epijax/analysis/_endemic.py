"""The figures of a disease whose susceptibles are replenished, by births or by waning immunity."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from epijax.analysis._course import Epidemic, Span, at
from epijax.analysis._draws import interval, of_all
from epijax.program._likelihood import INFECTED, PEOPLE, PERIOD, REPLENISHED, SETTLED, SUSCEPTIBLE
from epijax.runtime._errors import EpijaxError

_DAYS_A_YEAR = 365.25
# One wave infects far more people than become susceptible meanwhile, and before a wave those are
# few beside all the susceptibles. A disease is endemic where neither holds.
_OF_INFECTIONS, _OF_SUSCEPTIBLES = 0.5, 0.1


class Year(NamedTuple):
    """The time for which an incidence is given. Its length is None where a year's is unknown."""

    length: float | None
    name: str


def check_year(year: Any) -> None:
    if year is not None and not (isinstance(year, Real) and 0 < float(year) < np.inf):
        raise EpijaxError(f"`year` is the units of time in a year, such as 52, not {year!r}.")


def year_of(epidemic: Epidemic, year: float | None) -> Year:
    if year is not None:
        return Year(float(year), "year")
    if epidemic.dated:
        return Year(_DAYS_A_YEAR, "year")
    if period := _period(epidemic):
        return Year(period, f"seasonal cycle of {period:g}")
    return Year(None, "unit of time")


def has_turnover(epidemic: Epidemic) -> bool:
    return PEOPLE in epidemic.course


def is_endemic(epidemic: Epidemic, end: Any = None) -> bool:
    """Whether infections and new susceptibles have been in balance, up to `end`."""
    if not has_turnover(epidemic):
        return False
    if SETTLED in epidemic.rows:
        return True
    span = epidemic.span(PEOPLE, end=end)
    if span.end == span.start:
        return False
    replenished = _median(at(epidemic[REPLENISHED], span.end))
    infected = _median(at(epidemic[INFECTED], span.end))
    susceptible = _median(epidemic.added_up(SUSCEPTIBLE, span)) / (span.end - span.start)
    return bool(replenished > max(_OF_INFECTIONS * infected, _OF_SUSCEPTIBLES * susceptible))


def recent(epidemic: Epidemic, year: Year, start: Any, end: Any) -> Span:
    """Users' span. By default it is the last year, or the later half where that is unknown.

    Where the cycle is longer than a year, or the course is shorter, it is the last whole cycles.
    """
    span = epidemic.span(PEOPLE, start, end)
    if start is not None:
        return span
    whole = span.end - span.start
    length = whole / 2 if year.length is None else min(year.length, whole)
    if (period := _period(epidemic)) and period <= whole + 1e-6:
        length = period * max(math.floor(length / period + 0.01), 1)
    return span._replace(start=max(span.end - length, span.start))


def _period(epidemic: Epidemic) -> float:
    return float(epidemic.rows[PERIOD].median()) if PERIOD in epidemic.rows else 0.0


def incidence(epidemic: Epidemic, year: Year, span: Span) -> tuple[xr.DataArray, xr.DataArray]:
    """The infections for each person and year: of all, and of each stratum."""
    new = at(epidemic[INFECTED], span.end) - at(epidemic[INFECTED], span.start)
    years = epidemic.added_up(PEOPLE, span) / (year.length or 1.0)
    return xr.DataArray(of_all(new) / of_all(years)), new / years


def susceptible_share(epidemic: Epidemic, span: Span) -> xr.DataArray:
    return epidemic.added_up(SUSCEPTIBLE, span) / of_all(epidemic.added_up(PEOPLE, span))


def _median(values: xr.DataArray) -> float:
    return float(interval(of_all(values), 0.5)[0])
