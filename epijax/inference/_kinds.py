"""What each curve of a prediction is, which tells whether it can be added up over time."""

from typing import Any

import jax
import numpy as np

from epijax.dynamics._run import ModelRun
from epijax.inference._result import stored_name
from epijax.inference._spread import processes_of


def kinds_of(run: ModelRun, infections: Any) -> dict[str, str]:
    """By name: "flow", "infection", a series that is a "count" of a flow, or a running "total"."""
    infections = [infections] if isinstance(infections, str) else infections or ()
    kinds = {}
    for name in run.notes.get("cumulative", ()):
        kinds |= {name: "total", f"{name}_new": "count"}
    for process, parameters in processes_of(run):
        own = {*process.compartments.names, *process._flows}
        for flow in process._flows:
            name = f"{flow}_latent" if flow in run.series else flow
            kinds[name] = "infection" if flow in infections else "flow"
        if process._observe is None or parameters.data is None:
            continue
        drivers = {
            name: jax.ShapeDtypeStruct(path.values.shape[1:], path.values.dtype)
            for name, path in run.trajectories.items()
            if name not in own
        }
        for name, read in process._reads(parameters, drivers).items():
            if read & {*process._flows} and name in parameters.data and name not in kinds:
                data = parameters.data
                due = data._due(name)
                if np.all(data._window_starts(name)[due][1:] >= data.times[due][:-1]):
                    kinds[name] = "count"
    return {stored_name(name): kind for name, kind in kinds.items()}
