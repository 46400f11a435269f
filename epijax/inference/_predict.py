"""Prior and posterior predictions of the observations and the trajectories behind them."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from epijax.data._observations import Observations
from epijax.data._wrong_type import not_observations
from epijax.dynamics.compartments._initial import why_no_equilibrium
from epijax.dynamics.compartments._spread import warn_if_undefined
from epijax.dynamics.parameters._scenario import Changes, Scenario
from epijax.inference._as_fitted import as_fitted, took_as_final
from epijax.inference._frame import frame_of
from epijax.inference._modes import PooledModesWarning, in_mode, modes_of, pooling
from epijax.inference._names import naming
from epijax.inference._own_time import usual_points
from epijax.inference._pointwise import at_observations
from epijax.inference._prediction_groups import groups_of
from epijax.inference._predictor import Found, Predictor
from epijax.inference._result import SAMPLE_DIMS, tree
from epijax.program._late import REVISIONS, Learnt
from epijax.program._request import Request
from epijax.program._sites import (
    Sites,
    compartments_of,
    discover,
)
from epijax.program._trace import Call, ModelTrace, run, setting
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import (
    ConvergenceWarning,
    EpijaxError,
    ModelError,
    ModelWarning,
    check_count,
    check_memory,
    listing,
    warn,
)
from epijax.runtime._seeds import Seeds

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
    times: Any = None,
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
    times
        The times or dates of the group `course`, which may lie past the horizon. The default is
        each day, or a fine grid where there are no dates, from the start of the process. An empty
        list leaves the course out, to save time and memory where only the series are wanted.
    scenario
        A `Scenario`, or several that apply in turn. Predictions with the same `result`, `draws`
        and `seed` are paired draw by draw, for `averted`.
    infections
        The flows that are new infections. They add `R0`, `Rt`, `growth_rate` and `attack_rate`. If
        the model observes such flows more than once, these are of the first time, with a warning.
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
    flow on the data's rows. The group `course` holds the compartments, each flow for each unit of
    time, and Rt at `times`. A trajectory that shares a series' name gets the suffix `_latent`, and
    one that shares an earlier solve's gets `_2`. Under a `scope` it is also there by its scoped
    name. The group `prior` or `posterior` holds the parameters of each draw, and with a `result`,
    `sample_stats["mode"]` holds its mode.

    A series with late reports is drawn as it stands today, and at full size in the forecast.
    `NAME_final` is the data with a draw of what is still to come, and `NAME_in_full` is drawn
    afresh as if no report were late.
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
    return predict_rows(
        model,
        data,
        data._extended(horizon) if horizon else data,
        result,
        horizon=horizon,
        times=times,
        scenario=scenario,
        infections=infections,
        draws=draws,
        seed=seed,
        dry_run=dry_run,
        pointwise=pointwise,
    )


def predict_rows(
    model: Callable[..., Any],
    data: Any,
    rows: Any,
    result: xr.DataTree | None,
    *,
    horizon: float = 0,
    times: Any = None,
    scenario: Scenario | Sequence[Scenario] | None = None,
    infections: str | Sequence[str] | None = None,
    draws: int | None = None,
    seed: Any = 0,
    dry_run: bool = False,
    pointwise: bool = False,
) -> xr.DataTree:
    """As `predict`. `rows` are the data, and then a missing row for each report to forecast."""
    model = as_fitted(model, data, result)
    fitted = discover(model, data)
    frame = frame_of(data, rows, fitted, horizon, times)

    # The number of draws ignores any scenario, so that predictions stay paired.
    size = _draw_size(fitted, frame.data)
    if frame.has_course:
        size += _course_width(fitted) * usual_points(frame.axis, frame.clocks, frame.asked)
    most = int(np.clip(_MOST_NUMBERS // max(size, 1), _LEAST_DRAWS, _MOST_DRAWS))
    check_memory(int(draws or most) * size, "`draws`, a shorter `horizon`, or `times=[]`")
    stored: dict[str, Any]
    axes: dict[str, Any]
    if result is None:
        stored, axes = {}, {"chain": [0], "draw": np.arange(draws or min(_PRIOR_DRAWS, most))}
    else:
        stored, axes, modes = _stored_draws(result, fitted, draws, most)
    shape = len(axes["chain"]), len(axes["draw"])
    changes = None if scenario is None else Changes(scenario, frame.axis)
    request = Request(frame.data, None, {}, True, predicting=True, scenario=changes)
    original = fitted.trace.data
    request = replace(request, original=original, fitted=None if result is None else original)
    keys = Seeds(seed).keys("predict", shape[0] * shape[1])
    predictor = Predictor(model, request, fitted, infections, (keys, stored), dry_run)
    if frame.has_course:
        most_points = _MOST_NUMBERS // (len(keys) * _course_width(fitted))
        found = predictor.with_course(frame.axis, frame.clocks, frame.asked, most_points)
    else:
        found = predictor.draws(None)

    groups = groups_of(found, axes, "prior" if result is None else "posterior", frame, fitted)
    if result is not None:
        groups["sample_stats"] = xr.Dataset({"mode": (SAMPLE_DIMS, modes)}, axes)
    if pointwise and result is not None:
        groups |= at_observations(groups, result)
    if result is not None:
        _pass_on_doubts(result)
    _warn_of_gaps(found, frame.data, _cause_of_failure(model, found, fitted, changes))
    for doubt in found.doubts:
        warn(doubt, ModelWarning)
    if infections is not None:
        warn_if_undefined(found.values[1], found.failed)

    problems = "" if result is None else result.attrs.get("problems", "")
    attrs = {"horizon": horizon, "problems": problems, "failed_draws": int(np.sum(found.failed))}
    if frame.clocks and frame.asked is not None and not frame.has_course:
        attrs["course_left_out"] = 1
    attrs["seed"] = str(Seeds(seed).value)
    attrs["pairing"] = zlib.crc32(b"".join(x.tobytes() for x in stored.get("latent", {}).values()))
    return tree(groups, attrs | (_scenario_attrs(changes, frame.axis, fitted) if changes else {}))


def _scenario_attrs(changes: Changes, axis: Any, fitted: Sites) -> dict[str, Any]:
    """The first row that it can change, and its start: for dated data, in days from 1970."""
    lead = max([0, *(getattr(one.process, "_lead", 0) for one in fitted.trace.likelihoods)])
    start = changes.start - lead
    return {
        "scenario": str(changes),
        "scenario_row": 0 if axis is None else int(np.sum(axis.times <= start)),
        "scenario_start": start + int(getattr(axis, "_first_day", 0) or 0),
    }


def _pass_on_doubts(result: xr.DataTree) -> None:
    if problems := result.attrs.get("problems"):
        warn(
            f"These predictions rest on a fit that failed its checks. {problems}",
            ConvergenceWarning,
        )
    if pooled := pooling(result):
        warn(
            f'These predictions pool {pooled}. `ej.summary(prediction, by="mode")` shows them '
            "apart, and `mode=0` predicts from one.",
            PooledModesWarning,
        )


def _cause_of_failure(model: Any, found: Found, fitted: Sites, changes: Changes | None) -> str:
    def first_failure() -> ModelTrace:
        draw = np.argmax(found.failed)
        with setting({name: found.values[0][name][draw] for name in fitted.latent}):
            return run(model, replace(fitted.trace.request, scenario=changes))

    return why_no_equilibrium(fitted.trace, first_failure) if found.failed.any() else ""


def _draw_size(sites: Sites, extended: Any) -> int:
    """The numbers in one draw, on the data's rows."""
    recorded, data = (
        (sites.latent, sites.deterministic, sites.observed, sites.kept),
        sites.trace.data,
    )
    numbers = sum(site.size for kind in recorded for site in kind.values())
    numbers += sum(_curve_size(call) for call in sites.trace.calls)
    late = [x for x in sites.trace.prepared.values() if isinstance(x, Learnt)]
    numbers += sum(2 * learnt.shares.share.size for learnt in late)
    if data is not None and isinstance(extended, Observations):
        numbers = numbers * len(extended) // len(data)
    return numbers


def _curve_size(call: Call) -> int:
    numbers = sum(curve.values.size for curve in call.outcome.curves.values())
    if compartments := compartments_of(call.likelihood):
        curves = len(compartments.names) + len(call.likelihood.process._flows)
        numbers += len(call.likelihood.data) * curves * math.prod(compartments._shape)
    return numbers


def _course_width(sites: Sites) -> int:
    """About the numbers in one draw at one time. Running totals and Rt double those of a row."""
    assert sites.trace.data is not None
    calls = [call for call in sites.trace.calls if call.outcome.clock]
    on_rows = sum(_curve_size(call) for call in calls) + sum(x.size for x in sites.kept.values())
    return max(2 * on_rows // len(sites.trace.data), 1)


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
    optional = sites.trace.optional
    # Such fits had an error for each share of `completeness(data)`. Today's come from their prior.
    is_earlier = took_as_final(result, sites.trace.data)
    fresh = [name for name in sites.latent if is_earlier and name.endswith(REVISIONS)]
    for kind, group in (("latent", "posterior"), ("kept", "states")):
        held = result[group].data_vars if group in result.children else {}
        names = [name for name in getattr(sites, kind) if named(name) in held and name not in fresh]
        if missing := getattr(sites, kind).keys() - {*names, *walks, *optional, *fresh}:
            raise ModelError(
                f"The result has no {listing(sorted(missing))}, which the model needs. Give the "
                "model that was fitted."
            )
        for name in names:
            values = held[named(name)].transpose("chain", "draw", ...).values[:, rows]
            # Draws from an earlier release's checkpoint have only blanks for these.
            if name not in optional or not np.isnan(values[0, 0]).all():
                stored[kind][name] = values.reshape(-1, *values.shape[2:])
    numbers = posterior["draw"].values[rows] if count <= length else np.arange(count)
    return stored, {"chain": posterior["chain"].values, "draw": numbers}, modes_of(result)[:, rows]


def _warn_of_gaps(found: Found, data: Any, cause: str) -> None:
    failed, predictions = found.failed, found.values[1]
    if failed.any():
        warn(
            f"The ODE solve failed for {failed.sum()} of {failed.size} draws, whose predictions "
            "are NaN. " + (cause or "Narrow the priors to plausible values, or see `ej.Solver`."),
            ModelWarning,
        )
    for name, values in predictions.items():
        if isinstance(data, Observations) and name in data and values.shape[1:] == data[name].shape:
            undefined = np.isnan(values).reshape(failed.size, len(data), -1).any(axis=2)[~failed]
            for row in np.flatnonzero(undefined.any(axis=0) & data._due(name))[:1]:
                warn(
                    f"{undefined[:, row].sum()} draws of `{name}` are NaN on {data._when(row)}, "
                    "as its distribution is undefined there. Check for a negative mean, or a "
                    "covariate that has no value then.",
                    ModelWarning,
                )
