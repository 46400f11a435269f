"""The contract of a method, and the options that `fit` gives it. See docs/architecture.md."""

import os
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from epijax.program._density import Density
from epijax.program._likelihood import Traits
from epijax.program._target import Resources
from epijax.runtime._compile import compile_seconds
from epijax.runtime._errors import EpijaxError, check_count, check_memory
from epijax.runtime._limits import MOST_ITERATIONS
from epijax.runtime._seeds import Seeds

TARGET_ESS = 1000
_FIRST_DRAWS = 200  # that a chain has at least, where `ess` decides
Rows = dict[str, np.ndarray]  # each shaped (chain, draw, ...)


@dataclass(frozen=True)
class Options:
    sampler: Any
    chains: int
    warmup: int | None
    draws: int | None
    ess: int | None
    thin: int
    start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None
    seed: Any
    device: Any
    checkpoint: str | os.PathLike[str] | None
    progress: bool
    target_acceptance: float | None = None

    def __post_init__(self) -> None:
        check_count("chains", self.chains)
        check_count("thin", self.thin)
        check_count("draws", 1 if self.draws is None else self.draws)
        check_count("ess", 1 if self.ess is None else self.ess)
        check_count("warmup", self.warmup or 0, least=0)
        each = int(self.warmup or 0) + int(self.draws or _FIRST_DRAWS) * int(self.thin)
        if (iterations := int(self.chains) * each) > MOST_ITERATIONS:
            raise EpijaxError(
                f"That makes {iterations:,} iterations; the limit is {MOST_ITERATIONS:,}. Lower "
                "`chains`, `warmup`, `draws` or `thin`."
            )
        Seeds(self.seed)
        if self.draws is not None and self.ess is not None:
            raise EpijaxError("`draws` and `ess` both say how long to run. Give one of them.")
        if (target := self.target_acceptance) is not None:
            if not isinstance(target, Real) or not 0 < target < 1:
                raise EpijaxError(f"`target_acceptance` must lie between 0 and 1, not {target!r}.")
            if self.sampler not in ("auto", "nuts"):
                raise EpijaxError('`target_acceptance` is for sampler="auto" or "nuts" alone.')
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise EpijaxError(f"`checkpoint` must be a path, not {self.checkpoint!r}.")

    def check_size(self, density: Density) -> None:
        width = density.record_size + 2 * density.dimension + 10  # with priors and statistics
        draws = int(self.chains) * int(self.draws or _FIRST_DRAWS)
        # Joining the chunks takes a second copy.
        check_memory(2 * draws * width, "`chains` or `draws`; `thin` runs as long, and keeps less")

    @property
    def length(self) -> list[int | None]:
        """The draws or the ESS asked for, as stored files hold them."""
        return [self.draws and int(self.draws), self.target_ess]

    @property
    def target_ess(self) -> int | None:
        """What decides the length, where `draws` does not."""
        return None if self.draws is not None else int(self.ess or TARGET_ESS)


class Clock(dict[str, float]):
    """Seconds spent, by phase. Those that go on compiling count as "compile" in any phase."""

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        began, before = time.perf_counter(), compile_seconds()
        try:
            yield
        finally:
            compiling = compile_seconds() - before
            self.add({"compile": compiling})
            self.add({phase: time.perf_counter() - began - compiling})

    def add(self, seconds: Mapping[str, float], share: float = 1.0) -> None:
        for phase, more in seconds.items():
            self[phase] = self.get(phase, 0.0) + float(share * more)


class Fitting(NamedTuple):
    options: Options
    seeds: Seeds
    clock: Clock
    resources: Resources
    checkpoint: Any  # or None


class Draws(NamedTuple):
    """`rows` holds "position", any statistics under ArviZ's names, and perhaps "record"."""

    rows: Rows
    attrs: Mapping[str, Any] = {}
    problems: Sequence[str] = ()  # its own reasons to distrust them
    mixing: Any = None  # their diagnostics, where it ran to the options' ESS
    chained: bool = True  # or else ESS and R-hat say nothing of them


def shared_counts(shape: tuple[int, int], evaluations: int, failures: int) -> Rows:
    """For a method without iterations, each draw's even share of all the evaluations."""
    totals = {"evaluations": evaluations, "failures": failures}
    return {name: np.full(shape, total / np.prod(shape)) for name, total in totals.items()}


class Method(ABC):
    """A way from a density to draws, which `fit` takes as `sampler`, and then checks."""

    name: str
    unused: tuple[str, ...] = ()  # the options that are refused

    def refuses(self, traits: Traits) -> str | None:
        """Why it cannot run such a density."""
        return None

    @abstractmethod
    def run(self, density: Density, fitting: Fitting) -> Draws: ...

    def run_many(
        self, densities: Sequence[Density], fittings: Sequence[Fitting]
    ) -> Iterator[tuple[int, Draws | Exception]]:
        """For densities that share one trace: each one's number, and its draws or its own error."""
        for number, given in enumerate(zip(densities, fittings, strict=True)):
            fittings[number].resources.check_stopped()
            try:
                yield number, self.run(*given)
            except EpijaxError as error:
                yield number, error
