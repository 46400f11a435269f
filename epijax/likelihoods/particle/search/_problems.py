"""Reasons to doubt that a search has found the maximum."""

from collections.abc import Iterator

import numpy as np

from epijax.likelihoods.particle._replicates import Replicates
from epijax.likelihoods.particle.search._newton import noise_variances
from epijax.likelihoods.particle.search._passes import Passes
from epijax.likelihoods.particle.search._state import DONE, SearchState
from epijax.runtime._errors import listing

_TOLERANCE = 1.0  # of log-likelihood: half of what a 95% interval allows
_MOST_SD = 3.0  # of one filter: with more, its bias can move the maximum by about the tolerance


def search_problems(state: SearchState) -> Iterator[str]:
    if state.stage != DONE:
        yield (
            f"The search was interrupted after {state.rounds} rounds, so the maximum may not "
            "have been found. A `checkpoint` lets a search go on."
        )
        return
    if state.level(state.best) == -np.inf:
        yield (
            "At the best start, some filters found no particle to fit the data. Run "
            "`ej.particle_filter` at its `params` for the date, and use more `particles`."
        )
        return
    sd = np.sqrt(filter_noise(state.log_likelihoods[state.best]))
    if state.shortfall > _TOLERANCE:
        how_far = (
            f"may be about {state.shortfall:.2g}" if state.shortfall < np.inf else "may be far"
        )
        yield (
            f"The search has not converged: its log-likelihood {how_far} below the maximum. "
            "Search again with the estimate as `start`, and with more `particles`."
        )
    elif state.shortfall <= _TOLERANCE and sd > _MOST_SD:
        yield (
            f"The search may not have converged: one filter's log-likelihood has a standard "
            f"deviation of {sd:.1f}, which favours parameters that are easy to filter. Search "
            "again with the estimate as `start`, and with more `particles`."
        )
    if apart := state.unconfirmed or unconfirmed(state):
        yield (
            f"The best start reached a log-likelihood of {apart[0]:.1f} and the next "
            f"{apart[1]:.1f}, so the maximum may not have been found. Use more starts or "
            "`particles`, or for plain IF2 more `iterations` or a larger `scale`."
        )


def bound_problems(passes: Passes, state: SearchState, box: np.ndarray) -> Iterator[str]:
    if state.stage == DONE and (held := passes.space.held(state.estimates[state.best].point, box)):
        yield (
            f"The best estimate lies against a bound, at {listing(held, 5)}, or far nearer to it "
            "than the starts did. If values beyond it are possible, allow them with `bounds`. If "
            "not, the estimate stands, and starts that reach further towards it would confirm it."
        )


def filter_noise(log_likelihoods: np.ndarray) -> float:
    """One filter's variance. Blocks' add up as squares, as does the harm that their bias does."""
    return float(np.linalg.norm(noise_variances(log_likelihoods)))


def unconfirmed(state: SearchState, slack: float = 0.0) -> tuple[float, ...]:
    """The log-likelihoods of the two best starts, if they differ by over 2 for each block."""
    ranked = sorted(state.alive, key=lambda start: -state.level(start))[:2]
    if len(ranked) < 2:
        return ()
    pair = [Replicates(state.log_likelihoods[start].sum(axis=1), 0) for start in ranked]
    second, first = sorted(each.log_likelihood for each in pair)
    error = min(np.hypot(pair[0].standard_error, pair[1].standard_error), 2)
    blocks = state.log_likelihoods[ranked[0]].shape[1]
    return () if first - second < 2 * blocks + 2 * error + slack else (first, second)
