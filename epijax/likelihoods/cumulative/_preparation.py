"""What is done for running totals before sampling: a point fit, simulations and a check."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.random._draws import random_draws
from epijax.likelihoods.cumulative import _calibrated, _calibration, _misfit
from epijax.likelihoods.cumulative._calibration import Covariance, Statistics
from epijax.likelihoods.cumulative._late_rises import drawn_so_far
from epijax.likelihoods.cumulative._refit import refitted
from epijax.likelihoods.cumulative._series import (
    FINAL,
    SQUARES,
    Series,
    check_fittable,
    rises_from,
)
from epijax.program._density import Density
from epijax.program._likelihood import Findings
from epijax.program._search import search
from epijax.program._target import Target
from epijax.program._trace import Call
from epijax.runtime._compile import Program, remembered
from epijax.runtime._errors import ModelWarning, listing, warn
from epijax.runtime._jaxprs import Traced
from epijax.runtime._private import default_device
from epijax.runtime._seeds import NO_KEY, Seeds, wrap
from epijax.samplers.optimise._bfgs import highest_point

if TYPE_CHECKING:
    import xarray as xr

_BATCH = 250  # simulations for each call of the compiled code
_MOST_REBUILDS = 3
# A checkpoint's names for the arrays of each final likelihood, in order. They never change.
_STORED = {
    "calibrated": ("points/inner", "points/last", "mean", "whitening", "constant"),
    "pypmca": ("points/inner", "points/last", "whitening", "spread", "dof", "constant"),
}


class Reference(NamedTuple):
    """The point fit. `scales` are the prior's, and size the steps of a climb."""

    density: Density
    series: dict[str, Series]
    seeds: Seeds
    simulators: dict[str, Program]
    position: np.ndarray
    scales: np.ndarray
    traces: tuple[str, ...] = ()  # of the simulators, which alone hold the noise

    def expected(self, name: str) -> np.ndarray:
        return self.simulators[name](self.position, NO_KEY, self.density.arguments)[0]

    def simulator(self, name: str, purpose: str) -> Callable[[int], np.ndarray]:
        generator = self.seeds.generator(f"{purpose} of {name}")
        program, arguments = self.simulators[name], self.density.arguments

        def simulate(runs: int) -> np.ndarray:
            keys = generator.integers(2**32, size=(-(-runs // _BATCH), 2), dtype=np.uint32)
            return np.vstack([program(self.position, key, arguments)[1] for key in keys])

        return simulate

    def climbed(self, changes: dict[str, dict[str, Any]]) -> "Reference":
        """At the nearest peak, once these fields of each series' preparations have changed."""
        if not changes:
            return self
        density = changed(self.density, changes)
        objective = Target([density]).objective(np.zeros(1, int))
        position = highest_point(objective, self.position, self.scales)
        return self._replace(density=density, position=position)


class Calibration(NamedTuple):
    """The covariances at `reference`, and the `mode` of the posterior that they give."""

    reference: Reference
    covariances: dict[str, Covariance]
    mode: Reference
    rebuilds: int
    settled: bool  # whether the mode is near the reference


class Verdict(NamedTuple):
    statistics: Statistics
    surprises: np.ndarray
    advice: str


def prepared(kind: type, density: Density, seeds: Seeds) -> Density:
    """Until now, running totals have had only the likelihood that serves their point fit."""
    calibration = calibrate(find_reference(density, series_of(kind, density), seeds))
    return finished(calibration, judge(calibration))


def series_of(kind: type, density: Density) -> dict[str, Series]:
    """By the name of its call. Its own name is that of its site."""
    return {
        given.name: replace(one.series, name=given.scope + one.name)
        for given, _, one in density.sites.trace.calls_of(kind)
    }


def find_reference(density: Density, every: dict[str, Series], seeds: Seeds) -> Reference:
    for series in every.values():
        check_fittable(series)
    Target([density]).prepare()
    examples = density.origin, NO_KEY, density.arguments
    traces = {name: Traced(partial(_simulate, density, name), *examples) for name in every}
    simulators = {name: _program(traced, *examples) for name, traced in traces.items()}
    found = search(density, seeds)
    scales = found.screen.units
    position = found.screen.best(1)[0] if found.highest is None else found.highest.position
    squared = [name for name, series in every.items() if series.likelihood == "pypmca"]
    lasting = tuple(traced.lasting_fingerprint for traced in traces.values())
    reference = Reference(density, every, seeds, simulators, position, scales, lasting)
    return reference.climbed({name: {"stage": np.int64(SQUARES)} for name in squared})


def calibrate(reference: Reference) -> Calibration:
    """Simulate at the reference, and again at the posterior mode while that lies far from it."""
    every = reference.series
    for rebuilds in range(_MOST_REBUILDS + 1):
        found = {
            name: _calibration.covariance(
                series, reference.expected(name), reference.simulator(name, "covariance")
            )
            for name, series in every.items()
        }
        gaussians = {name: each.gaussian for name, each in found.items() if each.gaussian}
        mode = reference.climbed({name: _final(each) for name, each in gaussians.items()})
        # The move in the data's standard deviations. The posterior's own draws average d.
        moved = sum(
            _calibrated.distance(every[name].prepared.rises, found[name].expected, at, gaussian)
            for name, gaussian in gaussians.items()
            for at in [mode.expected(name)]
        )
        settled = bool(moved <= 2 * reference.density.dimension + 4)
        if settled or rebuilds == _MOST_REBUILDS:
            break
        reference = mode
    for name, series in every.items():
        _calibration.warn_if_dying_out(series, found[name])
    return Calibration(reference, found, mode, rebuilds, settled)


def judge(
    calibration: Calibration, runs: int | None = None, refit: bool = False
) -> dict[str, Verdict]:
    """Compare each series with a fresh batch of simulations, and warn if it is noisier."""
    reference, verdicts = calibration.reference, {}
    for name, series in reference.series.items():
        found = calibration.covariances[name]
        fresh = _calibration.fresh_batch(series, found, reference.simulator(name, "check"), runs)
        fitted = found.expected if found.gaussian is None else calibration.mode.expected(name)
        refits = None
        if refit:
            curves = _curves(reference.density, name, len(fresh))
            refits = refitted(series, fresh, curves, reference.position, reference.scales)
        statistics = _calibration.statistics(series, found, fresh, fitted, refits)
        surprises = _misfit.surprises(series, found, fitted)
        verdicts[name] = Verdict(
            statistics, surprises, _misfit.advice(series, statistics, surprises)
        )
        if verdicts[name].advice:
            warn(verdicts[name].advice, ModelWarning)
    if not calibration.settled and not any(verdict.advice for verdict in verdicts.values()):
        names = listing(series.name for series in reference.series.values())
        warn(
            f"The covariance of {names} was simulated {calibration.rebuilds + 1} "
            "times, and the posterior mode is still far from where that was done, so the intervals "
            "may be wrong. Raise `runs`, or narrow the priors.",
            ModelWarning,
        )
    return verdicts


def finished(calibration: Calibration, verdicts: dict[str, Verdict]) -> Density:
    """The density with each series' final likelihood, and its findings for the result."""
    every = calibration.mode.series
    finals = {
        name: found.gaussian or _calibration.chi_square(every[name], found, verdicts[name][0])
        for name, found in calibration.covariances.items()
    }
    density = changed(calibration.mode.density, {n: _final(final) for n, final in finals.items()})
    p_values = [each.p_value(_misfit.deciding(each.observed)) for each, *_ in verdicts.values()]
    attrs = {
        "misfit_p_value": float(min(p_values)),
        "misfit": "\n".join(verdict.advice for verdict in verdicts.values() if verdict.advice),
    }
    findings = Findings(
        groups={"goodness_of_fit": _group(every, verdicts)},
        attrs=attrs,
        positions=[calibration.mode.position],
        stored={
            f"{name}/{key}": x
            for name, final in finals.items()
            for key, x in zip(_STORED[every[name].likelihood], jax.tree.leaves(final), strict=True)
        },
        settings={
            f"{name}: {setting}": getattr(series, setting)
            for name, series in every.items()
            for setting in ("likelihood", "dof", "runs")
        },
        traces=calibration.mode.traces,
        ranges={f"noise in `{name}`": _noise(every[name], final) for name, final in finals.items()},
    )
    return density.with_prepared({}, findings)


def _noise(series: Series, final: Any) -> np.ndarray:
    """The mean log precision of the reports, give or take its Monte Carlo error."""
    precisions = np.diag(final.whitening)
    logs = np.log(precisions[precisions > 0])
    runs = series.runs or _calibration.LEAST_RUNS[series.likelihood]
    return logs.mean() + np.array([[-1], [1]]) * (0.05 + 3 / np.sqrt(len(logs) * runs))


def _final(likelihood: Any) -> dict[str, Any]:
    return {"stage": np.int64(FINAL), "final": likelihood}


def changed(density: Density, changes: dict[str, dict[str, Any]]) -> Density:
    return density.with_prepared(
        {name: density.prepared[name]._replace(**fields) for name, fields in changes.items()}
    )


def _call_at(density: Density, name: str, position: Array, arguments: Any) -> Call:
    calls = density.run_at(position, arguments).calls_of()
    return next(call for call in calls if call.given.name == name)


def _program(traced: Traced, *examples: Any) -> Program:
    # Equal densities can differ in their noise, so the key is this function's own trace.
    key = (traced.fingerprint(), "totals", default_device())
    return remembered(key, lambda: Program(traced.__call__, *examples))


def _simulate(
    density: Density, name: str, position: Array, key: Array, arguments: Any
) -> tuple[Array, Array]:
    given, _, one = _call_at(density, name, position, arguments)
    totals = one.total(given.prepared).simulated(random_draws(wrap(key)), _BATCH)
    if one.late is not None:
        totals = jax.vmap(partial(drawn_so_far, one.late, wrap(key)))(totals, jnp.arange(_BATCH))
    return one.rises, jax.vmap(rises_from, (0, None))(totals, given.prepared.base)


def _curves(density: Density, name: str, runs: int) -> Callable[[np.ndarray], Any]:
    """From a position for each run to its expectation, and the Jacobian of that."""

    def curve(position: Array, arguments: Any) -> tuple[Array, Array]:
        return (_call_at(density, name, position, arguments).likelihood.rises,) * 2

    batched = jax.vmap(jax.jacfwd(curve, has_aux=True), (0, None))
    examples = np.tile(density.origin, (runs, 1)), density.arguments
    program = _program(Traced(batched, *examples), *examples)
    return lambda positions: program(positions, density.arguments)[::-1]


def _group(every: dict[str, Series], verdicts: dict[str, Verdict]) -> "xr.Dataset":
    import xarray as xr

    parts = []
    for name, (statistics, *_) in verdicts.items():
        table, simulated = statistics.table(), np.stack(list(statistics.simulated.values()))
        variables: dict[str, Any] = {column: ("statistic", table[column]) for column in table}
        variables["simulated"] = (("statistic", "run"), simulated)
        variables["chi2_d"] = statistics.observed["chi2_m"]
        variables["reporting"] = repr(every[name].backlog)
        coords = {"statistic": list(table.index), "run": np.arange(simulated.shape[1])}
        parts.append(xr.Dataset(variables, coords).expand_dims(series=[every[name].name]))
    return xr.concat(parts, "series", join="outer")
