"""From a model and data to a checked posterior."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from epijax.inference._fitting import fit_together, made_ready
from epijax.methods._lookup import method_for
from epijax.methods.checks._convergence import lack_of_data
from epijax.program._density import Density
from epijax.program._method import Clock, Options
from epijax.program._target import Resources
from epijax.runtime._cores import usable_cores
from epijax.runtime._devices import find_devices, host_for, placed_on
from epijax.runtime._errors import ConvergenceWarning, DataWarning, ModelWarning, warn
from epijax.runtime._files import check_writable
from epijax.runtime._progress import logged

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
        `"auto"`, `"nuts"` and `"smc"` cross between separate modes. `"smc"` makes `chains` runs of
        `draws` particles, and adds `log_evidence` and `log_evidence_error` to the attributes.
        So does `"auto"` for a model with a particle filter, unless it falls back on particle MCMC.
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
        `"cpu"` (the default), `"gpu"`, `"gpu:1"`, or one or more JAX devices. One fit takes the
        first, and a batch is shared among all.
    checkpoint
        A file that keeps the fit's progress. If it exists, the fit goes on from there, to the very
        draws of an unbroken run. A larger `draws` or `ess` extends a finished one.
    progress
        Whether to show a progress bar, and say what `"auto"` chose. A log file gets a line every
        20 seconds in place of the bar.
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
    if checkpoint:  # before a particle filter is tuned, which can take minutes
        check_writable(checkpoint)
    # One fit cannot fill one accelerator, let alone several.
    resources, chosen, clock = Resources(usable_cores()), find_devices(device)[0], Clock()
    with logged(progress, "compiling, searching or checking"), placed_on(host_for(chosen)):
        with logged(progress, "tracing the model"), clock.timing("compile"):
            density = Density(model, data)
        for text in lack_of_data(density):
            warn(text, DataWarning)
        prepared = made_ready(density, options, clock, chosen)
        [(_, fitted)] = fit_together([prepared], resources, chosen)
        if isinstance(fitted, Exception):
            raise fitted
        result = fitted.result(prepared)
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
