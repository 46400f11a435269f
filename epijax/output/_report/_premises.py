"""What an estimate of Rt rests on: the generation interval, the delays, holidays, late reports."""

import numpy as np
import xarray as xr

from epijax.data._holidays import Calendar, holidays_between
from epijax.data._times import as_dates
from epijax.dynamics.parameters._parameters import TimeVarying
from epijax.dynamics.renewal._stated import DELAY, GENERATION, MEAN, SD
from epijax.output._report._subject import Subject
from epijax.output._words import day, ranged, rounded

_MOST_HOLIDAYS = 12  # that are named


def premises(subject: Subject) -> list[str]:
    """A sentence for each that the model has."""
    draws = subject.forecast.draws
    return [*intervals(draws), *holidays(subject), *late_reports(draws)]


def intervals(draws: xr.Dataset) -> list[str]:
    names = [str(name).removesuffix(MEAN) for name in draws if str(name).endswith(MEAN)]
    delays = [name for name in names if name.startswith(DELAY)]
    called = {GENERATION: "The generation interval"} if GENERATION in names else {}
    for name in delays:
        report = "report" if len(delays) == 1 else f"`{name.removeprefix(DELAY)}`"
        called[name] = f"The delay from infection to {report}"
    return [
        f"{what} has a mean of {_days(draws[name + MEAN])} and a standard deviation of "
        f"{_days(draws[name + SD])} ({draws[name + MEAN].attrs['kind']})."
        for name, what in called.items()
    ]


def _days(draws: xr.DataArray) -> str:
    """With its interval, where it is uncertain."""
    values = draws.values
    return f"{ranged(values, rounded) if np.ptp(values) else rounded(values[0])} days"


def holidays(subject: Subject) -> list[str]:
    if subject.model is None or not (calendar := _calendar(subject)):
        return []
    dates = subject.forecast.draws["date"].values.astype("datetime64[D]").astype(int)
    among = as_dates(holidays_between(calendar, dates[0], dates[-1]))
    source = f"The holidays of {calendar}" if isinstance(calendar, str) else "The given holidays"
    listed = ", ".join(day(date, year=False) for date in among) or "none falls in this time"
    listed = listed if len(among) <= _MOST_HOLIDAYS else f"{len(among)} fall in this time"
    return [f"{source} and the days around them are allowed for: {listed}."]


def _calendar(subject: Subject) -> Calendar:
    placed = [one.parameters for one in subject.traced.sites.trace.likelihoods if one.parameters]
    varying = [x for each in placed for x in each.given.values() if isinstance(x, TimeVarying)]
    return next((each.calendar for each in varying if each.calendar), ())


def late_reports(draws: xr.Dataset) -> list[str]:
    is_corrected = any("final_of" in values.attrs for values in draws.values())
    return ["The latest counts are corrected for reports that are still to come."] * is_corrected
