"""Refusing data that a distribution cannot have produced."""

from typing import Any

import numpy as np
from numpyro.distributions import Distribution, Independent, constraints

from epijax.data._observations import Observations
from epijax.data._ranges import HIGH, LEAST, LOW, MOST, described
from epijax.data._vintages import WITHHELD
from epijax.data._wrong_type import not_observations
from epijax.program._censored import CENSORED
from epijax.program._corrections import correction_of
from epijax.program._late import learnt_of
from epijax.program._series import layers
from epijax.program._value_checks import value_check
from epijax.runtime._errors import DataError, DataWarning, ModelError, warn
from epijax.runtime._jaxprs import is_traced


def check_data(data: Any, caller: str) -> None:
    if not isinstance(data, Observations):
        raise not_observations(data, f"`{caller}`")


def check_shape(name: str, shape: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    """A distribution may be shared among values, but not have more entries than there are."""
    if len(shape) > len(wanted) or any(
        size not in (1, other) for size, other in zip(shape[::-1], wanted[::-1], strict=False)
    ):
        raise ModelError(
            f"The distribution of `{name}` has the shape {shape}, but its data have {wanted}. "
            "Sum over the strata that the data do not have. In a process's `observe`, read a "
            "column of the data as `p.NAME`, which is its value on that row."
        )


@value_check
def check_values(name: str, distribution: Distribution, data: Observations) -> None:
    """Refuse the first value outside the support, where that is known before compiling."""
    if is_traced(data[name]):
        return
    values, support = np.asarray(data[name]), distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    kind = type(distribution).__name__
    low, high = (_fixed_bound(support, side) for side in ("lower_bound", "upper_bound"))
    if name in data._ranges:
        _check_ranges(name, distribution, data, (low, high))
        values = np.where(data._is_range(name), np.nan, values)
    if support.is_discrete:
        fractional = np.isfinite(values) & (values != np.round(values))
        advice = "Round it, or use a continuous distribution."
        refuse_any(fractional, name, data, f"{kind} gives whole numbers. {advice}")
    advice = "Correct it, make it missing (NaN), or choose another distribution."
    if support.is_discrete and low == 0:
        policies = 'Read the data with negatives="missing" or negatives="zero", or correct it.'
        refuse_any(values < 0, name, data, f"{kind} gives nothing under 0. {policies}")
    if low is not None:
        if support.is_discrete or support is not constraints.positive:
            refuse_any(values < low, name, data, f"{kind} gives nothing under {low:g}. {advice}")
        else:
            wrong = (values <= 0) & ~_awaited(name, values == 0, data)
            refuse_any(wrong, name, data, f"{kind} gives only positive values. {advice}")
    if high is not None:
        refuse_any(values > high, name, data, f"{kind} gives nothing over {high:g}. {advice}")
    _warn_of_partial_rows(name, distribution, data)


def _awaited(name: str, zeros: np.ndarray, data: Observations) -> np.ndarray:
    """The `zeros` whose reports are still to come, and which the likelihood so takes as missing."""
    if not zeros.any() or data._vintages is None or data._vintages is WITHHELD:
        return np.zeros_like(zeros)
    noted = correction_of(name)
    learnt = None if noted and noted.left is None else learnt_of(data, name)
    return zeros & (learnt is not None and learnt.shares.unsettled)


def _check_ranges(
    name: str, distribution: Distribution, data: Observations, bounds: tuple[Any, Any]
) -> None:
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    ends, ranged, kind = data._ranges[name], data._is_range(name), type(distribution).__name__
    if any(isinstance(layer, CENSORED) for layer in layers(distribution)):
        advice = "Give its base distribution alone, which is censored by the data's ranges."
        refuse_any(ranged, name, data, f"{kind} would censor it a second time. {advice}")
    if distribution.event_dim:
        advice = "Give each entry a distribution of its own, or make the ranges missing."
        refuse_any(ranged, name, data, f"{kind} scores several values at once. {advice}")
    low = -np.inf if bounds[0] is None else bounds[0]
    high = np.inf if bounds[1] is None else bounds[1]
    if distribution.support.is_discrete:
        empty = np.maximum(ends[..., LEAST], low) > np.minimum(ends[..., MOST], high)
    else:
        empty = np.maximum(ends[..., LOW], low) >= np.minimum(ends[..., HIGH], high)
    advice = "Correct it, or choose another distribution."
    refuse_any(empty, name, data, f"{kind} gives nothing in that range. {advice}")


def _warn_of_partial_rows(name: str, distribution: Distribution, data: Observations) -> None:
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    missing, axes = np.isnan(data[name]), tuple(range(-distribution.event_dim, 0))
    for row, *_ in np.argwhere(missing & ~missing.all(axis=axes, keepdims=True))[:1]:
        warn(
            f"`{name}` is partly missing on {data._when(row)}. "
            f"{type(distribution).__name__} needs all its entries, so the values seen beside a "
            "missing one are skipped too. To use them, give each entry its own distribution.",
            DataWarning,
        )


@value_check
def check_empty_windows(name: str, empty: np.ndarray, data: Observations) -> None:
    """Refuse a count of a flow in a window that has no length."""
    if not is_traced(data[name]):
        values = np.asarray(data[name])
        if name in data._ranges:
            values = np.where(data._is_range(name), data._ranges[name][..., LEAST], values)
        refuse_any(
            (values > 0) & empty.reshape(-1, *[1] * (values.ndim - 1)),
            name,
            data,
            "the process only starts then, so nobody has yet passed through a flow. Start it at "
            "least one reporting period earlier, with `t0=`.",
        )


def refuse_any(wrong: np.ndarray, name: str, data: Observations, reason: str) -> None:
    for row, *stratum in np.argwhere(wrong):
        labels = [
            data.labels[dim][index] if dim in data.labels else index
            for dim, index in zip(data._dims(name), stratum, strict=True)
        ]
        where = f" for {', '.join(map(str, labels))}" if labels else ""
        others = f" {wrong.sum() - 1} more like it follow." if wrong.sum() > 1 else ""
        value = f"{np.asarray(data[name])[row, *stratum]:.10g}"
        if data._is_range(name)[row, *stratum]:
            value = described(data._ranges[name][row, *stratum])
        raise DataError(
            f"`{name}` is {value}{where} on {data._when(row)} (row {row + 1}), but {reason}{others}"
        )


def _fixed_bound(support: Any, side: str) -> float | None:
    bound = getattr(support, side, None)
    return None if bound is None or is_traced(bound) or np.ndim(bound) else float(bound)
