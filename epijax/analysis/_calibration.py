"""Simulation-based calibration: does a sampler recover parameters drawn from the prior?"""

import html
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import eval_sh_legendre

from epijax.analysis._replicates import Replicates
from epijax.inference._names import distinct
from epijax.inference._result import tree
from epijax.inference.batch._fits import Fits
from epijax.inference.batch._many import fit_many
from epijax.methods._lookup import as_method
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import (
    EpijaxError,
    EpijaxWarning,
    ModelError,
    check_count,
    listing,
    silenced,
    warn,
)
from epijax.runtime._limits import MOST_FITTED_RUNS
from epijax.runtime._progress import progress_bar
from epijax.runtime._seeds import Seeds

LEAST_RUNS = 20
LIKELIHOOD = "log_likelihood"
_AT_ONCE = 50  # fits, which bounds the memory where no folder holds them
_RANKED_DRAWS = 100
_FALSE_ALARMS = 0.01
_NULL_SIMULATIONS = 20_000


@dataclass(frozen=True)
class Calibration:
    """What `check_calibration` returns. Printing it gives the verdict.

    Attributes
    ----------
    ranks
        In the group `prior_sbc`, as ArviZ expects, each true value's rank among the posterior
        draws, from 0 to 1, with a draw for each run.
    table
        For each quantity, how often its central 50% and 90% intervals held the truth, the
        `p_value` of a test that its ranks are uniform, and any `problem`.
    unconverged
        How many of the ranked fits failed their own checks.
    skipped
        The reason for each run that gave no ranks.
    """

    ranks: xr.DataTree
    table: pd.DataFrame
    unconverged: int
    skipped: list[str]

    @property
    def passed(self) -> bool:
        """Whether all ranks look uniform. A right sampler fails at most 1 time in 100."""
        return not self.table["problem"].any()

    def __repr__(self) -> str:
        return f"{self._verdict()}\n{self.table.to_string(float_format='{:.3g}'.format)}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.3g}".format)
        return f"<p>{html.escape(self._verdict())}</p>{table}"

    def _verdict(self) -> str:
        runs = self.ranks["prior_sbc"].sizes["draw"]
        text = f"Calibrated: in {runs} runs, the ranks of the truth look uniform."
        if not self.passed:
            failed = listing(self.table.index[self.table["problem"] != ""], 8)
            text = f"Not calibrated: in {runs} runs, the ranks of {failed} are not uniform."
        if self.unconverged:
            text += f" {self.unconverged} of the fits failed their convergence checks."
        if self.skipped:
            text += f" {len(self.skipped)} more gave no ranks. The first: {self.skipped[0]}"
        return text


@on_cpu
def check_calibration(
    model: Callable[..., Any],
    data: Any = None,
    *,
    sampler: str | Callable[..., Any] = "auto",
    runs: int = 100,
    out: str | os.PathLike[str] | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: Any = 0,
    progress: bool = True,
) -> Calibration:
    """Draw parameters from the prior, simulate data from them, fit, and rank the truth.

    The ranks of a right sampler are uniform (Talts and others, 2018). The runs are fitted as by
    `fit_many`.

    Parameters
    ----------
    model, data
        As given to `fit`. The data give the times, the missing values and any covariates.
    runs
        How many data sets to simulate and fit: 20 or more.
    out
        A folder that keeps each run's fit, as in `fit_many`. Running again fits only what is
        missing or has changed, and gives the result of an unbroken run.
    sampler, chains, warmup, draws, seed, progress
        As in `fit`.
    """
    as_method(sampler)
    check_count("runs", runs, LEAST_RUNS, MOST_FITTED_RUNS)
    check_count("chains", chains)
    check_count("draws", 1 if draws is None else draws)
    check_count("warmup", warmup or 0, least=0)
    seeds = Seeds(seed)
    replicates = Replicates(model, data, runs, seed)
    options: dict[str, Any] = {
        "sampler": sampler,
        "chains": chains,
        "warmup": warmup,
        "draws": draws,
    }
    generator, unconverged = seeds.generator("calibration"), 0
    ranks: list[dict[str, float]] = []
    causes: dict[int, str] = {}
    # A folder takes one batch, which shows its own progress.
    at_once, is_one_batch = (_AT_ONCE, False) if out is None else (runs, True)
    options |= {"seed": seed, "out": out, "progress": progress and is_one_batch}
    with progress_bar(progress and not is_one_batch, "calibration", runs) as bar:
        for first in range(0, runs, at_once):
            simulated = {}
            for run in range(first, min(first + at_once, runs)):
                # Skipping a run for its data alone leaves the other runs' ranks uniform.
                try:
                    simulated[run] = replicates.data(run)
                except EpijaxError as error:
                    causes[run] = str(error)
            if simulated:
                fits = _fitted(replicates, simulated, options)
                causes |= {run: cause for run, cause in fits.failures.items() if run not in fits}
                for run, result in fits.items():
                    unconverged += not result.attrs["converged"]
                    ranks.append(_ranks(replicates, run, result, generator))
            bar.update(min(at_once, runs - first))
            if not ranks:
                break
    skipped = [causes[run] for run in sorted(causes)]
    if len(ranks) < LEAST_RUNS / 2:
        raise ModelError(f"Only {len(ranks)} of the runs could be fitted. {skipped[0]}")
    table = pd.DataFrame(ranks)
    stored = distinct(table)
    group = xr.Dataset(
        {stored(name): (("chain", "draw"), [table[name]]) for name in table},
        {"chain": [0], "draw": np.arange(len(table))},
    )
    return Calibration(tree({"prior_sbc": group}, {}), judge(table), unconverged, skipped)


def _fitted(replicates: Replicates, simulated: dict[int, Any], options: dict[str, Any]) -> Fits:
    with silenced():  # the verdict counts the fits that failed
        fits = fit_many(replicates.model, simulated, **options)
    if fits.interrupted:
        raise KeyboardInterrupt
    if unkept := [cause for run, cause in fits.failures.items() if run in fits]:
        warn(f"{len(unkept)} fits are ranked, but not kept. The first: {unkept[0]}", EpijaxWarning)
    return fits


def _ranks(
    replicates: Replicates, run: int, result: xr.DataTree, generator: np.random.Generator
) -> dict[str, float]:
    """The truth's rank for each quantity, with ties and the gaps between ranks filled at random."""
    truth, posterior = replicates.truth(run), replicates.quantities(result)
    terms = result[LIKELIHOOD].data_vars.values() if LIKELIHOOD in result.children else []
    # A sampler that ignores the data ranks every parameter rightly, but not the likelihood.
    if terms and (true_likelihood := replicates.log_likelihood(run)) is not None:
        truth[LIKELIHOOD] = true_likelihood
        rows = [x.values.reshape(x.shape[0] * x.shape[1], -1) for x in terms]
        posterior[LIKELIHOOD] = np.hstack(rows).sum(axis=1)
    ranks = {}
    for name, value in truth.items():
        count = min(_RANKED_DRAWS, len(posterior[name]))
        spaced = posterior[name][np.arange(count) * len(posterior[name]) // count]
        ties = np.sum(spaced == value)
        ranks[name] = (np.sum(spaced < value) + generator.uniform(0, ties + 1)) / (count + 1)
    return ranks


def judge(ranks: pd.DataFrame) -> pd.DataFrame:
    """Test each column by Neyman's smooth test, whose terms tell a shift from a wrong width."""
    runs, count = ranks.shape
    terms, generator = _smooth_terms(ranks.to_numpy().T), np.random.default_rng(0)
    # The chi-square limit is poor in the far tail, where the verdict is taken.
    batches = (generator.random((1000, min(runs, 200))) for _ in range(_NULL_SIMULATIONS // 1000))
    null = np.concatenate([np.sum(_smooth_terms(batch) ** 2, axis=0) for batch in batches])
    p_values = np.mean(null >= np.sum(terms**2, axis=0)[:, None], axis=1)
    shifted = np.where(terms[0] > 0, "draws too low", "draws too high")
    scaled = np.where(terms[1] > 0, "posterior too narrow", "posterior too wide")
    problems = np.choose(np.abs(terms).argmax(axis=0), [shifted, scaled, *["wrong shape"] * 2])
    return pd.DataFrame(
        {
            "coverage_50": ((ranks - 0.5).abs() < 0.25).mean(),
            "coverage_90": ((ranks - 0.5).abs() < 0.45).mean(),
            "p_value": np.maximum(p_values, 1 / _NULL_SIMULATIONS),
            "problem": np.where(p_values < _FALSE_ALARMS / count, problems, ""),
        }
    ).rename_axis("quantity")


def _smooth_terms(ranks: np.ndarray) -> np.ndarray:
    """For each row of ranks, four statistics that are standard normal if it is uniform."""
    size = ranks.shape[1]
    means = [np.sqrt(2 * k + 1) * eval_sh_legendre(k, ranks).mean(axis=1) for k in range(1, 5)]
    return np.sqrt(size) * np.array(means)
