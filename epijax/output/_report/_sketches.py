"""Small inline SVGs of one parameter. Dozens take less time than one Matplotlib figure."""

import math
from collections.abc import Iterable

import numpy as np
from arviz_stats.base import array_stats
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from epijax.output._report._html import joined
from epijax.output._style import BLUE, COLOURS, GREY, ORANGE

_WIDTH, _BASE, _MARGIN = 260, 70, 22
_TRACE_POINTS = 250


def densities(name: str, posterior: np.ndarray, prior: np.ndarray) -> Markup:
    """The posterior filled and the prior dashed, each as tall as the sketch."""
    samples = [draws for draws in (posterior, prior) if len(draws)]
    ends = np.quantile(samples[0], [0.001, 0.999]), np.quantile(samples[-1], [0.01, 0.99])
    low, high = np.min(ends), np.max(ends)
    uneven = low > 0 and high > 20 * np.median(samples[-1])
    logged = uneven and all(draws.min() > 0 for draws in samples)
    if logged:
        samples, low, high = [np.log10(draws) for draws in samples], np.log10(low), np.log10(high)
    if high == low:
        low, high = low - 1, high + 1

    def across(values: np.ndarray) -> np.ndarray:
        return _MARGIN + (values - low) / (high - low) * (_WIDTH - 2 * _MARGIN)

    styles = (
        f'fill="{BLUE}" fill-opacity="0.45" stroke="{BLUE}"',
        f'fill="{ORANGE}" fill-opacity="0.12" stroke="{ORANGE}" stroke-width="1.8" '
        'stroke-dasharray="5 3"',
    )
    parts = []
    for draws, style in reversed(list(zip(samples, styles, strict=False))):
        places, heights = _density(draws[(low <= draws) & (draws <= high)])
        if len(places):
            x, y = across(places), _BASE - (_BASE - 4) * heights / heights.max()
            parts.append(_line(np.r_[x[0], x, x[-1]], np.r_[_BASE, y, _BASE], style))
    ticks = np.asarray(MaxNLocator(4, integer=bool(logged)).tick_values(low, high))
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    for tick, x in zip(ticks, across(ticks), strict=True):
        parts.append(_line([x, x], [_BASE, _BASE + 4], f'stroke="{GREY}"'))
        parts.append(_text(x, _BASE + 17, f"{10**tick if logged else tick + 0:.6g}", "middle"))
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
    return Markup('<text x="{:.1f}" y="{}" text-anchor="{}">{}</text>').format(x, y, anchor, text)


def _svg(label: str, parts: list[Markup]) -> Markup:
    svg = Markup('<svg class="sketch" role="img" aria-label="{}" viewBox="0 0 {} {}">{}</svg>')
    return svg.format(label, _WIDTH, _BASE + 22, joined(parts))
