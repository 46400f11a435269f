"""What a triangle shows of how long counts change, and whether it can be learnt from."""

import numpy as np

from epijax.data.late._pattern import changes_of
from epijax.data.late._triangle import Triangle
from epijax.runtime._errors import DataError

_SETTLED = 0.001  # a count is final once all its later changes together are under this share
_LEAST_KEPT = 0.4  # of its highest value; true revisions leave more of a count
_STILL_RISING = 0.02  # over the oldest quarter of the ages; what follows then matters
_LEAST_RISE = 10  # reports, since a few stragglers say nothing of a tail


def ages_under_way(triangle: Triangle) -> int:
    """How many ages to follow, the first final one included."""
    before, added, removed = _by_age(triangle)
    later = np.cumsum(((added + removed) / (before + 0.5))[::-1])[::-1]
    return max(int(np.sum(later > _SETTLED)), 1)


def refuse_new_reports(triangle: Triangle, series: str) -> None:
    before, added, removed = _by_age(triangle)
    # The reports that are added to both keep a handful of cases from deciding.
    course = np.cumprod((before + added - removed + _LEAST_RISE) / (before + _LEAST_RISE))
    if (kept := course[-1] / course.max()) < _LEAST_KEPT:
        raise DataError(
            f"In later vintages, the counts of `{series}` fall to {kept:.0%} of their highest. So "
            "each row seems to hold the new reports of its `as_of` date, and not the count so far. "
            "Read it with line_list=True, which adds them up."
        )


def why_too_few(triangle: Triangle, series: str, ages: int, open_ended: bool) -> str:
    """What the vintages are too few to show, if anything. `open_ended` is without a `longest`."""
    steps, doubts = int(triangle.compared.any(axis=(1, 2)).sum()), []
    if ages > 1 and steps < (7 if triangle.daily else 2):
        lacking = "how reports depend on the weekday" if triangle.daily else "how revisions vary"
        doubts.append(
            f"`{series}` has only {triangle.released.sum()} vintages, too few to show {lacking}, "
            f"so its late reports are rough guesses. Give {8 if triangle.daily else 3} or more."
        )
    seen = triangle.counts.shape[1]
    if open_ended and ages == seen <= triangle.oldest:
        before, added, _ = (x[-max(seen // 4, 1) :] for x in _by_age(triangle))
        if added.sum() >= _LEAST_RISE and np.sum(added / (before + 0.5)) > _STILL_RISING:
            doubts.append(
                f"The vintages of `{series}` are too few to show its longest delays: the counts of "
                f"its first rows are still rising after {seen - 1} more rows. Reports that come "
                "later than that are left out, so the final counts are too low. Give earlier dates."
            )
    return " ".join(doubts)


def _by_age(triangle: Triangle) -> list[np.ndarray]:
    return [x.sum(axis=(0, 2)) for x in changes_of(triangle, triangle.oldest + 1)]
