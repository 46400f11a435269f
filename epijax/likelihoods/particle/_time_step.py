"""How much an answer depends on the length of the steps."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from epijax.dynamics.compartments._process import Process
from epijax.dynamics.stochastic._path import Path
from epijax.dynamics.stochastic._plan import Plan
from epijax.dynamics.stochastic._simulate import as_frame, nan_error, summed_paths
from epijax.likelihoods.particle._blocks import WHOLE
from epijax.likelihoods.particle._bootstrap import Settings
from epijax.likelihoods.particle._guide_choice import is_guided
from epijax.likelihoods.particle._replicates import Replicates, replicated
from epijax.likelihoods.particle._rows import planned
from epijax.runtime._compile import as_key
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import ModelError, check_count

_FILTERS = 8


@on_cpu
def check_time_step(
    process: Process,
    params: Mapping[str, Any],
    times: Any,
    *,
    runs: int = 1000,
    particles: int = 1000,
    seed: Any = 0,
) -> pd.DataFrame:
    """Cut every step in two, and report how far the answers move.

    With a given `dt` the error is about twice the change, and with the default steps about the
    change itself. Drivers are redrawn as often as before, which keeps their meaning.

    Parameters
    ----------
    process, params, times, runs, seed
        As in `simulate`.
    particles
        Where `times` are `Observations` with the process's series, the log-likelihood is
        compared too, by filters of this size.

    Returns
    -------
    DataFrame
        A row for the mean of each compartment's peak and its time, and of each flow's total since
        `t0`, all on the process's own steps and summed over strata. The columns are `dt`,
        `half_dt`, `change` and its `standard_error`.
    """
    if not isinstance(process, Process):
        raise ModelError("`check_time_step` needs a process of compartments.")
    check_count("runs", runs, least=2)
    frame, found = as_frame(times), []
    for parts in (1, 2):
        key = jax.random.fold_in(as_key(seed), parts)
        plan = Plan(process, params, frame, all_flows=True, parts=parts)
        answers = _answers(summed_paths(plan, runs, key, "fast"), process)
        if plan.course.reads and all(name in frame for name in plan.course.reads):
            plan = planned(process, params, frame, "check_time_step", parts=parts)
            settings = Settings(particles, guided=is_guided("auto", plan, WHOLE))
            filters = replicated(plan, [{}], settings, _FILTERS, key)[0]
            estimate = Replicates(filters, particles)
            answers["log-likelihood"] = estimate.log_likelihood, estimate.standard_error
        found.append(pd.DataFrame(answers, ["mean", "error"]).T)
    whole, half = found
    columns = {"dt": whole["mean"], "half_dt": half["mean"], "change": half["mean"] - whole["mean"]}
    return pd.DataFrame(columns | {"standard_error": np.hypot(whole["error"], half["error"])})


def _answers(paths: Path, process: Process) -> dict[str, tuple[float, float]]:
    if broken := [name for name, values in paths.states.items() if np.isnan(values).any()]:
        raise nan_error(broken, f"time {paths.times[-1]:g}")
    answers = {}
    for name in process.compartments.names:
        curves = np.asarray(paths.states[name])
        answers[f"peak of {name}"] = curves.max(axis=1)
        answers[f"time of the peak of {name}"] = paths.times[curves.argmax(axis=1)]
    for name in process._flows:
        answers[f"total {name}"] = paths.totals[name][:, -1]
    return {name: (x.mean(), x.std(ddof=1) / np.sqrt(len(x))) for name, x in answers.items()}
