"""Models of the same data, ranked by leave-one-out, by evidence or by backtest."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import arviz_stats as azs
import numpy as np
import pandas as pd
import xarray as xr

from epijax.analysis._backtest import Backtest
from epijax.analysis._ranking_backtests import by_backtest
from epijax.analysis._ranking_terms import (
    USE_BACKTEST,
    Fits,
    free_terms,
    refuse_other_computed_data,
    refuse_other_observations,
    refuse_reweighted,
    shared_series,
    terms_of,
    unscored,
    unscored_or_certain,
)
from epijax.runtime._errors import (
    ConvergenceWarning,
    DataError,
    EpijaxError,
    EpijaxWarning,
    listing,
    unknown_name,
    warn,
)

_MEASURES = ("loo", "evidence", "backtest")
_BETTER_FIT = 2.0  # in mean log-likelihood


def compare_models(
    results: Mapping[str, Any],
    *,
    by: str | None = None,
    series: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Rank models of the same data, best first, with a warning where the measure does not suit.

    Fits to different data are refused, as is a likelihood that is scaled, or masked in one alone.

    Parameters
    ----------
    results
        By the name of each model, what `fit` returned, or what `backtest` returned.
    by
        `"loo"` is ArviZ's leave-one-out cross-validation, and the default for fits. `"evidence"`
        is the marginal likelihood, from fits with `sampler="smc"` or of a filtered model, for
        which it is the default. `"backtest"` is the weighted
        interval score of log(1 + count), and the only measure for backtests.
    series
        The series to score, for LOO or a backtest. The default is all of them together.

    Returns
    -------
    A row for each model. The first column is the score: `elpd` or `log_evidence`, where higher is
    better, or `log_wis` (`wis` for data with negative values), where lower is. `behind` is the gap
    to the best model and `error` its standard error; a gap under two errors settles nothing.
    `reliable` is False for a model that a warning names. LOO adds ArviZ's `p_loo` and the largest
    `pareto_k`; evidence adds each model's `probability`, from equal prior odds; and a backtest
    adds the score `relative` to the naive baseline's, and `coverage_90`.
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise EpijaxError('Give two or more results by name, as {"SIR": one, "SEIR": other}.')
    tested = isinstance(next(iter(results.values())), Backtest)
    by = by or ("backtest" if tested else "loo" if _have_terms(results) else "evidence")
    if by not in _MEASURES:
        raise unknown_name("`by` is", by, "measures", _MEASURES)
    for name, result in results.items():
        if not (isinstance(result, Backtest) if by == "backtest" else _is_fit(result)):
            maker = "backtest" if by == "backtest" else "fit"
            raise EpijaxError(
                f'by="{by}" needs what `ej.{maker}` returns for each model, and `{name}` is not.'
            )
    chosen = None if series is None else [series] if isinstance(series, str) else list(series)
    if chosen == []:
        raise EpijaxError("Name one `series` at least, or leave it out to score them all.")
    if by == "backtest":
        table = by_backtest(results, chosen)
    elif by == "evidence" and chosen:
        raise EpijaxError("The evidence is of all the data at once, so it takes no `series`.")
    else:
        names = shared_series(results, chosen)
        table = _by_loo(results, names) if by == "loo" else _by_evidence(results, names)
        for name, result in results.items():
            if problems := result.attrs.get("problems"):
                text = f"The fit of `{name}` failed its checks, so its rank may be wrong."
                warn(f"{text} {problems}", ConvergenceWarning)
                table.loc[name, "reliable"] = False
    return table.sort_values("behind", kind="stable").rename_axis("model")


def _is_fit(result: Any) -> bool:
    groups = result.children if isinstance(result, xr.DataTree) else {}
    return {"posterior", "observed_data"} <= {*groups} and "horizon" not in result.attrs


def _have_terms(results: Mapping[str, Any]) -> bool:
    """False if one has only its evidence to be ranked by, as a filtered model has."""
    fits = [result for result in results.values() if _is_fit(result)]
    return not any("log_evidence" in fit.attrs and not terms_of(fit) for fit in fits)


def _by_loo(fits: Fits, names: list[str]) -> pd.DataFrame:
    refuse_reweighted(fits, names)
    terms = {name: _terms(name, fit, names) for name, fit in fits.items()}
    refuse_other_observations(fits, names)
    (first, reference), *_ = terms.items()
    for name, own in terms.items():
        if (shapes := _layout(own)) != _layout(reference):
            raise EpijaxError(
                f"`{first}` and `{name}` split the data into different terms, of the shapes "
                f"{_layout(reference)} and {shapes}, so leaving one out means something else in "
                f"each. {USE_BACKTEST}"
            )
    flat = {
        name: np.concatenate([x.values.reshape(*x.shape[:2], -1) for x in own.values()], axis=2)
        for name, own in terms.items()
    }
    zeros = sum(int((fits[first]["observed_data"][series] == 0).sum()) for series in names)
    shared = _scored_by_all(flat, zeros)
    rows, pointwise = {}, {}
    for name, fit in fits.items():
        pointwise[name], rows[name] = _loo(name, fit, flat[name][..., shared])
    scores = pd.DataFrame(pointwise)
    gaps = scores.rsub(scores[scores.sum().idxmax()], axis=0)
    if walking := [name for name, fit in fits.items() if "states" in fit.children]:
        warn(
            f"In {listing(walking)} a hidden state, such as a random walk, follows the data. LOO "
            "sees the reports on both sides of the one left out, so it scores filling a gap, and "
            f"flatters such a model as a forecaster. {USE_BACKTEST}",
            EpijaxWarning,
        )
    table = pd.DataFrame({"elpd": scores.sum(), "behind": gaps.sum()})
    table["error"] = np.sqrt(len(gaps) * gaps.var(ddof=0))
    table = table.join(pd.DataFrame.from_dict(rows, orient="index"))
    table.loc[walking, "reliable"] = False
    return table


def _scored_by_all(terms: Mapping[str, np.ndarray], zeros: int) -> np.ndarray:
    """Which observations to rank on. The data hold so many `zeros`."""
    means = pd.DataFrame({name: x.mean(axis=(0, 1)) for name, x in terms.items()})
    free = unscored(means)
    if (shared := ~free.any(axis=1)).all():
        return shared.to_numpy()
    # A count of 0 can be certain, and leaving it out would then rob its model.
    may_be_certain = free.sum().max() <= zeros
    decides = means.sum().idxmax() != means[shared].sum().idxmax()
    if may_be_certain and decides or not shared.any():
        raise unscored_or_certain(free)
    warn(
        f"{free_terms(free)}, as if it left them out. The ranking is of the {shared.sum()} that "
        "every model scores.",
        EpijaxWarning,
    )
    return shared.to_numpy()


def _terms(name: str, fit: xr.DataTree, names: list[str]) -> dict[str, xr.DataArray]:
    held = terms_of(fit)
    seen = [series for series in names if fit["observed_data"][series].notnull().any()]
    if not seen:
        raise DataError(f"Every value of {listing(names)} is missing, so LOO has nothing to score.")
    if whole := [series for series in seen if series not in held]:
        raise EpijaxError(
            f"`{name}` has no log-likelihood for each observation of {listing(whole)}, as with a "
            f"particle filter or running totals, so none can be left out. {USE_BACKTEST}"
        )
    return {series: held[series] for series in seen}


def _layout(terms: Mapping[str, xr.DataArray]) -> list[tuple[int, ...]]:
    return [values.shape[2:] for values in terms.values()]


def _loo(name: str, fit: xr.DataTree, terms: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Each observation's score, from `terms` shaped (chain, draw, observation), and the checks."""
    if not np.isfinite(terms).all():
        raise EpijaxError(f"The log-likelihood of `{name}` is not finite in every draw. Fit again.")
    # ArviZ cannot smooth the weights of a term that no parameter moves. It is its own score.
    scores, varies = terms[0, 0].astype(float), np.ptp(terms, axis=(0, 1)) > 1e-10
    if not varies.any():
        return scores, {"p_loo": 0.0, "pareto_k": np.nan, "reliable": True}
    together = xr.Dataset({"all": (("chain", "draw", "observation"), terms[..., varies])})
    posterior = fit["posterior"].to_dataset()
    tree = xr.DataTree.from_dict({"posterior": posterior, "log_likelihood": together})
    # ArviZ's own estimate of this is NaN if the posterior holds a constant.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        sizes = [x.values.ravel() for x in azs.ess(posterior, method="mean").data_vars.values()]
        efficiency = np.nanmean(np.concatenate(sizes)) / np.prod(terms.shape[:2])
        found = azs.loo(tree, pointwise=True, reff=float(np.nan_to_num(efficiency, nan=1.0)))
    scores[varies], shapes = found.elpd_i.values, found.pareto_k.values
    if count := int(np.sum(~(shapes <= found.good_k))):
        warn(
            f"LOO is unreliable for `{name}`: {count} of {len(scores)} observations have a Pareto "
            f"k over {found.good_k:.2g}, so the fit leans on each too much to tell what it would "
            f"be without it. Look for outliers, or allow more noise. {USE_BACKTEST}",
            EpijaxWarning,
        )
    return scores, {"p_loo": found.p, "pareto_k": shapes.max(), "reliable": not count}


def _by_evidence(fits: Fits, names: list[str]) -> pd.DataFrame:
    if lacking := [name for name, fit in fits.items() if "log_evidence" not in fit.attrs]:
        raise EpijaxError(
            f'There is no evidence for {listing(lacking)}. Fit with sampler="smc". A model with a '
            "particle filter has it where the default fit ends by importance sampling, which more "
            "`particles` make likelier."
        )
    refuse_reweighted(fits, None)
    refuse_other_computed_data(fits)
    refuse_other_observations(fits, names)
    _refuse_free_terms(fits)
    evidence, errors = (
        pd.Series({name: fit.attrs.get(key, np.nan) for name, fit in fits.items()}, dtype=float)
        for key in ("log_evidence", "log_evidence_error")
    )
    best: Any = evidence.idxmax()
    table = pd.DataFrame({"log_evidence": evidence, "behind": evidence[best] - evidence})
    table["error"] = np.hypot(errors, errors[best]) * (table.index != best)
    table["probability"] = np.exp(-table["behind"]) / np.exp(-table["behind"]).sum()
    closeness = pd.Series({name: _mean_log_likelihood(fit) for name, fit in fits.items()})
    table["reliable"] = ~(closeness > closeness[best] + _BETTER_FIT)
    if not table["reliable"].all():
        warn(
            f"The data lie closer to {listing(table.index[~table['reliable']])} than to `{best}`, "
            "which wins only through the width of the priors. The evidence penalises a vague "
            'prior without limit, so make sure that you believe each one, or use by="loo".',
            EpijaxWarning,
        )
    return table


def _refuse_free_terms(fits: Fits) -> None:
    """The evidence is of all terms at once, so none can be left out afterwards."""
    terms = {name: terms_of(fit) for name, fit in fits.items()}
    for site in dict.fromkeys(site for own in terms.values() for site in own):
        means = {
            name: own[site].values.mean(axis=(0, 1)).ravel()
            for name, own in terms.items()
            if site in own
        }
        if len({x.size for x in means.values()}) > 1:  # as with a term for each row, or each value
            continue
        if (free := unscored(pd.DataFrame(means))).any(axis=None):
            raise unscored_or_certain(free)


def _mean_log_likelihood(fit: xr.DataTree) -> float:
    held = terms_of(fit)
    if {*held} != {*fit["observed_data"].data_vars}:
        return np.nan
    return sum(float(terms.mean(("chain", "draw")).sum()) for terms in held.values())
