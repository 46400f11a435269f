"""From a model and data to a checked posterior."""

import importlib
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from epijax._errors import ConvergenceWarning, check_count, warn
from epijax.inference._chains import Chains
from epijax.inference._choice import Choice, check_sampler, choose, widened
from epijax.inference._convergence import (
    LEAST_ESS,
    TARGET_ESS,
    Mixing,
    find_problems,
    measure,
    run_until_converged,
)
from epijax.inference._cumulative import prepared
from epijax.inference._density import Density
from epijax.inference._given import given_starts, with_covariance
from epijax.inference._result import build_result
from epijax.inference._runners import NUTSRunner, Rows
from epijax.inference._search import Start, choose_starts, search, search_programs
from epijax.inference._seeds import Seeds
from epijax.inference._tempering import check_tempering, temper
from epijax.inference._terrain import crossing_problems, explore

if TYPE_CHECKING:
    import xarray as xr

# What "auto" spends on DRAM, for each chain, before it turns to NUTS.
_PROVISIONAL_ITERATIONS = 20_000


def fit(
    model: Callable[..., Any],
    data: Any = None,
    *,
    sampler: str | Callable[..., Any] = "auto",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int = 1,
    start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    seed: Any = 0,
    progress: bool = True,
) -> "xr.DataTree":
    """Sample the posterior of a NumPyro model, and check the result.

    A result that fails its checks is still returned, with a `ConvergenceWarning`.

    Parameters
    ----------
    model
        A NumPyro program, called as `model(data)`, or as `model()` where there is no data.
    data
        Usually `Observations`.
    sampler
        `"auto"`, `"dram"`, `"nuts"`, `"smc"`, or a function from a model to a NumPyro kernel.
        `"auto"` and `"smc"` cross between separate modes. `"smc"` makes `chains` runs of `draws`
        particles, and adds `log_evidence` and `log_evidence_error` to the attributes.
    chains
        How many chains. They share the cores.
    warmup
        Iterations of adaptation for each chain. The default suits the sampler and the model.
    draws
        Draws to keep from each chain. By default it runs until every parameter has a bulk ESS
        of 1,000 and an R-hat under 1.01, or to the sampler's cap.
    thin
        Keep one iteration in this many.
    start
        Parameters by name, or one such dict for each chain. By default chains start spread
        around the mode.
    seed
        An integer or a JAX key. The same seed gives the same result.
    progress
        Whether to show a progress bar, and say what `"auto"` chose.
    """
    check_sampler(sampler)
    check_count("chains", chains)
    check_count("thin", thin)
    check_count("draws", 1 if draws is None else draws)
    check_count("warmup", warmup or 0, least=0)
    seeds, clock = Seeds(seed), _Clock()

    with clock.timing("compile"):
        density = Density(model, data)
    with clock.timing("search"):
        density = prepared(density, seeds)
    with clock.timing("compile"):
        programs = search_programs(density)
        if sampler == "smc":
            unused = {"warmup": warmup is not None, "thin": thin != 1, "start": start is not None}
            check_tempering(density, draws, unused)
        else:
            choice = choose(density, sampler, warmup)
    # XLA compiles in other threads, so these imports cost no time here.
    importlib.import_module("arviz_stats.base")
    with clock.timing("compile"):
        for program in programs:
            program.ready()
    with clock.timing("search"):
        found, cover = explore(density, search(density, seeds), seeds)
    if sampler == "smc":
        with clock.timing("sampling"):
            outcome = temper(density, found, cover, chains, draws, seeds, progress)
        return _finished(density, *outcome, seeds, clock)
    with clock.timing("compile"):
        choice = widened(choice, cover, warmup)
    with clock.timing("search"):
        if start is None:
            starts = choose_starts(density, found, chains, seeds)
        else:
            starts = given_starts(density, found, start, chains, seeds)
        starts = with_covariance(starts, choice.covariance)

    def sample(choice: Choice, starts: list[Start]) -> tuple[Chains, Mixing]:
        if progress and sampler == "auto":
            print(f"Sampling by {choice.description}.", file=sys.stderr)
        with clock.timing("compile"):
            for program in choice.runner.programs:
                program.ready()
        running = Chains(choice.runner, starts, seeds, thin, progress)
        if draws is not None:
            running.run_to(draws)
            return running, measure(density, running.rows())
        cap = _PROVISIONAL_ITERATIONS if choice.provisional else choice.runner.most_iterations
        return running, run_until_converged(running, cap)

    running, mixing = sample(choice, starts)
    if choice.provisional and draws is None and not mixing.reaches(TARGET_ESS):
        if density.slope is None:
            mixing = run_until_converged(running, choice.runner.most_iterations)
        else:
            with clock.timing("compile"):
                choice = Choice(NUTSRunner(density, warmup, 0.9), "NUTS, as DRAM mixed slowly")
            running, mixing = sample(choice, starts)

    rows, name = running.rows(), choice.runner.name
    wanted = TARGET_ESS if draws is None else LEAST_ESS
    problems = crossing_problems(density, cover, rows["position"])
    problems += find_problems(density, rows, mixing, wanted, name, seeds)
    attrs = {
        "sampler": name,
        "sampler_description": choice.description,
        "warmup": choice.runner.warmup,
        "thin": running.thin,
        "failed_evaluations": running.warmup_counts.get("failures", 0)
        + int(np.sum(rows.get("failures", 0))),
    }
    return _finished(density, rows, problems, attrs, seeds, clock | running.seconds)


def _finished(
    density: Density,
    rows: Rows,
    problems: list[str],
    attrs: dict[str, Any],
    seeds: Seeds,
    times: Mapping[str, float],
) -> "xr.DataTree":
    """The result, with the attributes that all samplers share, and the warning if there is one."""
    attrs = {
        **attrs,
        "seed": np.uint64(seeds.value) if seeds.value < 2**64 else str(seeds.value),
        "device": str(jax.config.jax_default_device or jax.devices()[0]),
        "assumption": density.discovery.notes.get("assumption", ""),
        "converged": int(not problems),
        "problems": "\n".join(problems),
        **{f"{phase}_time": seconds for phase, seconds in times.items()},
    }
    result = build_result(density, rows, attrs)
    if problems:
        warn(" ".join(problems), ConvergenceWarning)
    return result


class _Clock(dict[str, float]):
    """Seconds spent, by phase."""

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self[phase] = self.get(phase, 0.0) + time.perf_counter() - began
