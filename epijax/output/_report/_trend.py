"""Whether an epidemic is growing, on the last date of which the data can tell."""

from typing import Any, NamedTuple

import numpy as np

from epijax.analysis._course import Epidemic
from epijax.analysis._draws import fitted_rows, times_of
from epijax.analysis._rt_table import NO_CASES, PARTIAL, bases, chance_growing
from epijax.output._style import ORANGE, VERMILION
from epijax.output._words import day, ranged, rounded

SURE, LIKELY = 0.95, 0.75


class Trend(NamedTuple):
    time: Any
    has_cases: bool  # around that time, without which the rest is only the prior
    chance: float  # of growth
    median: float  # of Rt
    rt: str
    pace: str  # such as "double every 12 days (9 to 20)", where the direction is sure

    @property
    def when(self) -> str:
        return f"{'on' if isinstance(self.time, np.datetime64) else 'at'} {day(self.time)}"


class Shade(NamedTuple):
    """Dates on which Rt rests more on the prior than on the data."""

    label: str
    colour: str
    first: Any
    last: Any


def trend_of(epidemic: Epidemic) -> Trend | None:
    """None where no date is informed by the data, or no draw was solved."""
    draws = epidemic.rows
    times, is_renewal = times_of(draws["Rt"]), "informed" in draws
    row, has_cases = fitted_rows(epidemic.prediction, times) - 1, True
    if is_renewal:
        basis = bases(epidemic.prediction, draws)
        informed = np.flatnonzero((basis == "data") | (basis == NO_CASES))
        if not len(informed):
            return None
        row = int(informed[-1])
        has_cases = basis[row] != NO_CASES
    numbers = draws["Rt"].values[:, row]
    if not len(numbers := numbers[~np.isnan(numbers)]):
        return None
    has_pace = is_renewal and "growth_rate" in draws
    return Trend(
        times[row],
        has_cases,
        float(chance_growing(draws)[row]),
        float(np.median(numbers)),
        ranged(numbers, "{:.2f}".format),
        _pace(draws["growth_rate"].values[:, row]) if has_pace else "",
    )


def _pace(rates: np.ndarray) -> str:
    """Only where the direction is sure, since the interval otherwise runs through infinity."""
    low, median, high = np.nanquantile(rates, [0.05, 0.5, 0.95])
    if not low * high > 0:
        return ""
    least, middle, most = (rounded(x, 2) for x in np.sort(np.log(2) / np.abs([low, median, high])))
    return f"{'double' if low > 0 else 'halve'} every {middle} days ({least} to {most})"


def shades(epidemic: Epidemic) -> list[Shade]:
    """Only a renewal process has any."""
    if "informed" not in epidemic.rows:
        return []
    times, basis = times_of(epidemic.rows["informed"]), bases(epidemic.prediction, epidemic.rows)
    return [
        Shade(label, colour, times[max(first - 1, 0)], times[after - 1])
        for label, colour in ((PARTIAL, ORANGE), (NO_CASES, VERMILION))
        for first, after in np.flatnonzero(np.diff(np.r_[0, basis == label, 0])).reshape(-1, 2)
    ]
