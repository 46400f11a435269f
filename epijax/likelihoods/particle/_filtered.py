"""The likelihood of a stochastic process inside a NumPyro model, and its predictions."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.primitives import Messenger

from epijax.data._observations import Observations
from epijax.dynamics.compartments._clock import clock_of, even_step
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._drawn_delays import with_drawn_delays
from epijax.dynamics.random._draws import random_draws
from epijax.dynamics.renewal._curves import with_course
from epijax.dynamics.renewal._days import PASSING, RenewalSteps
from epijax.dynamics.renewal._renewal import Renewal
from epijax.dynamics.stochastic._adaptive import AdaptiveSteps
from epijax.dynamics.stochastic._course import ROWS, WEIGHTED, Course
from epijax.dynamics.stochastic._path import Path
from epijax.dynamics.stochastic._path_course import with_path
from epijax.dynamics.stochastic._simulate import trajectory, windows
from epijax.dynamics.stochastic._state_space import StateSpaceModel
from epijax.dynamics.stochastic._step_size import fastest_exit
from epijax.likelihoods._headcount import warn_if_too_many
from epijax.likelihoods._late import late_reports
from epijax.likelihoods._observe import counts_among
from epijax.likelihoods._still_to_come import completed, known_values
from epijax.likelihoods.particle import _health, _particle_count
from epijax.likelihoods.particle._blocks import blocks_of, interact
from epijax.likelihoods.particle._bootstrap import Settings, run_filter
from epijax.likelihoods.particle._continued import continued, path_of_rows
from epijax.likelihoods.particle._guess import ByMoments, by_moments, guess
from epijax.likelihoods.particle._guide_choice import is_guided
from epijax.likelihoods.particle._kept import HIDDEN, stored_window
from epijax.likelihoods.particle._kept_steering import kept_steering
from epijax.likelihoods.particle._replay import for_replay
from epijax.likelihoods.particle._rows import late_of, observed, planned
from epijax.program._corrections import correction_of
from epijax.program._late import REVISIONS
from epijax.program._likelihood import (
    EFFECTIVE_SIZE,
    Completed,
    Given,
    Labelled,
    Likelihood,
    Outcome,
    ProcessClock,
    Traits,
)
from epijax.program._observing import observe_with
from epijax.program._request import Request, current_request
from epijax.program._sites import discover
from epijax.program._trace import ASKING, run
from epijax.runtime._errors import ModelError, listing, silenced
from epijax.runtime._seeds import NO_KEY, Seeds, wrap


def observe_filtered(
    process: Process | Renewal | StateSpaceModel,
    params: Mapping[str, Any],
    data: Observations,
    *,
    particles: int | str = 1000,
    variates: str = "fast",
    blocks: str | None = None,
    guided: bool | str = "auto",
) -> None:
    """Compare a stochastic process with the data, by a particle filter.

    `fit` then runs importance sampling with a filter for each draw, which also gives the evidence,
    and falls back on particle MCMC. Both are exact however noisy the filter is. A path of each
    state and flow is kept with each draw, in the group `states`, and `predict` goes on from it.

    Parameters
    ----------
    process, params, data, particles, variates, blocks, guided
        As in `particle_filter`. A fit is quickest when the log-likelihood has a
        variance of 1 to 2. With `particles="auto"`, `fit` finds the number that gives this, and
        keeps it as `attrs["particles"]`.
    """
    process = with_drawn_delays(process)
    if by_moments.get():
        observe_with(ByMoments(process, params, data))
    else:
        observe_with(_Filtered(process, params, data, particles, variates, blocks, guided))


def filter_arguments(model: Callable[..., Any], data: Any = None) -> dict[str, Any]:
    """The arguments with which a model calls `observe_filtered`, by name.

    They run its filter alone, as in `ej.particle_filter(**ej.filter_arguments(model, data))`. The
    model must call it once, with every parameter fixed.
    """
    with silenced():
        sites = discover(model, data)
    if unknown := [name for name in sites.latent if not name.endswith(REVISIONS)]:
        raise ModelError(f"A filter needs a value for {listing(unknown)}. Fix or fit them.")
    if (count := len(sites.trace.calls_of(_Filtered))) != 1:
        raise ModelError(f"The model must call `ej.observe_filtered` once, not {count} times.")
    return _first_filter(model, data).arguments


def _first_filter(model: Callable[..., Any], data: Any) -> "_Filtered":
    """Run a model as far as its filter, under the handlers at hand."""

    class Stop(Messenger):
        def process_message(self, site: dict[str, Any]) -> None:
            if site["type"] == ASKING and isinstance(site["of"], _Filtered):
                raise StopIteration(site["of"])

    try:
        with silenced():
            run(Stop(model), Request(data, wrap(NO_KEY)))
    except StopIteration as stop:
        return stop.value
    raise ModelError("The model called `ej.observe_filtered` only the first time that it ran.")


class _Filtered(Likelihood):
    name, advice, scores_ranges = "filter", "more `particles`", True
    caveat = "The hidden paths follow the data, so a close match says little of the model."
    problems: Any = classmethod(_health.problems)
    impossible: Any = classmethod(_health.impossible)

    def __init__(
        self,
        process: Any,
        params: Any,
        data: Observations,
        particles: Any,
        variates: str,
        blocks: str | None,
        guided: bool | str = "auto",
    ) -> None:
        self.automatic = isinstance(particles, str) and particles == "auto"
        particles = _particle_count.automatic.get() if self.automatic else particles
        self.arguments = {"process": process, "params": params, "data": data}
        self.arguments |= {"particles": particles, "variates": variates}
        self.arguments |= {"blocks": blocks} if blocks else {}
        self.arguments |= {} if guided == "auto" else {"guided": guided}
        plan = planned(process, params, data, "observe_filtered", all_flows=True)
        self.course = plan.course
        self.tested = self.course.tested
        if data._vintages is not None and all(map(correction_of, self.course.reads)):
            # A filter that runs alone would not know that the model makes its own correction.
            self.arguments["data"] = copy.copy(data)
            self.arguments["data"]._vintages = None
        units = blocks_of(self.course, data, blocks)
        self.settings = Settings(particles, variates=variates, paths=1, blocks=units)
        self._is_guided = partial(is_guided, guided, plan, units)
        self.process, self.parameters, self.data = process, self.course.parameters, data
        warn_if_too_many(process, self.parameters, data, self.course.reads)
        steps = np.ceil(max(len(data), np.ptp(data.times) / self.course.dynamics.dt))
        work = particles * steps * len(units.labels)
        self.traits = Traits(True, differentiable=False, pointwise=False, work=work)

    def arrays(self) -> bool | None:
        """True for a guided filter, as compiled code cannot look at the counts."""
        return None if current_request().predicting else self._is_guided() or None

    @classmethod
    def prepare(cls, density: Any, seeds: Seeds) -> Any:
        found = guess(density, seeds)
        middle = found.positions[0] if found else None
        if any(call.likelihood.automatic for call in density.sites.trace.calls_of(cls)):
            density = _particle_count.with_enough_particles(density, seeds, middle)
        return density.with_prepared({}, found)

    @classmethod
    def scans(
        cls, model: Any, sites: Any, names: Any, drop: float, seeds: Seeds, checkpoint: Any
    ) -> Any:
        from epijax.likelihoods.particle.search._profile import scans  # which a fit does without

        filter_of = partial(_first_filter, model, sites.trace.request.data)
        return scans(filter_of, sites, names, drop, seeds, checkpoint)

    def score(self, given: Given) -> Outcome:
        course = self.course
        reports = observed(course, self.data, late_reports)
        record = run_filter(
            course, reports, given.key, replace(self.settings, guided=bool(given.prepared))
        )
        terms, ess = (x.reshape(len(self.data), -1) for x in (record.terms, record.ess))
        path = jax.tree.map(lambda values: values[:, 0], record.paths)
        counts = jax.vmap(lambda *at: windows(course, *at))(path, course.on_rows(course.legs))
        shown = course.dynamics.visible(path.state)
        kept = _labelled(course, shown | counts[ROWS]) | {EFFECTIVE_SIZE: Labelled(ess.min(axis=1))}
        kept |= {
            stored_window(course, name, flow): Labelled(
                values, course.dynamics.strata, "optional" * flow.startswith(WEIGHTED)
            )
            for name in course.reads
            for flow, values in counts[name].items()
        }
        kept |= {
            HIDDEN + n: Labelled(x[-1])
            for n, x in path.state.items()
            if n not in (*shown, *PASSING)
        }
        assert record.lines is not None
        kept |= kept_steering(record)
        kept |= for_replay(given.key, record.lines[:, 0])
        if isinstance(self.process, Process) and self.process._dt is not None:
            kept[_health.EXITS] = Labelled(fastest_exit(course, shown))
        first, *others = course.reads
        assumed = ""
        if (blocks := self.settings.blocks).dim:
            assumed = f"The block filter is an approximation if one `{blocks.dim}` affects another."
            kept[_health.COUPLED] = Labelled(interact(course, blocks))
        series = {first: terms.sum(axis=1)} | dict.fromkeys(others, 0.0)
        return Outcome(series, kept, assumption=assumed, clock=self.clock)

    @property
    def clock(self) -> ProcessClock | None:
        """None for a model that moves from row to row."""
        course = self.course
        if np.isinf(step := course.dynamics.dt):
            return None
        if isinstance(course.dynamics, AdaptiveSteps):
            return clock_of(self.process, self.parameters, course.t0)
        fitted = len(current_request().original or self.data)
        step = even_step(self.data.times[:fitted], step)
        if not isinstance(self.process, Process):
            return ProcessClock(course.t0, step)
        return clock_of(self.process, self.parameters, course.t0, step)

    def drawn(self, given: Given) -> tuple[State, State, State, Path | None]:
        """One prediction: its states, flows and series by row, and any path between the rows."""
        course, data = self.course, self.data
        draws = random_draws(given.key, self.settings.variates)
        if given.kept:
            return continued(given.kept, course, data, draws, self.settings)
        return trajectory(course, draws, data, record=self.clock is not None)

    def _completing(self, key: Any) -> dict[str, Callable[..., Completed]]:
        """For each series with late reports, what completes a draw of one of its rows."""

        def of_row(arrays: Any, key: Any, row: Any, distribution: Any, fresh: Any) -> Completed:
            late, known = jax.tree.map(lambda values: jnp.asarray(values)[row], arrays)
            return completed(distribution, late, known, fresh, jax.random.fold_in(key, row))

        completing: dict[str, Callable[..., Completed]] = {}
        for number, name in enumerate(self.course.reads):
            if late := late_of(self.course, self.data, name, late_reports):
                arrays = late, known_values(self.data, name)
                completing[name] = partial(of_row, arrays, jax.random.fold_in(key, number))
        return completing

    def predict(self, given: Given) -> Outcome:
        course, data, dynamics = self.course, self.data, self.course.dynamics
        course.completing = self._completing(given.key)
        shown, flows, series, path = self.drawn(given)
        ended: Any = {name: series[name] for name in course.completing}
        series |= {name: drawn.so_far for name, drawn in ended.items()}
        counted = {name: x for name, x in course.flows.items() if name not in course.averaged}
        curves, kinds = _labelled(course, shown | flows), counts_among(counted, data)
        outcome, earlier = Outcome(series, curves=curves, kinds=kinds, clock=self.clock), None
        outcome = outcome._replace(completed=ended)
        if outcome.clock is None:
            return outcome
        if path is None:
            path = path_of_rows(course, shown, flows)
            first = {name: values[0] for name, values in (shown | flows).items()}
            earlier = first, course.t0 < path.times[0] - 1e-9
        if isinstance(dynamics, RenewalSteps):
            states, totals = path.at(
                np.arange(dynamics.t0, max(data.times[-1], dynamics.t0 + 1) + 1)
            )
            by_day = {name: jnp.diff(total, axis=0) for name, total in totals.items()}
            by_day |= {name: states[name][1:] for name in dynamics.counted}
            return with_course(outcome, dynamics, flows, by_day, course.reads)
        path = path.with_counters(course.counters, data.times)
        return with_path(
            outcome, self.process, self.parameters, path, dynamics.strata, course.t0, earlier
        )


def _labelled(course: Course, paths: State) -> dict[str, Labelled]:
    dynamics = course.dynamics
    kinds = dict.fromkeys(dynamics.visible(course.zeros()), "") | dict.fromkeys(
        dynamics.flows, "flow"
    )
    return {name: Labelled(paths[name], dynamics.strata, kind) for name, kind in kinds.items()}
