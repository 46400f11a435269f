"""Backtests ranked on the forecasts that they all made."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from epijax.analysis._backtest import Backtest
from epijax.runtime._errors import (
    ConvergenceWarning,
    DataError,
    EpijaxWarning,
    listing,
    unknown_name,
    warn,
)

_FEW_ORIGINS = 5


def by_backtest(tests: Mapping[str, Backtest], series: list[str] | None) -> pd.DataFrame:
    rows = _shared({name: _rows(name, test, series) for name, test in tests.items()})

    def column(name: str, forecaster: str = "model") -> pd.DataFrame:
        return pd.DataFrame({model: table[name, forecaster] for model, table in rows.items()})

    measure = "log_wis" if column("log_wis").notna().all(axis=None) else "wis"
    scores = column(measure).astype(float)
    if measure == "wis" and len(scores.index.unique("series")) > 1:
        warn(
            "Negative values have no logarithm, so the score is `wis`, in which the largest series "
            "outweighs the others. Compare one `series` at a time.",
            EpijaxWarning,
        )
    gaps = scores.sub(scores[scores.mean().idxmin()], axis=0)
    table = pd.DataFrame({measure: scores.mean(), "behind": gaps.mean()})
    # The forecasts from one origin err together, so the error counts origins and not forecasts.
    sums = (gaps - gaps.mean()).groupby("origin").sum()
    table["error"] = np.sqrt(len(sums) * sums.var()) / len(gaps)
    table["relative"] = scores.mean() / column(measure, "baseline").astype(float).mean()
    table["coverage_90"] = column("coverage_90").astype(float).mean()
    table["reliable"] = column("converged").astype(bool).all()
    if not table["reliable"].all():
        warn(
            f"Some fits of {listing(table.index[~table['reliable']])} failed their checks, so the "
            "ranking may be wrong. See the column `converged` of the backtest's `scores`.",
            ConvergenceWarning,
        )
    if len(sums) < _FEW_ORIGINS:
        warn(
            f"With {len(sums)} origin{'s' * (len(sums) > 1)}, the ranking may be luck. Use "
            f"{_FEW_ORIGINS} or more, in different phases of the epidemic.",
            EpijaxWarning,
        )
    if scores.index.droplevel("origin").has_duplicates:
        warn(
            "Forecasts from different origins are scored on the same reports, so `error` is too "
            "small. Set the origins at least one `horizon` apart.",
            EpijaxWarning,
        )
    return table


def _rows(name: str, test: Backtest, series: list[str] | None) -> pd.DataFrame:
    """A row for each forecast, with each score by forecaster."""
    scores = test.scores
    if scores.empty:
        raise DataError(f"The backtest of `{name}` has no forecasts. Run it without `dry_run`.")
    if series is not None:
        labels = scores["series"]
        # A series' name stands for all its strata.
        found = {one: (labels == one) | labels.str.startswith(f"{one}[") for one in series}
        for one in (one for one, where in found.items() if not where.any()):
            raise unknown_name(f"`{name}` did not forecast", one, "series", labels.unique())
        scores = scores[pd.DataFrame(found).any(axis=1)]
    task = ["series", "origin", "date" if "date" in scores else "time"]
    repeat = scores.groupby([*task, "forecaster"]).cumcount()  # surveys can share a date
    return scores.set_index([*task, repeat.rename("repeat"), "forecaster"]).unstack("forecaster")


def _shared(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    (first, reference), *_ = tables.items()
    common = reference.index
    for table in tables.values():
        common = common[common.isin(table.index)]
    if common.empty:
        raise DataError(
            "The backtests have no forecast in common. Give each the same data, `origins` and "
            "`horizon`."
        )
    for name, table in tables.items():
        values = (each["observed", "model"].reindex(common) for each in (reference, table))
        if not np.array_equal(*values):
            raise DataError(
                f"`{first}` and `{name}` were scored against different reports. Give each "
                "backtest the same data."
            )
    if (most := max(map(len, tables.values()))) > len(common):
        warn(
            f"Only {len(common)} of {most} forecasts were made by every model, and the ranking is "
            "of those. A model that failed at a hard origin is not penalised for it.",
            EpijaxWarning,
        )
    return {name: table.reindex(common) for name, table in tables.items()}
