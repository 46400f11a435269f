"""A search between two rounds."""

from typing import NamedTuple

import numpy as np

from epijax.likelihoods.particle.search._moves import Estimate, Moved, first_sds
from epijax.likelihoods.particle.search._passes import Passes
from epijax.samplers.optimise._objective import spread

# The stages after IF2's two: Newton steps for the best start, for the next, and for the winner.
BEST, RUNNER_UP, FINAL, DONE = 2, 3, 4, 5


class SearchState(NamedTuple):
    """The first four lists have an entry for each start."""

    estimates: list[Estimate]
    log_likelihoods: list[np.ndarray]  # (run, block)
    paths: list[np.ndarray]
    path_log_likelihoods: list[np.ndarray]
    alive: list[int]
    rounds: int = 0
    stage: int = 0
    repeats: int = 0  # of the stage so far
    multiple: int = 1  # of `particles`, in the Newton steps
    pairs: int = 0  # of filters in the next Newton step; 0 for the usual number
    matches: tuple[int, ...] = ()  # how often each of `Progress.matched` has been true
    shortfall: float = np.nan  # below the nearest maximum, by the last Newton step
    unconfirmed: tuple[float, ...] = ()  # the best and the next log-likelihood, if far apart

    def after(self, moves: list[Moved], starts: list[int] | None = None) -> "SearchState":
        """After a round that moved these starts, or else all that are alive."""
        estimates, log_likelihoods = list(self.estimates), list(self.log_likelihoods)
        paths, along = list(self.paths), list(self.path_log_likelihoods)
        for start, moved in zip(starts or self.alive, moves, strict=True):
            estimates[start], log_likelihoods[start] = moved.estimate, moved.log_likelihoods
            paths[start] = np.concatenate([paths[start], moved.path])
            along[start] = np.concatenate([along[start], moved.path_log_likelihoods])
        moved_on = SearchState(estimates, log_likelihoods, paths, along, *self[4:])
        return moved_on._replace(rounds=self.rounds + 1)

    def level(self, start: int) -> float:
        return float(self.log_likelihoods[start].mean(axis=0).sum())

    @property
    def best(self) -> int:
        return max(self.alive, key=self.level)

    def title(self) -> str:
        """For the next round's progress bar."""
        doing = f"{len(self.alive)} starts" if self.stage < BEST else "Newton step"
        best = f", best {self.level(self.best):.1f}" if self.rounds else ""
        return f"round {self.rounds + 1}, {doing}{best}"


def first_state(
    passes: Passes, points: np.ndarray, box: np.ndarray, step_sds: np.ndarray | None = None
) -> SearchState:
    count, rows, size = points.shape
    middle, sds = np.median(box, axis=0), spread(box.reshape(len(box), -1)).reshape(rows, size)
    if step_sds is None:
        step_sds = first_sds(passes, sds)
    steps, no_swarm = step_sds[..., None] ** 2 * np.eye(size), np.zeros((rows, 0, size))
    return SearchState(
        [Estimate(point, steps, middle, sds, 0 * steps, no_swarm) for point in points],
        [np.full((1, rows), -np.inf)] * count,
        [np.zeros((0, rows, size))] * count,
        [np.zeros(0)] * count,
        list(range(count)),
    )
