"""Small inline SVGs of a parameter or a series. Dozens take less time than a Matplotlib figure."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from epijax.output._course import Course
from epijax.output._observed import unsettled
from epijax.output._report._html import joined
from epijax.output._report._meanings import Scale
from epijax.output._report._trend import Shade
from epijax.output._scale import limits
from epijax.output._style import BLACK, BLUE, COLOURS, GREY, ORANGE, VERMILION, quantiles
from epijax.output._words import day, rounded, short

_WIDTH, _BASE, _MARGIN = 260, 70, 22
_TRACE_POINTS = 250
_FINAL_DOTS = 'stroke-linecap="round" stroke-width="2.5"'


def densities(name: str, posterior: np.ndarray, prior: np.ndarray, scale: Scale) -> Markup:
    """The posterior filled and the prior dashed, each as tall as the sketch."""
    samples = [draws for draws in (posterior, prior) if len(draws)]
    ends = np.quantile(samples[0], [0.001, 0.999]), np.quantile(samples[-1], [0.01, 0.99])
    low, high = np.min(ends), np.max(ends)
    uneven = low > 0 and high > 20 * np.median(samples[-1])
    styles = (
        _filled(BLUE),
        f'fill="{ORANGE}" fill-opacity="0.12" stroke="{ORANGE}" stroke-width="1.8" '
        'stroke-dasharray="5 3"',
    )
    return _densities(name, samples, styles, (low, high), uneven, scale)


def densities_by_mode(name: str, samples: list[np.ndarray], scale: Scale) -> Markup:
    """Each mode in its colour, and as tall as the sketch."""
    ends = np.array([np.quantile(draws, [0.001, 0.5, 0.999]) for draws in samples])
    low, high = ends.min(), ends.max()
    uneven = low > 0 and high > 20 * ends[:, 1].min()
    styles = [_filled(colour) for colour in COLOURS]
    return _densities(f"{name}, by mode", samples, styles, (low, high), uneven, scale)


def _filled(colour: str) -> str:
    return f'fill="{colour}" fill-opacity="0.45" stroke="{colour}"'


def _densities(
    name: str,
    samples: list[np.ndarray],
    styles: Sequence[str],
    ends: tuple[float, float],
    uneven: bool,
    scale: Scale,
) -> Markup:
    """`uneven` samples get a log axis, where they can."""
    low, high = ends
    logged = uneven and not scale.dated and all(draws.min() > 0 for draws in samples)
    if logged:
        samples, low, high = [np.log10(draws) for draws in samples], np.log10(low), np.log10(high)
    if high == low:
        low, high = low - 1, high + 1

    def across(values: np.ndarray) -> np.ndarray:
        return _MARGIN + (values - low) / (high - low) * (_WIDTH - 2 * _MARGIN)

    parts = []
    for draws, style in reversed(list(zip(samples, styles, strict=False))):
        places, heights = _density(draws[(low <= draws) & (draws <= high)])
        if len(places):
            x, y = across(places), _BASE - (_BASE - 4) * heights / heights.max()
            parts.append(_line(np.r_[x[0], x, x[-1]], np.r_[_BASE, y, _BASE], style))
    ticks = np.asarray(MaxNLocator(4, integer=bool(logged or scale.dated)).tick_values(low, high))
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    for tick, x in zip(ticks, across(ticks), strict=True):
        parts.append(_line([x, x], [_BASE, _BASE + 4], f'stroke="{GREY}"'))
        parts.append(_text(x, _BASE + 17, scale.tick(10**tick if logged else tick + 0), "middle"))
    parts.append(_line([_MARGIN, _WIDTH - _MARGIN], [_BASE] * 2, f'stroke="{GREY}"'))
    parts += [_text(_WIDTH, 10, "log axis", "end")] * bool(logged)
    return _svg(f"Distribution of {name}", parts)


def traces(name: str, chains: np.ndarray) -> Markup:
    """Each chain's draws, shaped (chain, draw), evenly thinned."""
    count = chains.shape[1]
    shown = chains[:, :: -(-count // _TRACE_POINTS)]
    low, high, left = *np.quantile(chains[np.isfinite(chains)], [0, 1]), 60
    x = np.linspace(left, _WIDTH - 2, shown.shape[1])
    parts = [
        _line(x, _BASE - (_BASE - 4) * (chain - low) / (high - low or 1), style)
        for chain, colour in zip(shown, COLOURS, strict=False)
        for style in [f'fill="none" stroke="{colour}" stroke-opacity="0.7" stroke-width="0.7"']
    ]
    parts += [
        _text(left - 4, 11, f"{high:.3g}", "end"),
        _text(left - 4, _BASE, f"{low:.3g}", "end"),
        _text(left, _BASE + 17, "draw 1", "start"),
        _text(_WIDTH - 2, _BASE + 17, f"{count:,}", "end"),
    ]
    return _svg(f"Chains of {name}", parts)


def series(name: str, course: Course, log: bool) -> Markup:
    """The bands and the data of one stratum among many."""
    low, high, top = limits(course.curves, course.data, course.past)
    low, top = min(low, 0.0), (high if log else top) or 1.0
    warp: Callable[..., np.ndarray] = np.log1p if log else np.asarray
    left, base, times = 62, _BASE + 40, course.times
    steps = (times - times[0]).astype(float)
    x = left + (_WIDTH - 4 - left) * steps / (steps[-1] or 1)

    def up(values: Any) -> np.ndarray:
        share = (warp(np.clip(values, low, top)) - warp(low)) / (warp(top) - warp(low))
        return base - (base - 8) * share

    ticks = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(low, top)
    if log:
        ticks = [0, *10.0 ** np.arange(1, np.log10(top + 1), 1 + (top > 1e5))]
    parts = []
    for tick in (tick for tick in ticks if low <= tick <= top):
        y = float(up(tick))
        parts += [_line([left, _WIDTH - 4], [y, y], 'stroke="#e3e7ea"')]
        parts += [_text(left - 4, y + 4, short(tick), "end")]
    for draws in course.curves:
        at = x[due := course.due]
        band = up(quantiles(draws[:, due], [0.05, 0.25, 0.5, 0.75, 0.95]))
        for side, opacity in ((0, 0.18), (1, 0.35)):
            outline = np.r_[at, at[::-1]], np.r_[band[side], band[-1 - side][::-1]]
            parts.append(_line(*outline, f'fill="{BLUE}" fill-opacity="{opacity}"'))
        parts.append(_line(at, band[2], f'fill="none" stroke="{BLUE}"'))
    if course.past < len(x):
        edge = [x[course.past - 1]] * 2
        parts.append(_line(edge, [8, base], f'stroke="{GREY}" stroke-dasharray="2 2"'))
    if course.data is not None:
        spots = zip(x, *up(course.bounds.T), strict=False)  # a range is a line, and a value a dot
        path = "".join(f"M{a:.1f} {b:.1f}V{c:.1f}" for a, b, c in spots if math.isfinite(b))
        style = f'stroke-linecap="round" stroke-width="{np.clip(150 / len(x), 1.6, 4):.1f}"'
        parts.append(Markup(f'<path d="{path}" stroke="{BLACK}" {style}/>'))
    if course.final is not None and (late := unsettled(course)).any():
        final = up(quantiles(course.final[:, late], [0.5])[0])
        path = "".join(
            f"M{a:.1f} {b:.1f}v0" for a, b in zip(x[: len(late)][late], final, strict=True)
        )
        parts.append(Markup(f'<path d="{path}" stroke="{VERMILION}" {_FINAL_DOTS}/>'))
    parts += [_text(left + 4, 18, f"band reaches {rounded(high)} ↑", "start")] * (top < high)
    parts += [
        _text(left, base + 17, day(times[0], brief=True), "start"),
        _text(_WIDTH - 4, base + 17, day(times[-1], brief=True), "end"),
    ]
    return _svg(f"Plot of {name}", parts, base)


def rt(
    name: str, times: np.ndarray, band: np.ndarray, shaded: Sequence[Shade], top: float
) -> Markup:
    """`band` has the median and the 90% interval. The axis is logarithmic, from 1 / `top` up."""
    left, base = 62, _BASE + 40

    def across(at: Any) -> np.ndarray:
        share = (
            (at - times[0]) / (times[-1] - times[0]) if len(times) > 1 else np.ones(np.shape(at))
        )
        return left + (_WIDTH - 4 - left) * np.clip(share, 0, 1)

    def up(values: Any) -> np.ndarray:
        height = np.log(np.clip(values, 1 / top, top)) / np.log(top)
        return (base + 8) / 2 - (base - 8) / 2 * height

    parts = []
    for shade in shaded:
        first, last = across(np.array([shade.first, shade.last]))
        style = f'fill="{shade.colour}" fill-opacity="0.25" class="shaded"'
        parts.append(_line([first, first, last, last], [8, base, base, 8], style))
    x, (median, lower, upper) = across(times), up(band)
    outline = np.r_[x, x[::-1]], np.r_[lower, upper[::-1]]
    parts.append(_line(*outline, f'fill="{BLUE}" fill-opacity="0.25"'))
    for tick, colour in ((1 / top, "#e3e7ea"), (1.0, BLACK), (top, "#e3e7ea")):
        y = float(up(tick))
        parts.append(_line([left, _WIDTH - 4], [y, y], f'stroke="{colour}"'))
        parts.append(_text(left - 4, y + 4, "Rt = 1" if tick == 1 else rounded(tick, 2), "end"))
    parts += [
        _line(x, median, f'fill="none" stroke="{BLUE}" stroke-width="2"'),
        _text(left, base + 17, day(times[0], brief=True), "start"),
        _text(_WIDTH - 4, base + 17, day(times[-1], brief=True), "end"),
    ]
    return _svg(f"Plot of Rt in {name}", parts, base)


def _density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(np.unique(draws)) < 10:
        values, counts = np.unique(draws, return_counts=True)
        return np.repeat(values, 3), np.outer(counts, [0, 1, 0]).ravel()
    places, heights, _ = array_stats.kde(draws.astype(float), bw="scott")
    return places[::4], heights[::4]


def _line(x: Iterable[float], y: Iterable[float], style: str) -> Markup:
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True) if math.isfinite(b))
    return Markup(f'<polyline points="{points}" {style}/>')


def _text(x: float, y: float, text: str, anchor: str) -> Markup:
    return Markup('<text x="{:.1f}" y="{:.1f}" text-anchor="{}">{}</text>').format(
        x, y, anchor, text
    )


def _svg(label: str, parts: list[Markup], base: int = _BASE) -> Markup:
    svg = Markup('<svg class="sketch" role="img" aria-label="{}" viewBox="0 0 {} {}">{}</svg>')
    return svg.format(label, _WIDTH, base + 22, joined(parts))
