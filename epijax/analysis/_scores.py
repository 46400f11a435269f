"""Scores of forecasts, and the naive forecast that they are held against."""

import numpy as np

# The 23 levels of the COVID-19 and influenza forecast hubs.
HUB_LEVELS = (0.01, 0.025, *(k / 100 for k in range(5, 100, 5)), 0.975, 0.99)


def scores(observed: np.ndarray, draws: np.ndarray) -> dict[str, np.ndarray]:
    """Quantiles and scores of each observation, from `draws` shaped (draw, observation)."""
    import scoringrules

    quantiles = np.quantile(draws, HUB_LEVELS, axis=0).T
    at = dict(zip(HUB_LEVELS, quantiles.T, strict=True))

    return {
        "observed": observed,
        "median": at[0.5],
        "lower": at[0.05],
        "upper": at[0.95],
        "crps": scoringrules.crps_ensemble(observed, draws.T, estimator="qd"),
        **interval_scores(observed, quantiles, np.array(HUB_LEVELS)),
        "coverage_50": (at[0.25] <= observed) & (observed <= at[0.75]),
        "coverage_90": (at[0.05] <= observed) & (observed <= at[0.95]),
    }


def interval_scores(
    observed: np.ndarray, quantiles: np.ndarray, levels: np.ndarray
) -> dict[str, np.ndarray]:
    """`wis` and `log_wis`, from quantiles shaped (observation, level). NaN is a level not given."""
    import scoringrules

    # The weighted interval score is twice the mean quantile score. The library's function of that
    # name adds the median where the absolute error belongs (0.10 to 0.12, without Numba).
    def wis(observed: np.ndarray, values: np.ndarray) -> np.ndarray:
        inside = np.clip(levels, 1e-12, 1 - 1e-12)
        each = scoringrules.quantile_score(observed[:, None], values, inside)
        return 2 * np.mean(each, axis=1, where=~np.isnan(quantiles))

    # A negative report has no logarithm. A negative quantile, as of a normal forecast, counts as 0.
    logs = np.log1p(np.where(observed >= 0, observed, np.nan)), np.log1p(np.maximum(quantiles, 0))
    return {"wis": wis(observed, quantiles), "log_wis": wis(*logs)}


def naive_forecast(
    history: np.ndarray, steps: int, draws: int, generator: np.random.Generator
) -> np.ndarray:
    """The last value, moved at each step by a past change of either sign, shaped (draw, step).

    `history` has an entry for each reporting period, and NaN where one is missing. A series that
    has never been negative is cut at 0.
    """
    known = np.flatnonzero(~np.isnan(history))
    changes = np.diff(history)
    changes = changes[~np.isnan(changes)]
    if not changes.size:
        return np.full((draws, steps), np.nan)
    late = len(history) - 1 - known[-1]
    moves = generator.choice(np.r_[changes, -changes], (draws // 2, late + steps)).cumsum(axis=1)
    paths = history[known[-1]] + np.concatenate([moves, -moves])[:, late:]
    return paths if (history[known] < 0).any() else np.maximum(paths, 0)
