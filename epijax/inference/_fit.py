"""From a model and data to a checked posterior."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epijax.inference._result import build_result
from epijax.inference.storage._checkpoint import Checkpoint
from epijax.methods._convergence import find_cautions, find_problems, lack_of_data
from epijax.methods._lookup import method_for
from epijax.methods.mcmc._engines import Engine, engine_for
from epijax.program._density import Density
from epijax.program._method import Clock, Fitting, Options, Rows
from epijax.runtime._cores import usable_cores
from epijax.runtime._devices import describe_devices, find_devices, preparing_for
from epijax.runtime._errors import ConvergenceWarning, DataWarning, ModelError, ModelWarning, warn
from epijax.runtime._seeds import Seeds

if TYPE_CHECKING:
    import xarray as xr


def fit(
    model: Callable[..., Any],
    data: Any = None,
    *,
    sampler: str | Callable[..., Any] = "auto",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    ess: int | None = None,
    thin: int = 1,
    target_acceptance: float | None = None,
    start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    seed: Any = 0,
    device: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> "xr.DataTree":
    """Sample the posterior of a NumPyro model, and check the result.

    A result that fails its checks is still returned, with a `ConvergenceWarning`. So are the draws
    so far, after Ctrl-C.

    Parameters
    ----------
    model
        A NumPyro program, called as `model(data)`, or as `model()` where there is no data.
    data
        Usually `Observations`.
    sampler
        `"auto"`, `"dram"`, `"nuts"`, `"smc"`, `"laplace"`, or a function from a model to a
        NumPyro kernel. `"laplace"` is a quick approximation, judged by the attribute `pareto_k`.
        `"auto"` and `"smc"` cross between separate modes. `"smc"` makes `chains` runs of `draws`
        particles, and adds `log_evidence` and `log_evidence_error` to the attributes.
    chains
        How many chains. They share the cores.
    warmup
        Iterations of adaptation for each chain. The default suits the sampler and the model.
    draws
        Draws to keep from each chain. By default `ess` decides.
    ess
        Run until every parameter has this bulk ESS (1,000 by default) and an R-hat under 1.01, or
        to the sampler's cap.
    thin
        Keep one iteration in this many.
    target_acceptance
        The acceptance rate that NUTS tunes its steps to: the nearer to 1, the smaller they are.
        By default it starts at 0.8, and rises if draws diverge. Given one, `"auto"` uses NUTS.
    start
        Parameters by name, or one such dict for each chain. By default chains start spread
        around the mode.
    seed
        An integer or a JAX key. The same seed gives the same result.
    device
        `"cpu"` (the default), `"gpu"` for all GPUs, `"gpu:1"`, or one or more JAX devices.
    checkpoint
        A file that keeps the fit's progress. If it exists, the fit goes on from there, to the very
        draws of an unbroken run. A larger `draws` or `ess` extends a finished one.
    progress
        Whether to show a progress bar, and say what `"auto"` chose.
    """
    options = Options(
        sampler=sampler,
        chains=chains,
        warmup=warmup,
        draws=draws,
        ess=ess,
        thin=thin,
        start=start,
        seed=seed,
        device=device,
        checkpoint=checkpoint,
        progress=progress,
        target_acceptance=target_acceptance,
    )
    method_for(options)
    engine, clock = engine_for(find_devices(device), usable_cores(), chains), Clock()
    with engine.joined(), preparing_for(engine.devices):
        with clock.timing("compile"):
            density = Density(model, data)
        for text in lack_of_data(density):
            warn(text, DataWarning)
        with clock.timing("search"):
            density = density.ready(Seeds(seed))
        result = fit_density(density, options, engine, clock)
    if problems := result.attrs["problems"]:
        warn(problems.replace("\n", " "), ConvergenceWarning)
    warn_of_cautions(result)
    return result


def warn_of_cautions(result: "xr.DataTree") -> None:
    for caution in result.attrs.get("cautions", "").splitlines():
        warn(caution, ModelWarning)


def uninterrupted(result: "xr.DataTree") -> "xr.DataTree":
    """For callers that make several fits, all of which Ctrl-C should end."""
    if result.attrs.get("interrupted"):
        raise KeyboardInterrupt
    return result


def fit_density(density: Density, options: Options, engine: Engine, clock: Clock) -> "xr.DataTree":
    """The result for a prepared density. Its problems are in its attributes, not yet warned of."""
    method, seeds, path = method_for(options), Seeds(options.seed), options.checkpoint
    if reason := method.refuses(density.traits):
        raise ModelError(reason)
    options.check_size(density)
    with preparing_for(engine.devices, density.traits.random):
        checkpoint = None if path is None else Checkpoint(path, density, options)
        fitting = Fitting(options, seeds, clock, engine, checkpoint)
        draws = method.run(density, fitting)
        attrs = {"sampler": method.name, "interrupted": 0, **draws.attrs}
        draws = draws._replace(rows=recorded(density, draws.rows, seeds), attrs=attrs)
        problems = find_problems(density, draws, fitting)
    if cautions := find_cautions(density, draws.rows):
        attrs["cautions"] = "\n".join(cautions)
    attrs |= describe_fit(density, seeds, engine.devices, problems, clock)
    attrs |= {"checkpoint_id": checkpoint.fit_id} if checkpoint else {}
    return build_result(density, draws.rows, attrs)


def describe_fit(
    density: Density, seeds: Seeds, devices: tuple[Any, ...], problems: list[str], clock: Clock
) -> dict[str, Any]:
    """The attributes that a result has whatever its method."""
    assumed = dict.fromkeys(call.outcome.assumption for call in density.sites.trace.calls)
    return {
        "seed": np.uint64(seeds.value) if seeds.value < 2**64 else str(seeds.value),
        "device": describe_devices(devices),
        "assumption": " ".join(filter(None, assumed)),
        "converged": int(not problems),
        "problems": "\n".join(problems),
        **{f"{phase}_time": seconds for phase, seconds in clock.items()},
    }


def recorded(density: Density, rows: Rows, seeds: Seeds) -> Rows:
    """With the record of each position, where the method kept none."""
    if "record" in rows:
        return rows
    shape, positions = rows["position"].shape[:2], rows["position"].reshape(-1, density.dimension)
    terms = density.evaluate(positions, seeds.keys("records", len(positions)))
    return rows | {
        "record": terms.record.reshape(*shape, -1),
        "lp": terms.log_density.reshape(shape),
    }
