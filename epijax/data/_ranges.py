"""Values that are known only to lie in a range, such as `<5`.

The `ends` of a series have its shape, and a last axis of four: a range's lower and upper end as a
measurement, and the least and the greatest count in it. Both pairs are kept because they add up
differently: twice `<5` is under 10 as a measurement, and at most 8 as a count.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

LOW, HIGH, LEAST, MOST = range(4)
UNCENSORED = "_uncensored"  # after the name of a series with ranges, for its draws as they fell
# The numbers of terms in which a range of counts is summed. Having few lets data share a trace.
_TERMS = (5, 10, 25, 100)


class Ranged(NamedTuple):
    """A series and its ends, which are NaN, or all equal, where a value is exact."""

    values: np.ndarray
    ends: np.ndarray


def ends_of(low: Any, high: Any, has_low: Any = True, has_high: Any = True) -> np.ndarray:
    """Of the range from `low` to `high`, which may lack either."""
    least = np.where(has_low, np.ceil(low), np.floor(low) + 1)
    most = np.where(has_high, np.floor(high), np.ceil(high) - 1)
    least = np.where(np.isneginf(least) & (most >= 0), 0.0, least)
    return np.stack(np.broadcast_arrays(low, high, least, most), axis=-1).astype(float)


def is_range(ends: Any) -> Any:
    return ends[..., LOW] < ends[..., HIGH]


def with_exact(values: np.ndarray, ends: np.ndarray | None) -> np.ndarray:
    """Ends for every value: an exact one is both of its own, and a missing one has none."""
    exact = np.repeat(values[..., None], 4, axis=-1)
    if ends is None:
        return exact
    return np.where((is_range(ends) & ~np.isnan(values))[..., None], ends, exact)


def under_limit(series: Ranged, limit: Any, undetected: Any = False) -> Ranged:
    """With a range for each value at or below a limit of detection, and each `undetected` one."""
    limit = np.broadcast_to(limit, series.values.shape)
    hidden = undetected | ((series.values <= limit) & ~is_range(series.ends))
    below = ends_of(-np.inf, limit, has_high=np.logical_not(undetected))
    return Ranged(
        np.where(hidden, limit, series.values), np.where(hidden[..., None], below, series.ends)
    )


def added(ends: np.ndarray, add: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The ends of the sums that `add` makes. Amounts that are added up are not negative."""
    low, high, least, most = np.moveaxis(ends, -1, 0)
    from_zero = np.isneginf(low) & (high > 0)
    lowest = add(np.where(from_zero, 0.0, low))
    lowest = np.where((lowest == 0) & (add(from_zero * 1.0) > 0), -np.inf, lowest)
    return np.stack([lowest, add(high), add(least), add(most)], axis=-1)


def rises(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The ends of the rise from one running total to the next."""
    differences = np.maximum(later, 0) - np.maximum(earlier, 0)[..., [HIGH, LOW, MOST, LEAST]]
    return np.maximum(differences, 0)


def settled(series: Ranged) -> Ranged:
    """With NaN as the ends of exact values, and a number in each range to stand for it.

    That number is the middle of the range, or its one finite end.
    """
    ranged = is_range(series.ends) & ~np.isnan(series.values)
    ends = np.where(ranged[..., None], series.ends, np.nan)
    counts = are_counts(series.values, ends)
    low, high = np.moveaxis(bounds(ends, counts), -1, 0)
    low, high = np.where(np.isinf(low), high, low), np.where(np.isinf(high), low, high)
    middle = np.floor((low + high) / 2) if counts else (low + high) / 2
    return Ranged(np.where(ranged, middle, series.values), ends)


def are_counts(values: np.ndarray, ends: np.ndarray) -> bool:
    """Whether all values and ends are whole numbers, and each range holds a count."""
    ranged = is_range(ends)
    numbers = np.concatenate([values[~ranged], ends[ranged].ravel()])
    numbers = numbers[np.isfinite(numbers)]
    empty = ends[..., LEAST] > ends[..., MOST]
    return not (np.any(numbers % 1) or np.any(numbers < 0) or empty.any())


def bounds(ends: np.ndarray, counts: bool) -> np.ndarray:
    """The pair of ends that suits counts, or else measurements."""
    return ends[..., LEAST:] if counts else ends[..., :LEAST]


def terms_needed(ends: np.ndarray) -> int | None:
    """So many terms hold every count of the widest range. None if that is very wide."""
    widest = np.max((ends[..., MOST] - ends[..., LEAST] + 1)[is_range(ends)], initial=0)
    return next((terms for terms in _TERMS if widest <= terms), None)


def described(ends: np.ndarray) -> str:
    """One range, as `read_data` reads it."""
    low, high, least, most = ends
    if np.isneginf(low) and 0 < least < most:  # the source publishes its zeros
        return f"{least:.10g} to {most:.10g}"
    if np.isneginf(low):
        return f"{'<=' if most == high else '<'}{high:.10g}"
    if np.isposinf(high):
        return f"{'>=' if least == low else '>'}{low:.10g}"
    whole = low % 1 == 0 and high % 1 == 0 and least < most
    return f"{least:.10g} to {most:.10g}" if whole else f"{low:.10g} to {high:.10g}"


def censored_alike(draws: np.ndarray, series: Ranged) -> np.ndarray:
    """Draws as the source of a series would have reported them. Their last axes are the series'."""
    reported = draws.astype(float)
    for hidden, value, _ in _hidden(draws, series):
        reported = np.where(hidden, value, reported)
    return reported


def reported_alike(draw: np.ndarray, series: Ranged) -> Ranged:
    """One draw as a series with ranges of its own."""
    ends = np.full(series.ends.shape, np.nan)
    for hidden, _, its in _hidden(draw, series):
        ends = np.where(hidden[..., None], its, ends)
    return Ranged(censored_alike(draw, series), ends)


def _hidden(draws: np.ndarray, series: Ranged) -> list[tuple[np.ndarray, Any, np.ndarray]]:
    """For each range: the draws that it hides, the number that stands for it, and its ends.

    A range hides draws on its own row. One that overlaps no other report is taken for a rule of
    the source, as `<5` is, and hides them on every row that has a report.
    """
    values, ends = series
    counts = not np.any(np.nan_to_num(draws) % 1)
    low, high = np.moveaxis(bounds(with_exact(values, ends), counts), -1, 0)
    ranged = is_range(ends)
    found = [(ranged & (low <= draws) & (draws <= high), values, ends)]
    distinct, firsts, uses = np.unique(ends[ranged], axis=0, return_index=True, return_counts=True)
    for its, first, count in zip(distinct, firsts, uses, strict=True):
        start, stop = bounds(its, counts)
        # Measurements that only touch at a limit do not overlap.
        overlaps = (low <= stop) & (high >= start) if counts else (low < stop) & (high > start)
        if overlaps.sum() == count:
            hidden = ~np.isnan(values) & (start <= draws) & (draws <= stop)
            found.append((hidden, values[ranged][first], its))
    return found
