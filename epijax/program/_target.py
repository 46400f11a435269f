"""The log densities of a batch of fits, which share one trace and differ in their data."""

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.data._observations import Observations
from epijax.program._density import Density
from epijax.program._evaluators import Evaluator
from epijax.runtime import _devices
from epijax.runtime._errors import ModelError, NoGradientError
from epijax.runtime._jaxprs import Traced
from epijax.runtime._seeds import NO_KEY
from epijax.runtime._vectorised import stack
from epijax.samplers.optimise._blocks import LEAST_FOR_BLOCKS, Blocks, find_blocks
from epijax.samplers.optimise._objective import Objective

# Up to here, differences of the density cost less than compiling its gradient.
MOST_DIFFERENCED = 8
_MOST_SOLVER_ERROR = 0.02  # nats, which changes no probability by more than 2%
_SHARED_FROM = 256  # coordinates in one call; fewer do not repay the start of threads


class Resources(NamedTuple):
    """What the fits that run together may use."""

    cores: int = 1
    batch: bool = False  # of many fits, which repay compiling for lanes, and keep less of each draw
    stopped: threading.Event | None = None  # setting it ends them at their next evaluation
    checkers: Executor | None = None  # other processes, for ArviZ
    # Of other slices. Chains may share them, or a batch would end with one hard fit on one core.
    other_cores: int = 0

    def check_stopped(self) -> None:
        if self.stopped is not None and self.stopped.is_set():
            raise CancelledError


class Target:
    """Each method takes the numbers of n `fits`, and positions shaped (n, ..., d).

    A batch or an accelerator evaluates side by side, and so solves ODEs in fixed steps. Where a
    step's own error is too large, the adaptive solver takes that position, on the CPU.
    """

    def __init__(self, densities: Sequence[Density], resources: Resources | None = None) -> None:
        self.densities, self.density = densities, densities[0]
        self.resources, self.dimension = resources or Resources(), self.density.dimension
        self._table = stack([density.arguments for density in densities])
        opaque = self.density.traits.random or self.density.terms.has_callbacks
        self._accelerated = _devices.is_accelerator(_devices.current_device()) and not opaque
        self._vectorised = self._accelerated or (self.resources.batch and not opaque)
        # Slices of about one size share their programs.
        fits = 2 ** (len(densities) - 1).bit_length() if self._accelerated else 1
        self._lanes = {"vectorised": True, "fits": fits}
        self.side_by_side = np.full(len(densities), self._vectorised)
        self._blocks: list[Blocks | None] = [None] * len(densities)
        self._report: Callable[[], object] | None = None

    @cached_property
    def differenced(self) -> bool:
        """Whether a search takes its gradients from differences, which 32 bits would blur."""
        is_precise = self.density.origin.dtype == np.float64
        return (is_precise and self.dimension <= MOST_DIFFERENCED) or self.density.gradient is None

    def prepare(self) -> None:
        """Start compiling what a search runs."""
        self.density.prior_sampler()
        self.density.evaluator()
        if self._vectorised:
            self._vectorised_terms()
        if not self.differenced:
            self._gradient(True)

    @contextmanager
    def reporting(self, report: Callable[[], object]) -> Iterator[None]:
        """Call this after each evaluation, as for a progress bar."""
        self._report = report
        yield
        self._report = None

    def terms(self, fits: np.ndarray, positions: np.ndarray, keys: Any = None) -> np.ndarray:
        """The log prior, the log Jacobian and the log-likelihood, along a last axis."""
        if not self._vectorised:
            return self._run(self.density.evaluator(), fits, positions, keys)[..., :3]
        return self._fixed_steps_first(
            self._vectorised_terms(), self.density.evaluator, fits, positions
        )

    def gradients(self, fits: np.ndarray, positions: np.ndarray, jacobian: bool) -> np.ndarray:
        """The log density and then its gradient. On a CPU, lanes would gain it nothing."""
        adaptive = partial(self._gradient, jacobian)
        count = positions.size // self.dimension
        if not (self._accelerated and _devices.is_filled_by(count, self.density.terms.width)):
            return self._run(adaptive(), fits, positions)
        return self._fixed_steps_first(adaptive(vectorised=True), adaptive, fits, positions)

    def log_density(self, fits: np.ndarray, positions: np.ndarray, keys: Any = None) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self.terms(fits, positions, keys).sum(axis=-1)

    def log_densities(self, fits: Sequence[int], positions: list[np.ndarray]) -> list[np.ndarray]:
        """For another number of positions of each fit."""
        counts = [len(each) for each in positions]
        found = self.log_density(np.repeat(fits, counts), np.concatenate(positions))
        return np.split(found, np.cumsum(counts)[:-1])

    def records(
        self, fits: np.ndarray, positions: np.ndarray, whole: bool, keys: Any = None
    ) -> dict[str, Any]:
        """The "record", and "lp". Unless `whole`, a batch gives only the record's first part,
        of parameters and deterministic sites, which seldom needs the likelihood.
        """
        if self._vectorised and self.resources.batch and not whole:
            return {"record": self._run(self._parameters(), fits, positions)}
        found = self._run(self.density.evaluator(), fits, positions, keys)
        return {"record": found[..., 3:], "lp": found[..., :3].sum(axis=-1)}

    @property
    def estimates_at_once(self) -> int:
        """Enough to keep every core or lane busy."""
        return max(2 * self.resources.cores, self.density.evaluator().lanes)

    def objective(self, fits: np.ndarray, *, jacobian: bool = True) -> Objective:
        """For an optimiser with a row for each of these."""

        def values(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
            prior, log_jacobian, likelihood = np.moveaxis(self.terms(fits[rows], positions), -1, 0)
            with np.errstate(invalid="ignore"):
                return prior + jacobian * log_jacobian + likelihood

        def gradients(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
            return self.gradients(fits[rows], positions, jacobian)

        def nearby(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
            found = []
            for fit, own in zip(fits[rows], positions, strict=True):
                exact, blocks = partial(self._gradients_of, fit, jacobian), self._blocks[fit]
                with np.errstate(invalid="ignore"):
                    found.append(blocks.linearised(exact, own) if blocks else exact(own))
            return np.array(found)

        has_blocks = any(self._blocks[fit] for fit in fits)
        return Objective(
            values, None if self.differenced else gradients, nearby if has_blocks else None
        )

    def look_for_blocks(self, fit: int, position: np.ndarray, units: np.ndarray) -> None:
        """Which make its later Hessians cheaper."""
        if self.dimension >= LEAST_FOR_BLOCKS and not self.differenced:
            self._blocks[fit] = find_blocks(partial(self._gradients_of, fit, True), position, units)

    def check_fixed_steps(self, fits: np.ndarray, positions: np.ndarray) -> None:
        """From now on, use only the adaptive solver for some fits: those at whose positions fixed
        steps give another answer, or mostly none.
        """
        if self._vectorised and self.density.solves:
            exact, fixed = (
                self._run(evaluator, fits, positions)[..., 2]
                for evaluator in (self.density.evaluator(), self._vectorised_terms())
            )
            with np.errstate(invalid="ignore"):
                agree = np.ptp(np.nan_to_num(fixed - exact), axis=1) < _MOST_SOLVER_ERROR
            self.side_by_side[fits] &= agree & (np.isnan(fixed).mean(axis=1) < 0.5)

    def first_rows(self, fits: np.ndarray, shares: np.ndarray) -> tuple["Target", np.ndarray]:
        """A target for each, in which only this share of the rows is observed, and their counts."""
        window, counts = copy.copy(self), np.zeros(len(fits), int)
        window._table, window.side_by_side = [x[fits] for x in self._table], self.side_by_side[fits]
        window._blocks = [self._blocks[fit] for fit in fits]
        for leaf, places in self._series.items():
            values = window._table[leaf]
            values[places >= shares.reshape(-1, *[1] * places.ndim)] = np.nan
            counts += np.sum(~np.isnan(values.reshape(len(fits), -1)), axis=1)
        return window, counts

    @property
    def has_rows(self) -> bool:
        """Whether `first_rows` can leave anything out."""
        return bool(self._series)

    @cached_property
    def _series(self) -> dict[int, np.ndarray]:
        """For each argument that is a pointwise series, how far along its rows each value lies."""
        density = self.density
        names = {x.name for x in density.sites.trace.series.values() if not x.joint}

        def marked(factor: float) -> list[Any]:
            def mark(data: Any) -> Any:
                if not isinstance(data, Observations):
                    return data
                places = factor * np.arange(len(data)) / len(data)
                series = {n: (np.zeros(data[n].shape).T + places).T for n in names if n in data}
                return data._with_series(series)

            rows = jax.tree.map(mark, density.rows, is_leaf=lambda x: isinstance(x, Observations))
            return density.with_rows(rows).arguments

        pairs = enumerate(zip(marked(1.0), marked(np.nan), strict=True))
        return {k: x for k, (x, blank) in pairs if np.isnan(blank).all() > np.isnan(x).all()}

    def _run(self, evaluator: Evaluator, fits: Any, positions: np.ndarray, keys: Any = None) -> Any:
        self.resources.check_stopped()
        flat = positions.reshape(-1, self.dimension)
        owners = np.repeat(fits, len(flat) // max(len(fits), 1))
        keys = None if keys is None else keys.reshape(-1, 2)
        cores = self.resources.cores if keys is not None or flat.size >= _SHARED_FROM else 1
        found = evaluator(self._table, owners, flat, keys, cores)
        if self._report:
            self._report()
        return found.reshape(*positions.shape[:-1], evaluator.width)

    def _fixed_steps_first(
        self,
        vectorised: Evaluator,
        adaptive: Callable[[], Evaluator],
        fits: Any,
        positions: np.ndarray,
    ) -> np.ndarray:
        found = np.full((*positions.shape[:-1], vectorised.width), np.nan)
        trusted = self.side_by_side[fits]
        found[trusted] = self._run(vectorised, fits[trusted], positions[trusted])
        if self.density.solves and (failed := np.isnan(found).any(axis=-1)).any():
            owners = fits[np.nonzero(failed)[0]]
            found[failed] = self._run(adaptive(), owners, positions[failed])[:, : vectorised.width]
        return found

    def _gradients_of(self, fit: int, jacobian: bool, positions: np.ndarray) -> np.ndarray:
        return self.gradients(np.array([fit]), positions[None], jacobian)[0]

    def _vectorised_terms(self) -> Evaluator:
        density = self.density

        def three(*given: Any) -> Array:
            terms = density.fixed_step_terms if density.solves else density.terms
            return jnp.hstack(terms(*given)[:3])

        return density.compiled_for_points("three terms", three, **self._lanes)

    def _parameters(self) -> Evaluator:
        density, sites = self.density, self.density.sites
        width = sum(site.size for site in (sites.latent | sites.deterministic).values())
        return density.compiled_for_points(
            "parameters", lambda *x: density.terms(*x).record[:width]
        )

    def _gradient(self, jacobian: bool, vectorised: bool = False) -> Evaluator:
        density, weight = self.density, self.density.origin.dtype.type(jacobian)
        differentiated = (
            density.fixed_step_gradient if vectorised and density.solves else density.gradient
        )
        assert differentiated is not None

        def gradient(position: Array, _: Array, arguments: Any) -> Array:
            return jnp.hstack(differentiated(position, weight, arguments))

        name = "gradient", jacobian
        lanes = self._lanes if vectorised else {}
        return density.compiled_for_points(name, gradient, small_operations=True, **lanes)


def needed_gradient(density: Density, method: str) -> Traced:
    if density.gradient is None:
        try:
            jax.eval_shape(
                jax.grad(lambda x: density.terms(x, NO_KEY, density.arguments).log_density),
                density.origin,
            )
        except NoGradientError as error:
            raise NoGradientError(f'{error} Or use sampler="dram", which needs none.') from None
        except (TypeError, ValueError, NotImplementedError):
            pass
        raise ModelError(
            f'{method} needs a gradient, which JAX cannot take of this model. Use sampler="dram".'
        )
    return density.gradient
