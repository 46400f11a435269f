"""A fit, and what the sections of its report work out from its model."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from epijax.analysis._course import Epidemic
from epijax.analysis._prior_draws import prior_draws
from epijax.data._observations import Observations
from epijax.inference._modes import pooled_modes, pooling
from epijax.inference._names import naming
from epijax.inference._predict import predict
from epijax.output._report._meanings import Meanings, roles
from epijax.output._summary import summary_table
from epijax.output._words import Titles
from epijax.program._sites import Sites, compartments_of, discover
from epijax.runtime._errors import EpijaxError, silenced
from epijax.runtime._seeds import Seeds

_DRAWS, _PRIOR_DRAWS = 1000, 2000
_MOST_ELEMENTS = 500  # of a site whose prior is drawn


class Discovery(NamedTuple):
    sites: Sites
    warnings: list[str]


class Forecast(NamedTuple):
    """A prediction, and why it holds less than was asked for, if it does."""

    epidemic: Epidemic
    no_horizon: str
    no_rt: str
    warnings: list[str]
    options: dict[str, Any]  # of `predict`

    @property
    def prediction(self) -> xr.DataTree:
        return self.epidemic.prediction

    @property
    def draws(self) -> xr.Dataset:
        return self.epidemic.rows


class Alternative(NamedTuple):
    """A scenario's draws, and the first row that it can change."""

    epidemic: Epidemic
    start: int
    warnings: list[str]


@dataclass
class Subject:
    result: xr.DataTree
    model: Callable[..., Any] | None = None
    data: Any = None
    horizon: float | None = None
    infections: Any = None
    seed: Any = 0
    scenarios: Mapping[str, Any] = field(default_factory=dict)
    title: Titles = field(default_factory=Titles)
    year: float | None = None

    def group(self, name: str) -> xr.Dataset:
        """A group, with any chains and draws as one first axis. An absent one is empty."""
        if name not in self.result.children:
            return xr.Dataset()
        group = self.result[name].to_dataset()
        if "chain" not in group.dims:
            return group
        return group.stack(sample=("chain", "draw"), create_index=False).transpose("sample", ...)

    @property
    def timed(self) -> bool:
        return isinstance(self.data, Observations)

    @cached_property
    def summary(self) -> pd.DataFrame:
        return summary_table(self.result)

    @cached_property
    def modes(self) -> dict[int, float]:
        """The share of each, if the fit has several."""
        return pooled_modes(self.result)

    @cached_property
    def traced(self) -> Discovery:
        assert self.model is not None
        with silenced() as warnings:
            return Discovery(discover(self.model, self.data), list(dict.fromkeys(warnings)))

    @property
    def compartments(self) -> list[Any]:
        likelihoods = [] if self.model is None else self.traced.sites.trace.likelihoods
        return list(filter(None, map(compartments_of, likelihoods)))

    @cached_property
    def forecast(self) -> Forecast:
        """The fullest prediction that the model allows."""
        flows = {name for each in self.compartments for name in each.flows}
        infections = self.infections or ("infection" if "infection" in flows else None)
        infections = tuple(infections) if isinstance(infections, list | set) else infections
        horizon = _usual_horizon(self.data) if self.horizon is None else self.horizon
        choices = [(h, i) for h in (horizon, 0) for i in (infections, None)]
        *hopeful, plainest = dict.fromkeys(choices)
        refusals: dict[Any, str] = {}
        for choice in hopeful:
            try:
                return self._forecast(choice, refusals)
            except (EpijaxError, TypeError, ValueError) as error:
                refusals[choice] = str(error)
        return self._forecast(plainest, refusals)

    def _forecast(self, choice: tuple[float, Any], refusals: dict[Any, str]) -> Forecast:
        assert self.model is not None
        horizon, infections = choice
        options = {"horizon": horizon, "infections": infections, "draws": _DRAWS, "seed": self.seed}
        with silenced() as warnings:
            prediction = predict(self.model, self.data, self.result, **options)
        return Forecast(
            Epidemic(prediction, "report"),
            no_horizon=next(
                (text for (h, _), text in reversed(refusals.items()) if h > horizon), ""
            ),
            no_rt=next((text for (h, _), text in refusals.items() if h == horizon), ""),
            warnings=self._news(warnings),
            options=options,
        )

    @cached_property
    def alternatives(self) -> dict[str, Alternative]:
        """The forecast under each scenario, paired with it draw by draw."""
        found, model = {}, self.model
        for label, scenario in self.scenarios.items():
            assert model is not None
            options = self.forecast.options | {"scenario": scenario}
            try:
                with silenced() as warnings:
                    prediction = predict(model, self.data, self.result, **options)
            except EpijaxError as error:
                raise EpijaxError(f"In the scenario `{label}`: {error}") from None
            news = [text for text in self._news(warnings) if text not in self.forecast.warnings]
            found[label] = Alternative(
                Epidemic(prediction, "report"), prediction.attrs["scenario_row"], news
            )
        return found

    def _news(self, warnings: list[str]) -> list[str]:
        told = [*self.traced.warnings, self.result.attrs.get("problems"), pooling(self.result)]
        return [text for text in warnings if not any(old and old in text for old in told)]

    @cached_property
    def meanings(self) -> Meanings:
        posterior = self.result["posterior"].to_dataset()
        if self.model is not None:
            with suppress(Exception):  # the section on the parameters tells why there is no prior
                sites, (prior, used) = self.traced.sites, self.prior
                return Meanings(posterior, self.title, sites, prior, used)
        return Meanings(posterior, self.title)

    @cached_property
    def prior(self) -> tuple[dict[str, np.ndarray], Any]:
        """Draws of the posterior's sites, with NaN where a prior is improper, and of `roles`."""
        names = {str(n) for n, x in self.result["posterior"].data_vars.items() if _is_short(x)}
        try:
            return self.prior_draws(names, roles)
        except Exception:  # as where the model's own `vmap` or `scan` hides its parameters
            return self.prior_draws(names)

    def prior_draws(self, names: set[str], more: Callable[..., Any] = lambda trace: None) -> Any:
        """Draws of the sites with these names in the result, and of `more(trace)`."""
        assert self.model is not None
        sites, keys = self.traced.sites, Seeds(self.seed).keys("report prior", _PRIOR_DRAWS)
        stored = naming(sites)
        own = [name for name in sites.trace.sites if stored(name) in names]
        values, extra = prior_draws(self.model, self.data, sites, own, keys, more)
        return {stored(name): draws for name, draws in values.items()}, extra


def _is_short(site: xr.DataArray) -> bool:
    return site.size <= _MOST_ELEMENTS * site.sizes["chain"] * site.sizes["draw"]


def _usual_horizon(data: Any) -> float:
    """Half the span of the data, but at most 28 units of time or four reports."""
    if not isinstance(data, Observations) or data._axis:  # ages have no future
        return 0.0
    step = min(schedule.step for schedule in data._schedules.values())
    return float(step * np.ceil(np.clip(np.ptp(data.times) / 2 / step, 1, max(4, 28 / step))))
