"""Running a model once for each draw of a prediction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.primitives import Messenger

from epijax.data._observations import Observations
from epijax.dynamics.parameters._scenario import Changes
from epijax.inference._own_time import fitting_step, own_time, unresolved, usual_points, usual_step
from epijax.inference._predicted import Drawn, collect
from epijax.program._censored import censored, flags_of
from epijax.program._likelihood import ProcessClock
from epijax.program._request import OwnTime, Request
from epijax.program._series import Series, layers
from epijax.program._sites import (
    Sites,
    coordinates,
    is_factor,
    site_shape,
)
from epijax.program._trace import ModelTrace, run, setting
from epijax.runtime._compile import call_once
from epijax.runtime._errors import (
    ModelError,
    silenced,
)
from epijax.runtime._jaxprs import is_traced
from epijax.runtime._private import active_handlers
from epijax.runtime._seeds import wrap

# Each finer grid is compiled afresh, so it is finer by this much.
_REFINEMENT = 8


class Found(NamedTuple):
    """All the draws. `values` has the three parts of `entries`, with a first axis for them."""

    values: list[dict[str, np.ndarray]]
    entries: Drawn
    failed: np.ndarray
    coords: dict[str, Any]
    doubts: list[str]
    own: OwnTime | None
    unresolved: Sequence[str] = ()


@dataclass
class Predictor:
    model: Callable[..., Any]
    request: Request
    fitted: Sites
    infections: Any
    given: tuple[Any, Any]  # each draw's key, and its stored values
    dry_run: bool

    def with_course(
        self,
        axis: Observations,
        clocks: list[ProcessClock],
        asked: np.ndarray | None,
        most_points: int,
    ) -> Found:
        """The draws on a grid that is fine enough for their peaks, if it fits in memory."""
        if np.isfinite(change := getattr(self.request.scenario, "start", np.inf)):
            clocks = [clock._replace(jumps=[*clock.jumps, change]) for clock in clocks]
        start = min(self._earliest_start(clocks), axis.times[0])
        most_points = max(most_points, usual_points(axis, clocks, asked))
        least = fitting_step(axis.times[-1] - start, most_points)
        step = max(usual_step(axis, start, clocks), least)
        while True:
            own = own_time(axis, start, step, asked, clocks)
            found = self.draws(own)
            sharp = unresolved(found.values[2], found.entries.course, own)
            if not sharp or step <= least:
                return found._replace(unresolved=sharp)
            step = max(step / _REFINEMENT, least)

    def draws(self, own: OwnTime | None) -> Found:
        described: list[Any] = []

        def one(given: tuple[Any, Any]) -> Any:
            trace = self._run(given, own=own)
            if isinstance(changes := self.request.scenario, Changes):
                changes.check()
            with silenced() as doubts:
                entries = collect(trace, self.fitted, self.infections)
            described[:] = entries, coordinates(trace), doubts
            arrays = [{name: entry.values for name, entry in part.items()} for part in entries]
            return arrays, jnp.any(jnp.array(trace.failures))

        values, failed = self._for_each(one)
        entries, coords, doubts = described
        data = self.request.data
        for name in values[1].keys() & {*getattr(data, "names", ())} if self.dry_run else ():
            values[1][name][:, ~data._due(name)] = np.nan
        return Found(values, entries, failed, coords, doubts, own)

    def _earliest_start(self, clocks: list[ProcessClock]) -> float:
        """Of any process in any draw."""
        rewrites_past = getattr(self.request.scenario, "start", 0) == -np.inf
        if not rewrites_past and not any(is_traced(clock.start) for clock in clocks):
            return min(float(clock.start) for clock in clocks)

        def start(given: tuple[Any, Any]) -> Any:
            calls = self._run(given, outline=True).calls
            return jnp.min(
                jnp.array([c.outcome.clock.start for c in calls if c.outcome.clock], float)
            )

        starts = self._for_each(start)
        return float(np.min(starts, where=np.isfinite(starts), initial=np.inf))

    def _run(self, given: tuple[Any, Any], **asked: Any) -> ModelTrace:
        raw, values = given
        run_key, site_key = jax.random.split(wrap(raw))
        request = replace(self.request, key=run_key, kept=values.get("kept", {}), **asked)
        stored = setting(values.get("latent", {}), _of_its_shape)
        with silenced(), handlers.seed(rng_seed=site_key), _Redraw(), stored:
            return run(self.model, request)

    def _for_each(self, one: Callable[[Any], Any]) -> Any:
        def every(*given: Any) -> Any:
            return jax.lax.map(one, given)

        if self.dry_run:
            shapes = jax.eval_shape(every, *self.given)
            return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        return jax.tree.map(np.asarray, call_once(every, *self.given))


class _Redraw(Messenger):
    """Forgets what was observed. The model goes on with a value that `condition` fixed."""

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "sample" and site["is_observed"] and not is_factor(site):
            distribution = site["fn"]
            observed = jnp.shape(site["value"])[: jnp.ndim(site["value"]) - distribution.event_dim]
            site["fn"] = distribution.expand(
                jnp.broadcast_shapes(observed, distribution.batch_shape)
            )
            if _is_conditioned(site) and not site["infer"].get("simulated"):
                site["redrawn"] = site["fn"].sample(numpyro.prng_key())
            elif (flags := flags_of(site["fn"], site["fn"].shape())) is not None:
                fresh = site["fn"].sample(numpyro.prng_key())
                site.update(value=censored(fresh, flags, site["value"]), is_observed=False)
            else:
                site.update(value=None, is_observed=False)


def _is_conditioned(site: dict[str, Any]) -> bool:
    return not isinstance(layers(site["fn"])[-1], Series) and any(
        handler.condition_fn(site) is not None
        if handler.condition_fn
        else any(value is site["value"] for value in (handler.data or {}).values())
        for handler in active_handlers()
        if isinstance(handler, handlers.condition)
    )


def _of_its_shape(site: dict[str, Any], value: Any) -> Any:
    if value.shape != site_shape(site):
        raise ModelError(
            f"The fit has `{site['name']}` with the shape {value.shape}, but this prediction "
            f"needs {site_shape(site)}. A site whose length follows the data cannot be extended: "
            "use `ej.random_walk`, which can."
        )
    return value
