"""Whether the data lie inside their predictive bands, and stray to both sides of them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, ndtri

from epijax.output._report._html import Finding, Level
from epijax.output._style import quantiles
from epijax.runtime._errors import listing

_SURE, _LIKELY = 0.001, 0.01  # levels of the tests
_LEAST_CORRELATION = 0.5


class Tally(NamedTuple):
    """Sums over observations. A score is the normal quantile of a value's rank among its draws."""

    observations: float
    inside: float
    squares: float  # of the scores
    products: float  # of successive scores

    def chance(self) -> float:
        """That of so few inside the 90% bands."""
        return float(bdtr(int(self.inside), int(self.observations), 0.9))

    def drifts(self, level: float) -> bool:
        # Scores near 0, as of a run of zeros, are no misses, however alike they are.
        correlation = self.products / max(self.squares, self.observations / 2)
        return correlation > max(_LEAST_CORRELATION, -ndtri(level) / np.sqrt(self.observations))


def misses(series: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> list[Finding]:
    """Judge each series of data against its draws, shaped (draw, time), and then all together.

    Data with ranges are shaped (time, 2), with the least and the greatest that each can be.
    """
    tallies = {label: tally for label, pair in series.items() if (tally := _tally(*pair))}
    if not tallies:
        return []
    whole, level = Tally(*np.sum(list(tallies.values()), axis=0)), _SURE / len(tallies)
    outside = [label for label, tally in tallies.items() if tally.chance() < level]
    drifting = [label for label, tally in tallies.items() if tally.drifts(level)]
    share = (
        f"{whole.inside:,.0f} of {whole.observations:,.0f} observations lie inside the 90% bands."
    )
    findings = []
    if outside or whole.chance() < _LIKELY:
        text = (
            f"{share} That is too few{f' for {listing(outside, 5)}' if outside else ''}, so the "
            "intervals are too narrow. Allow more noise, as with a negative binomial, or let a "
            "rate change over time."
        )
        sure = outside or whole.chance() < _SURE
        findings.append(Finding(Level.FAILED if sure else Level.CAUTION, text))
    if drifting or whole.drifts(_SURE):
        text = (
            f"The model misses {listing(drifting, 5) if drifting else 'the data'} on the same side "
            "for long stretches, so the intervals may be too narrow. Let a rate change over time, "
            "or fit a shorter period."
        )
        findings.append(Finding(Level.CAUTION, text))
    return findings or [Finding(Level.PASSED, share)]


def _tally(data: np.ndarray, draws: np.ndarray) -> Tally | None:
    draws = draws[:, : len(data)]
    least, most = data.T if data.ndim == 2 else (data, data)
    real = ~np.isnan(least) & ~np.isnan(draws).all(axis=0)
    if not real.any():
        return None
    least, most, draws = least[real], most[real], draws[:, real]
    low, high = quantiles(draws, [0.05, 0.95])
    ranks = ((draws < least).sum(axis=0) + (draws <= most).sum(axis=0) + 1) / 2
    scores = ndtri(ranks / ((~np.isnan(draws)).sum(axis=0) + 1))
    inside = np.sum((low <= most) & (least <= high))
    return Tally(len(least), inside, scores @ scores, scores[1:] @ scores[:-1])
