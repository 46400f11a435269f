"""What is known beforehand of the counts on a holiday and on the days around it."""

from typing import NamedTuple

import numpy as np

from epijax.data._holidays import Calendar, holidays_between


class Kind(NamedTuple):
    """A kind of day, with the mean and sd of the log of its count over that of a usual day."""

    mean: float
    sd: float


# Fewer are tested on a day off. By date of report, that shows up to two days later, just when
# other systems catch up. So the days after a break may go either way, and far, but not all
# that was lost is made up.
EVE = Kind(0.0, 0.15)
HOLIDAY = Kind(-0.25, 0.45)
DAY_OFF = Kind(-0.2, 0.35)  # a bridge day, or a day of the weekend after a holiday
DAYS_AFTER = Kind(-0.15, 0.45), Kind(-0.1, 0.4), Kind(0.0, 0.2)

# The shares of a day's variance: common to all days of its kind, which earlier holidays teach;
# common to nearby days, as some holidays count for more than others; and the day's own.
_OF_KIND, _OF_NEARBY, _OWN = 0.35, 0.35, 0.3
_NEARBY = 4.0  # the days over which that second part fades, which is about a long weekend
_MARGIN = 31  # days, which is longer than the weekends and bridge days that join any holidays


def days_around(calendar: Calendar, first: int, last: int) -> dict[int, Kind]:
    """The days from `first` to `last` that a holiday may affect, in order, by day number."""
    holidays = set(holidays_between(calendar, first - _MARGIN, last + _MARGIN).tolist())

    def is_free(day: int) -> bool:
        # Day 0, 1970-01-01, was a Thursday.
        return day in holidays or (day + 3) % 7 >= 5

    def is_bridge(day: int) -> bool:
        return not is_free(day) and is_free(day - 1) and is_free(day + 1)

    kinds = {day - 1: DAY_OFF if is_bridge(day - 1) else EVE for day in holidays}
    # A later break overwrites the days after an earlier one.
    for day in sorted(holidays):
        while is_free(day) or is_bridge(day):
            kinds[day] = HOLIDAY if day in holidays else DAY_OFF
            day += 1
        kinds |= dict(enumerate(DAYS_AFTER, start=day))
    return {day: kinds[day] for day in sorted(kinds) if first <= day <= last}


def prior_of(kinds: dict[int, Kind]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of the log effects of these days."""
    days = np.array(list(kinds))
    mean, sd = np.array(list(kinds.values())).reshape(-1, 2).T
    same_kind = (mean[:, None] == mean) & (sd[:, None] == sd)
    nearness = np.exp(-np.abs(days[:, None] - days) / _NEARBY)
    correlation = _OF_KIND * same_kind + _OF_NEARBY * nearness + _OWN * np.eye(len(days))
    return mean, correlation * np.outer(sd, sd)
