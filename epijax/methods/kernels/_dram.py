"""DRAM as in the textbook, and DRAM in the standard coordinates of a fit's approximation."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from epijax.methods._fit_state import FitState
from epijax.methods.approximation._modes_and_ridges import in_full_shape, laplace_mixture
from epijax.methods.approximation._starts import Starts, starts_of
from epijax.methods.kernels._kernel import LoopKernel, iterated
from epijax.program._method import Options
from epijax.program._target import Target
from epijax.runtime._errors import EpijaxError
from epijax.runtime._seeds import NO_KEY
from epijax.runtime._vectorised import Vectorised, stack, take, unstack
from epijax.samplers import _random
from epijax.samplers.approximate._mixture import Mixture
from epijax.samplers.kernels import _dram
from epijax.samplers.optimise._modes import MOST_MODES


class DRAM(LoopKernel):
    """It runs on the positions, and its first proposals have the Laplace covariance."""

    name, description = "dram", "DRAM"
    uses_mixture = False

    def __init__(
        self, target: Target, options: Options, settings: _dram.DRAMSettings, covariance: Any = None
    ) -> None:
        super().__init__(target, options)
        self.settings, self._covariance, size = settings, covariance, target.dimension
        if covariance is not None and np.shape(covariance) != (size, size):
            raise EpijaxError(
                f"`covariance` has the shape {np.shape(covariance)}, not {size, size}."
            )
        # A covariance has d² entries to learn. On a random density each iteration is dear.
        self.usual_warmup = min((500 if settings.independent else 1000) + 20 * size**2, 50_000)
        if self.density.traits.random:
            self.usual_warmup = min(200 + 100 * size + 10 * size**2, 20_000)

    def _loop(self, capacity: int, in_lanes: bool) -> Vectorised:
        terms, is_random, locate = self.density.terms, self.density.traits.random, self._locate
        settings = self.settings

        def step(noise: Any, state: Any, warmup: Array, mixture: Any, arguments: Any) -> Any:
            def evaluate(coordinates: Array, key: Array) -> tuple[Array, Any]:
                raw = jax.random.key_data(key)
                position, log_factor = locate(mixture, coordinates, raw)
                # A random density hashes its key, and so gets draws that owe nothing to these.
                at = terms(position, raw if is_random else NO_KEY, arguments)
                row = {"position": position, "record": at.record, "lp": at.log_density}
                return at.log_density + log_factor, row

            state, info = _dram.step(noise, state, evaluate, settings, warmup)
            return state, state.record | info._asdict()

        noise = partial(_dram.draw_noise, dimension=self.target.dimension, settings=settings)
        chunk = iterated(noise, step, capacity, in_lanes)
        return self._compiled((type(self), settings, in_lanes), chunk)

    def blank(self) -> Any:
        origin, eye = self.density.origin, np.eye(self.target.dimension)
        record = np.zeros(self.density.record_size, origin.dtype)
        row = {"position": origin, "record": record, "lp": origin[0]}
        return stack(
            [_dram.init(origin, 0.0, row, origin, eye, self.settings)] * self.options.chains
        )

    def start(self, fits: Sequence[FitState], positions: Sequence[np.ndarray | None]) -> list[Any]:
        mixtures, states = [self._start_from(fit) for fit in fits], []
        every = starts_of(self.target, fits, mixtures, positions)
        for fit, mixture, starts in zip(fits, mixtures, every, strict=True):
            keys = fit.seeds.keys("first evaluation", self.options.chains)
            at, real = fit.density.evaluate(starts.positions, keys), self.density.origin.dtype
            rows = {
                "position": starts.positions.astype(real),
                "record": at.record,
                "lp": at.log_density,
            }
            coordinates, log_factors, means, roots = self._first_guess(mixture, starts)
            given = coordinates, at.log_density + log_factors, rows, means, roots
            first = partial(_dram.init, settings=self.settings)
            states.append(stack([first(*chain) for chain in unstack(given)]))
        return states

    @staticmethod
    def _locate(mixture: Any, coordinates: Array, key: Array) -> tuple[Array, Any]:
        """The position, and what to add to the log density there."""
        return coordinates, 0.0

    def _start_from(self, fit: FitState) -> Mixture:
        return laplace_mixture(fit)

    def _first_guess(self, mixture: Mixture, starts: Starts) -> tuple[np.ndarray, ...]:
        """For each chain: its coordinates, their log factor, and a mean and a covariance's root."""
        own = take(mixture.transports, starts.components)
        if self._covariance is not None:
            own.root[:] = np.linalg.cholesky(self._covariance)
        return starts.positions, np.zeros(len(own.mean)), own.mean, own.root


class MixtureDRAM(DRAM):
    """Each evaluation draws its component afresh, so any accepted move can change the mode.

    The density of the standard coordinates is then a random estimate, on which DRAM stays exact.
    """

    description = "DRAM with an independent first stage"
    uses_mixture = True

    def __init__(self, target: Target, options: Options) -> None:
        # With more parameters, independent proposals are too seldom accepted to repay a filter.
        independent = target.dimension <= 20 or not target.density.traits.random
        super().__init__(target, options, _dram.DRAMSettings(stages=1, independent=independent))
        if self.density.traits.random:
            self.description = "particle MCMC"

    def shared(self, fit: FitState) -> Mixture:
        # Only a search finds modes, and a large model's unused components would slow each step.
        one = self.density.traits.random or self.target.dimension > 20
        return in_full_shape(fit.approximation.mixture, fit, 1 if one else MOST_MODES)

    @staticmethod
    def _locate(mixture: Mixture, coordinates: Array, key: Array) -> tuple[Array, Any]:
        component = mixture.choose(_random.as_uniforms(key[0]))
        position, log_factor = mixture.forward(component, coordinates)
        return position, log_factor - mixture.log_weights[component]

    def _start_from(self, fit: FitState) -> Mixture:
        return self.shared(fit)

    def _first_guess(self, mixture: Mixture, starts: Starts) -> tuple[np.ndarray, ...]:
        log_factors = starts.log_factors - mixture.log_weights[starts.components]
        roots = np.tile(np.eye(self.target.dimension), (len(log_factors), 1, 1))
        return starts.standard, log_factors, 0 * starts.standard, roots
