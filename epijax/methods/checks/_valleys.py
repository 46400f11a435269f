"""Modes that show in the draws of one parameter alone.

A population's components tile a posterior, and so can join two modes over a valley that has draws.
"""

import numpy as np

_WINDOW = 0.03  # of the draws; at an ESS of 1,000, their density then has an error of a fifth
_LEAST_WINDOW = 50  # distinct draws
_DEPTH = 5.6  # times lower than both peaks, as between two equal bells that are 4.4 sds apart


def split_at_valleys(labels: np.ndarray, points: np.ndarray) -> np.ndarray:
    """With a new label for each part of a group that a valley cuts off. A point is a row."""
    labels, left = labels.copy(), list(np.unique(labels))
    window = max(int(_WINDOW * len(labels)), _LEAST_WINDOW)
    while left:
        own = labels == (label := left.pop())
        valleys = [_deepest_valley(values, window) for values in points[own].T]
        depth, place = valleys[column := int(np.argmax([depth for depth, _ in valleys]))]
        if depth > _DEPTH:
            left += [label, labels.max() + 1]
            labels[own & (points[:, column] > place)] = left[-1]
    return labels


def _deepest_valley(values: np.ndarray, window: int) -> tuple[float, float]:
    """How many times lower it is than the lower of its two peaks, and its place."""
    values = np.unique(values)  # a chain that stays in one place makes no peak
    if len(values) <= 2 * window:
        return 0.0, 0.0
    widths = values[window:] - values[:-window]
    before, after = np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1]
    first = int(np.argmax(depths := widths / np.maximum(before, after)))
    inside = values[first : first + window + 1]
    return depths[first], inside[np.diff(inside).argmax()]
