"""A warning for running totals that are fitted as if their errors were independent."""

import numpy as np
from scipy.special import ndtr

from epijax.data._observations import Observations
from epijax.program._value_checks import value_check
from epijax.runtime._errors import DataWarning, warn
from epijax.runtime._jaxprs import is_traced

_LEAST_RISES = 8
_RISES_FOR_EACH_FALL = 20  # revisions make real totals fall now and then
_TELLING_FALLS = 3.0
_LONG_RUN = 20


@value_check
def warn_if_totals(name: str, data: Observations, caller: str) -> None:
    """Not for a survey, whose share may well rise steadily, as seroprevalence does."""
    if is_traced(data[name]) or data._axis or data._spans is not None or data._has_repeats():
        return
    columns = np.asarray(data[name]).reshape(len(data), -1).T
    if 2 * sum(looks_like_totals(values[~np.isnan(values)]) for values in columns) > len(columns):
        warn(
            f"`{name}` hardly ever falls, so it looks like a running total, but `{caller}` takes "
            "its errors to be independent. Totals share their errors, and 95% intervals then often "
            "miss more than they cover. Use `ej.observe_cumulative`, or fit the rises from one "
            f"report to the next. If the errors are independent, give `{caller}` independent=True.",
            DataWarning,
        )


def looks_like_totals(values: np.ndarray) -> bool:
    """Whether counts rise more steadily than growth and chance can explain."""
    changes = np.diff(values)
    rises, falls = int(np.sum(changes > 0)), int(np.sum(changes < 0))
    if rises < max(_LEAST_RISES, _RISES_FOR_EACH_FALL * falls):
        return False
    if np.any((values < 0) | (values != np.round(values))):
        return False
    # The falls that independent Poisson counts on the same curve would show.
    sums = values[1:] + values[:-1]
    chances = ndtr(-(np.abs(changes) + 0.5) / np.sqrt(np.maximum(sums, 1)))
    if chances[sums > 0].sum() >= _TELLING_FALLS * (1 + falls):
        return True
    # Large counts rise without a fall while an epidemic grows, but not as it levels off.
    growth = (changes / np.maximum(sums, 1))[sums > 0]
    early, late = growth[: len(growth) // 2], growth[-(len(growth) // 4) :]
    return bool(rises >= _LONG_RUN and late.mean() < early.mean() / 4)
