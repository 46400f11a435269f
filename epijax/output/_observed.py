"""An observed series as a `Course`: with its ranges, or as shares if it is a survey."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from epijax.data._ranges import UNCENSORED
from epijax.data._spans import usual_size
from epijax.output._course import Course, ranges_of
from epijax.output._final_counts import final_of
from epijax.output._style import quantiles
from epijax.program._late import IN_FULL

_VISIBLE = 0.02  # of a count: about the height of its dot


def uncensored(draws: xr.Dataset, name: str) -> xr.DataArray:
    """A series' draws as they fell, which show where in a range the model puts a value."""
    return draws[name + UNCENSORED if name + UNCENSORED in draws else name]


def with_final(
    course: Course, draws: xr.Dataset, name: str, pick: Callable[[xr.DataArray], np.ndarray]
) -> Course:
    """A series with late reports at full size, with draws of what its data will be.

    Drawn as it stands today, it would seem to fall. `pick` gives a curve's (draw, time) values.
    """
    final = final_of(draws, name)
    if final is None or course.data is None:
        return course
    in_full = pick(draws.get(name + IN_FULL, final)).astype(float)
    past = pick(final)[:, : len(course.data)]
    return course._replace(draws=in_full, final=np.where(np.isnan(course.data), np.nan, past))


def unsettled(course: Course) -> np.ndarray:
    """Whether each row of the data may yet change by enough to be seen in a plot."""
    assert course.data is not None
    if course.final is None:
        return np.zeros(len(course.data), bool)
    (low, high), (least, most) = quantiles(course.final, [0.05, 0.95]), course.bounds.T
    return np.fmax(high - most, least - low) > _VISIBLE * np.abs(high)


def as_reported(course: Course, tree: Any, name: str, stratum: tuple[int, ...] | None) -> Course:
    """The course of one stratum, or of their sum, with all that a result holds on its data."""

    def held(group: str) -> Any:
        has = group in tree.children and name in tree[group].data_vars
        return tree[group][name].values if has else None

    observed, ends, tested = tree["observed_data"][name], held("ranges"), held("tested")
    if stratum is not None:
        ends, tested = (x if x is None else x[:, *stratum] for x in (ends, tested))
    else:
        ends = ends if ends is None else _added_ranges(ends, observed.values)
        tested = tested if tested is None else tested.reshape(len(tested), -1).sum(axis=1)
    along = observed.attrs.get("along", "time")
    course = course._replace(ends=ends, since=held("spans"), along=along)
    return course if tested is None else _as_shares(course, tested)


def evened(course: Course, tree: Any, name: str) -> Course | None:
    """Counts for each unit of time, where windows of uneven length would draw a sawtooth."""
    if "windows" not in tree.children or name not in tree["windows"].data_vars:
        return None
    lengths = tree["windows"][name].values[: len(course.times)]
    past = lengths[: course.past]
    return course._replace(
        draws=None if course.draws is None else course.draws / lengths,
        data=None if course.data is None else course.data / past,
        ends=None if course.ends is None else course.ends / past[:, None],
        final=None if course.final is None else course.final / past,
    )


def _added_ranges(ends: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The range of each row's sum over strata, and NaN where that is exact."""
    sums = np.where(np.isnan(ends), values[..., None], ends).reshape(len(ends), -1, 2).sum(axis=1)
    return ranges_of(sums)


def _as_shares(course: Course, tested: np.ndarray) -> Course:
    # Where the number tested is not known, the draws are of a survey of the usual size.
    sizes = np.r_[tested, np.full(len(course.times) - len(tested), np.nan)]
    sizes = np.where(np.isnan(sizes), usual_size(tested), sizes)
    sizes = np.where(sizes > 0, sizes, np.nan)
    past = sizes[: len(tested)]
    return course._replace(
        draws=None if course.draws is None else course.draws / sizes,
        data=None if course.data is None else course.data / past,
        ends=None if course.ends is None else np.clip(course.ends / past[:, None], 0, 1),
        tested=sizes,
        final=None if course.final is None else course.final / past,
    )
