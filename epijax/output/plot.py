"""Plots. Each returns a Matplotlib figure.

Marginals, pairs, traces and autocorrelation come from `arviz_plots`, which takes any result.
"""

from epijax.output._cumulative import cumulative
from epijax.output._delay import delay
from epijax.output._forecasts import backtest, rt, scenarios
from epijax.output._hub_plot import hub
from epijax.output._predictive import predictive
from epijax.output._profiles import profiles
from epijax.output._ranks import ranks
from epijax.output._stochastic import (
    filter_ess,
    filtered,
    likelihood_curve,
    replicates,
    simulations,
)

__all__ = [
    "backtest",
    "cumulative",
    "delay",
    "filter_ess",
    "filtered",
    "hub",
    "likelihood_curve",
    "predictive",
    "profiles",
    "ranks",
    "replicates",
    "rt",
    "scenarios",
    "simulations",
]
