"""The vertical axis of a curve: its limits, a log scale that can show zeros, and its numbers."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from epijax.output._style import GREY, quantiles
from epijax.output._words import rounded, short
from epijax.runtime._errors import EpijaxError

_WIDE_RANGE = 30  # between the highest values and the lowest quarter


def limits(
    curves: Sequence[np.ndarray], data: np.ndarray | None, past: int | None
) -> tuple[float, float, float]:
    """The lowest and highest value of the data and the 90% bands, and the highest worth showing.

    `curves` are shaped (draw, time), and their first `past` rows are not forecasts.
    """
    seen = np.zeros(0) if data is None else data
    bands = [quantiles(draws, [0.05, 0.5, 0.95]) for draws in curves]
    everything = _finite(seen, *bands)
    if not everything.size:
        return 0.0, 1.0, 1.0
    low, high = float(everything.min()), float(everything.max())
    needed = _finite(seen, *(band[1] for band in bands), *(band[2, :past] for band in bands))
    # The top of a forecast's fan would flatten the past.
    enough = 1.4 * float(needed.max(initial=0.0))
    return low, high, enough if low >= 0 and 0 < 2 * enough < high else high


def value_axis(
    ax: Axes,
    curves: Sequence[np.ndarray],
    data: np.ndarray | None = None,
    *,
    past: int | None = None,
    log: bool = False,
    small: bool = False,
) -> None:
    """Fit the axis to what `limits` takes, and say so if that cuts off a band."""
    low, high, top = limits(curves, data, past)
    if log:
        _log_axis(ax, low, high, small)
    else:
        if top < high:
            text = f"band reaches {rounded(high)} ↑"
            size = "x-small" if small else "small"
            box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
            ax.text(1, 1, text, transform=ax.transAxes, ha="right", va="top", size=size, bbox=box)
        if low >= 0 and high > 0 and (low < high / 2 or top < high):
            # Autoscaling stays on, as a caller's `set_yscale("log")` needs other limits.
            ax.dataLim.intervaly = (0.0, top)  # type: ignore[misc]
            ax.set_ylim(-0.02 * top, top * (1.05 if top == high else 1), auto=None)
        ax.yaxis.set_major_locator(MaxNLocator(4 if small else 6, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(lambda value, _: short(value))
    ax.grid(axis="y", color=GREY, alpha=0.18, linewidth=0.6)
    ax.set_axisbelow(True)


def check_for_log(name: str, *values: np.ndarray | None) -> None:
    if (least := _finite(*(x for x in values if x is not None)).min(initial=0.0)) < 0:
        raise EpijaxError(
            f"`{name}` goes down to {least:.3g}, which a log axis cannot show. Leave out `log`."
        )


def wants_log(data: np.ndarray) -> bool:
    """Whether a quarter of these counts would lie flat on a linear axis."""
    values = _finite(data)
    if len(values) < 30 or values.min() < 0:
        return False
    return bool(values.max() > _WIDE_RANGE * max(float(np.quantile(values, 0.25)), 1.0))


def _log_axis(ax: Axes, low: float, high: float, small: bool) -> None:
    high = high if high > 0 else 1.0
    floor = 1.0 if high >= 5 or high % 1 == 0 else 10.0 ** math.floor(math.log10(high) - 2)
    if low < floor:  # linear from there down, so that zeros show
        ax.set_yscale("symlog", linthresh=floor, linscale=0.35)
        ax.set_ylim(-0.15 * floor, 1.3 * high)
    else:
        ax.set_yscale("log")
        ax.set_ylim(low / 1.3, 1.3 * high)
    first, last = math.log10(max(low / 1.3, floor)), math.log10(1.3 * high)
    span = (last - first) * (2 if small else 1)
    steps = (1,) if span > 3 else (1, 3) if span > 2 else (1, 2, 5) if span > 0.7 else range(1, 10)
    powers = range(math.floor(first), math.ceil(last), 1 + int(span // 9))
    ticks = [step * 10.0**power for power in powers for step in steps]
    ax.yaxis.set_major_locator(FixedLocator([0.0] * (low < floor) + ticks))
    ax.yaxis.set_minor_locator(NullLocator())


def _finite(*arrays: np.ndarray) -> np.ndarray:
    values = np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
    return values[np.isfinite(values)]
