"""The rows of a survey: their spans of fieldwork or of age, and their usual size."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epijax.data._reader._cells import folded, text, words
from epijax.data._reader._numbers import readings
from epijax.data._reader._range_cells import written_range
from epijax.runtime._errors import DataError

AGE = "age"
_AGE_WORDS = re.compile(r"age[sd]?|age(group|band|class)|alter\w*|âge|edad|idade|età|leeftijd")
_YEARS = re.compile(r" ?(years?|yrs?|y)( old)?$")
# Gauss's rule with so many points averages a whole wave of an epidemic to about 1 in 1,000.
_POINTS = 16


class Quadrature(NamedTuple):
    """The times at which to read a curve, and how its values there give each row's mean."""

    times: np.ndarray  # increasing
    places: np.ndarray  # (row, point), in `times`
    weights: np.ndarray  # (point,)

    def means(self, values: Any) -> Any:
        """From values at the `times`, along the first axis."""
        weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
        return (values[self.places] * weights).sum(axis=1)


def quadrature(starts: np.ndarray, ends: np.ndarray) -> Quadrature:
    points, weights = np.polynomial.legendre.leggauss(_POINTS if np.any(starts < ends) else 1)
    nodes = ends[:, None] - (ends - starts)[:, None] * (1 - points) / 2
    times, places = np.unique(nodes, return_inverse=True)
    return Quadrature(times, places.reshape(nodes.shape), weights / 2)


def usual_size(tested: np.ndarray) -> np.ndarray:
    """The median number tested in each stratum, over the rows on which anybody was."""
    middle = np.ma.median(np.ma.masked_where(~(tested > 0), tested), axis=0)
    return np.ceil(np.ma.filled(middle, 0.0))


def names_age(name: Any) -> bool:
    return isinstance(name, str) and any(map(_AGE_WORDS.fullmatch, words(name)))


def has_bands(cells: Sequence[Any]) -> bool:
    return any(written_range(_without_unit(cell)) for cell in cells)


def age_bands(cells: Sequence[Any], oldest: float, remedy: str) -> tuple[np.ndarray, np.ndarray]:
    """The age at which each band starts, and that at which it ends. NaN for any other cell.

    Ages are in completed years, so that 5-9 ends at 10, unless another band starts at 9.
    """
    starts, ends = np.full((2, len(cells)), np.nan)
    has_start, has_end = np.zeros((2, len(cells)), bool)
    for at, cell in enumerate(map(_without_unit, cells)):
        low, high, has_start[at], has_end[at] = written_range(cell) or (cell, cell, True, True)
        starts[at] = 0.0 if low is None else np.fmin(*readings(low))
        ends[at] = np.inf if high is None else np.fmin(*readings(high))
    over = ~has_start & np.isposinf(ends)  # >19 starts wherever 10-19 ends
    whole = has_end & np.isfinite(ends) & (np.floor(ends) == ends)
    bands = whole & (starts < ends)
    completed = whole.copy()
    completed[bands] = _in_completed_years(ends[bands], starts[~over])
    starts = starts + (over & np.isin(starts, ends[completed]))
    ends = ends + completed
    for band in np.flatnonzero(
        np.isposinf(ends) & ~((starts < oldest) & np.isfinite(oldest))
    ).tolist():
        raise DataError(f"The band `{text(cells[band])}` has no end. {remedy}")
    return starts, np.where(np.isposinf(ends), oldest, ends)


def _in_completed_years(ends: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Whether each band takes in the year at its end, going by where the next one starts.

    A band that none follows, such as the last, is read like the nearest one that is followed.
    """
    touches = np.isin(ends, starts)
    followed = touches | np.isin(ends + 1, starts)
    if not followed.any():
        return np.ones(len(ends), bool)
    nearest = np.abs(ends[:, None] - ends[followed]).argmin(axis=1)
    return ~touches[followed][nearest]


def _without_unit(cell: Any) -> Any:
    return _YEARS.sub("", folded(text(cell))) if isinstance(cell, str) else cell
