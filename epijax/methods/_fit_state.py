"""What the pipeline knows of one fit. Each attempt starts from all of it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from epijax.program._density import Density
from epijax.program._method import Clock, Fitting
from epijax.program.search._redrawing import Redrawn
from epijax.program.search._screening import Screen
from epijax.runtime._seeds import Seeds
from epijax.samplers.approximate._hard_part import HardPart
from epijax.samplers.approximate._mixture import Mixture
from epijax.samplers.optimise._maxima import Maxima


class Approximation(NamedTuple):
    mixture: Mixture
    efficiency: Any  # of importance sampling from it: effective draws for each draw
    log_evidence: Any  # the log of those draws' mean weight
    hard: HardPart | None = None  # with it, `mixture` is one transport for the other coordinates

    @property
    def parts(self) -> Mixture:
        """The mixture whose components stand for parts of the posterior."""
        return self.hard.population.proposal.mixture if self.hard else self.mixture


@dataclass(eq=False)
class FitState:
    number: int  # among the target's densities
    density: Density
    fitting: Fitting
    screen: Screen = None  # type: ignore[assignment]  # which comes before all else
    modes: list[Maxima] = field(default_factory=list)  # that the latest search found
    redrawn: Redrawn | None = None  # its points that stand for some mass, far from those modes
    missed: Redrawn | None = None  # those of them that the latest approximation does not cover
    recipe: str = ""  # by which the approximation was made
    approximation: Approximation = None  # type: ignore[assignment]
    chains: Any = None  # of the latest attempt that ran any
    outlier: np.ndarray | None = None  # a position of some mass that an approximation missed
    is_covered: bool = True  # whether the latest one reaches all the notable mass that was seen
    delivered: Any = None  # the progress of an earlier call, which this one extends
    attempts: list[str] = field(default_factory=list)  # each that has ended, and why
    doubts: list[str] = field(default_factory=list)  # that the search raised

    @property
    def seeds(self) -> Seeds:
        return self.fitting.seeds

    def release(self) -> None:
        """Free its memory, once it has ended, while the rest of its batch goes on."""
        self.approximation = self.chains = self.delivered = None  # type: ignore[assignment]


def numbers(fits: Sequence[FitState]) -> np.ndarray:
    return np.array([fit.number for fit in fits], int)


@contextmanager
def timing(fits: Sequence[FitState], phase: str) -> Iterator[None]:
    """Fits that work together share the time equally."""
    clock = Clock()
    try:
        with clock.timing(phase):
            yield
    finally:
        for fit in fits:
            fit.fitting.clock.add(clock, 1 / len(fits))
