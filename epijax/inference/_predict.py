"""Prior and posterior predictions of the observations and the trajectories behind them."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from numpyro import handlers
from numpyro.primitives import Messenger

from epijax.data._observations import Observations
from epijax.data._wrong_type import not_observations
from epijax.dynamics.compartments._spread import warn_if_undefined
from epijax.dynamics.parameters._scenario import Changes, Scenario
from epijax.inference._modes import PooledModesWarning, in_mode, modes_of, pooling
from epijax.inference._names import Naming, naming
from epijax.inference._pointwise import at_observations
from epijax.inference._predicted import Entry, collect
from epijax.inference._result import SAMPLE_DIMS, data_groups, dataset, tree, with_scopes
from epijax.program._request import Request
from epijax.program._series import Series, layers
from epijax.program._sites import (
    Sites,
    compartments_of,
    coordinates,
    discover,
    is_factor,
    site_shape,
)
from epijax.program._trace import run, setting
from epijax.runtime._compile import call_once
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import (
    ConvergenceWarning,
    EpijaxError,
    ModelError,
    ModelWarning,
    check_count,
    check_memory,
    listing,
    silenced,
    warn,
)
from epijax.runtime._private import active_handlers
from epijax.runtime._seeds import Seeds, wrap

_PRIOR_DRAWS = 1000
_MOST_DRAWS = 4000
_LEAST_DRAWS = 200
_MOST_NUMBERS = 2**26


@on_cpu
def predict(
    model: Callable[..., Any],
    data: Any = None,
    result: xr.DataTree | None = None,
    *,
    horizon: float = 0,
    scenario: Scenario | Sequence[Scenario] | None = None,
    infections: str | Sequence[str] | None = None,
    mode: int | None = None,
    draws: int | None = None,
    seed: Any = 0,
    dry_run: bool = False,
    pointwise: bool = False,
) -> xr.DataTree:
    """Draw the observations afresh, with the trajectories behind them.

    Parameters
    ----------
    model, data
        As given to `fit`.
    result
        What `fit` returned. Without it, the parameters come from the prior.
    horizon
        How far past the data to go, in units of time: days, for dated data.
    scenario
        A `Scenario`, or several that apply in turn. Predictions with the same `result`, `draws`
        and `seed` are paired draw by draw, for `averted`.
    infections
        The flows that are new infections. They add `R0`, `Rt` and `attack_rate`. If the model
        observes such flows more than once, these are of the first time, with a warning.
    mode
        Predict from this mode of the posterior alone, as `sample_stats["mode"]` numbers them. By
        default the modes are pooled by their shares, with a warning.
    draws
        How many draws in all. The default is 1,000 from the prior, or the posterior's own,
        evenly thinned to at most 4,000. A large model gets as many as fill about 512 MB, but
        at least 200.
    seed
        An integer or a JAX key.
    dry_run
        Compile nothing, and return zeros. This meets mistakes in the arguments before a long fit.
    pointwise
        Return the series at the real observations alone, with the `log_likelihood` of the same
        draws. `arviz_stats.loo_pit` takes that as it is, even where the data have gaps.

    Returns
    -------
    The group `prior_predictive` or `posterior_predictive` holds each series, compartment and
    flow. A trajectory that shares a series' name gets the suffix `_latent`, and one that shares
    an earlier solve's gets `_2`. Under a `scope` it is also there by its scoped name. The group
    `prior` or `posterior` holds the parameters of each draw, and with a `result`,
    `sample_stats["mode"]` holds its mode.
    """
    check_count("draws", 1 if draws is None else draws)
    if isinstance(horizon, str | None) or not 0 <= horizon < np.inf:
        raise EpijaxError(f"`horizon` must be a number, 0 or more, not {horizon!r}.")
    if horizon and not isinstance(data, Observations):
        raise not_observations(data, "A prediction with a `horizon`")
    if pointwise and (result is None or horizon or scenario is not None):
        raise EpijaxError("`pointwise` needs a `result`, and takes no `horizon` or `scenario`.")
    if result is not None and "posterior" not in getattr(result, "children", ()):
        raise EpijaxError("`result` must be what `fit` or `load` returned.")
    if mode is not None:
        if result is None:
            raise EpijaxError("`mode` needs the `result` of a fit. Give one, or leave out `mode`.")
        result = in_mode(result, mode)
    extended = data._extended(horizon) if horizon else data
    fitted = discover(model, data)
    original = fitted.trace.data
    stored: dict[str, Any]
    axes: dict[str, Any]
    size = _draw_size(fitted, extended)
    most = int(np.clip(_MOST_NUMBERS // max(size, 1), _LEAST_DRAWS, _MOST_DRAWS))
    check_memory(int(draws or most) * size, "`draws`, or a shorter `horizon`")
    if result is None:
        stored, axes = {}, {"chain": [0], "draw": np.arange(draws or min(_PRIOR_DRAWS, most))}
    else:
        stored, axes, modes = _stored_draws(result, fitted, draws, most)
    shape = len(axes["chain"]), len(axes["draw"])
    changes = None if scenario is None else Changes(scenario, extended if horizon else original)
    coords, entries, doubts = dict(axes), list[dict[str, Entry]](), list[str]()

    def one(given: tuple[Any, Any]) -> Any:
        raw, values = given
        run_key, site_key = jax.random.split(wrap(raw))
        request = Request(extended, run_key, {}, True, predicting=True, original=original)
        if result is not None:
            request = replace(request, fitted=original, kept=values["kept"])
        stored = setting(values.get("latent", {}), _of_its_shape)
        with silenced(), handlers.seed(rng_seed=site_key), _Redraw(), stored:
            trace = run(model, replace(request, scenario=changes))
        if changes:
            changes.check()
        coords.update(coordinates(trace))
        with silenced() as said:
            entries[:] = collect(trace, fitted, infections)
        doubts[:] = said
        arrays = [{name: entry.values for name, entry in part.items()} for part in entries]
        return arrays, jnp.any(jnp.array(trace.failures))

    def every(*given: Any) -> Any:
        return jax.lax.map(one, given)

    keys = Seeds(seed).keys("predict", shape[0] * shape[1])
    if dry_run:
        shapes = jax.eval_shape(every, keys, stored)
        values, failed = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        for name in values[1].keys() & {*getattr(extended, "names", ())}:
            values[1][name][:, ~extended._due(name)] = np.nan
    else:
        values, failed = call_once(every, keys, stored)
    values = jax.tree.map(lambda x: np.asarray(x).reshape(*shape, *x.shape[1:]), values)
    kind = "prior" if result is None else "posterior"
    parts = zip((kind, f"{kind}_predictive"), values, entries, strict=True)
    named = naming(fitted, *({name: x.site for name, x in part.items()} for part in entries))
    groups = {name: _group(arrays, part, coords, named) for name, arrays, part in parts}
    groups |= data_groups(fitted, named)
    if result is not None:
        groups["sample_stats"] = xr.Dataset({"mode": (SAMPLE_DIMS, modes)}, axes)
    if pointwise and result is not None:
        groups |= at_observations(groups, result)
    problems = "" if result is None else result.attrs.get("problems", "")
    if problems:
        warn(
            f"These predictions rest on a fit that failed its checks. {problems}",
            ConvergenceWarning,
        )
    if result is not None and (pooled := pooling(result)):
        warn(
            f'These predictions pool {pooled}. `ej.summary(prediction, by="mode")` shows them '
            "apart, and `mode=0` predicts from one.",
            PooledModesWarning,
        )
    _warn_of_gaps(np.asarray(failed), values[1], extended)
    for doubt in doubts:
        warn(doubt, ModelWarning)
    if infections is not None:
        warn_if_undefined(values[1], np.asarray(failed))
    attrs = {"horizon": horizon, "problems": problems, "failed_draws": int(np.sum(failed))}
    attrs["seed"] = str(Seeds(seed).value)
    attrs["pairing"] = zlib.crc32(b"".join(x.tobytes() for x in stored.get("latent", {}).values()))
    if changes:
        timed = extended if horizon else original
        lead = max([0, *(getattr(one.process, "_lead", 0) for one in fitted.trace.likelihoods)])
        before = 0 if timed is None else int(np.sum(timed.times <= changes.start - lead))
        attrs |= {"scenario": str(changes), "scenario_row": before}
    return tree(groups, attrs)


def _group(
    values: dict[str, Any], entries: dict[str, Entry], coords: Any, named: Naming
) -> xr.Dataset:
    sites = {name: entry.site for name, entry in entries.items()}
    group = dataset({name: values[name] for name in entries}, sites, coords, named)
    for name, entry in entries.items():
        group[named(name)].attrs |= {"kind": entry.kind} if entry.kind else {}
    return with_scopes(group, {name: x.scoped for name, x in entries.items() if x.scoped}, named)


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


def _draw_size(sites: Sites, extended: Any) -> int:
    """The numbers in one draw. It ignores any scenario, so that predictions stay paired."""
    recorded, data = (
        (sites.latent, sites.deterministic, sites.observed, sites.kept),
        sites.trace.data,
    )
    numbers = sum(site.size for kind in recorded for site in kind.values())
    for _, outcome, likelihood in sites.trace.calls:
        numbers += sum(curve.values.size for curve in outcome.curves.values())
        if compartments := compartments_of(likelihood):
            curves = len(compartments.names) + len(likelihood.process._flows)
            numbers += len(likelihood.data) * curves * math.prod(compartments._shape)
    if data is not None and isinstance(extended, Observations):
        numbers = numbers * len(extended) // len(data)
    return numbers


def _stored_draws(
    result: Any, sites: Sites, draws: int | None, most: int
) -> tuple[Any, dict[str, Any], np.ndarray]:
    """Evenly spaced draws of what the model needs, along one axis; their labels; their modes."""
    posterior: Any = result["posterior"]
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    count = min(length, max(most // chains, 1)) if draws is None else -(-draws // chains)
    rows = np.arange(count) * length // count
    stored: dict[str, dict[str, np.ndarray]] = {"latent": {}, "kept": {}}
    named = naming(sites)
    walks = [call.given.name for call in sites.trace.calls if not call.likelihood]  # they need none
    for kind, group in (("latent", "posterior"), ("kept", "states")):
        held = result[group].data_vars if group in result.children else {}
        names = [name for name in getattr(sites, kind) if named(name) in held]
        if missing := getattr(sites, kind).keys() - {*names, *walks}:
            raise ModelError(
                f"The result has no {listing(sorted(missing))}, which the model needs. Give the "
                "model that was fitted."
            )
        for name in names:
            values = held[named(name)].transpose("chain", "draw", ...).values[:, rows]
            stored[kind][name] = values.reshape(-1, *values.shape[2:])
    numbers = posterior["draw"].values[rows] if count <= length else np.arange(count)
    return stored, {"chain": posterior["chain"].values, "draw": numbers}, modes_of(result)[:, rows]


def _warn_of_gaps(failed: np.ndarray, predictions: dict[str, np.ndarray], data: Any) -> None:
    if failed.any():
        warn(
            f"The ODE solve failed for {failed.sum()} of {failed.size} draws, whose predictions "
            "are NaN. Narrow the priors to plausible values, or see `ej.Solver`.",
            ModelWarning,
        )
    for name, values in predictions.items():
        if isinstance(data, Observations) and name in data and values.shape[2:] == data[name].shape:
            undefined = np.isnan(values).reshape(failed.size, len(data), -1).any(axis=2)[~failed]
            for row in np.flatnonzero(undefined.any(axis=0) & data._due(name))[:1]:
                warn(
                    f"{undefined[:, row].sum()} draws of `{name}` are NaN on {data._when(row)}, "
                    "as its distribution is undefined there. Check for a negative mean, or a "
                    "covariate that has no value then.",
                    ModelWarning,
                )
