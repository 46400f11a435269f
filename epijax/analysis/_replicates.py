"""Data sets simulated from a model's prior, in a form that the model can be fitted to."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpyro.primitives import Messenger

from epijax.data._observations import Observations
from epijax.data._ranges import UNCENSORED, reported_alike
from epijax.inference._names import naming
from epijax.inference._predict import predict
from epijax.program import _trace
from epijax.program._request import Request
from epijax.program._sites import discover, element_names, is_factor, log_terms
from epijax.runtime._errors import DataError, ModelError, listing, silenced
from epijax.runtime._seeds import NO_KEY, wrap

_SIMULATED = "simulated "  # before a site's name, among the constants of `Observations`


class Replicates:
    """`model(data(run))` is the user's model, with the observations of that run.

    The simulated values travel as data, so that all runs share compiled code. Series are
    replaced in the `Observations`, and any other observed site gets its value from a handler.
    """

    def __init__(self, model: Callable[..., Any], data: Any, runs: int, seed: Any) -> None:
        self._model, self._data = model, data
        self._sites = sites = discover(model, data)
        series, self._stored = sites.trace.series, naming(sites)
        self._series = [n for n, each in series.items() if each.data is data and each.name == n]
        self._others = [name for name in sites.observed if name not in self._series]
        self._exact = not sites.trace.traits.random and not sites.trace.is_simulated_first
        with silenced():
            self._prior = predict(_Simulated(model), data, times=[], draws=runs, seed=seed)
        samples = (site for site in sites.trace.sites.values() if site["type"] == "sample")
        if unknown := sorted(site["name"] for site in samples if is_factor(site)):
            raise ModelError(
                f"No data can be simulated from the `numpyro.factor` {listing(unknown)}. Write it "
                "as a distribution, with `ej.observe` or `numpyro.sample(..., obs=...)`."
            )
        if hidden := sorted(series.keys() - {*self._series, *self._others}):
            raise ModelError(
                f"The series {listing(hidden)} must come from the model's argument, so that "
                "simulated values can take its place. Give its `Observations` as `data`."
            )
        if not self._series and not self._others:
            raise ModelError("The model observes nothing, so there are no data to simulate.")
        single = {name: site for name, site in sites.deterministic.items() if site.size == 1}
        self._ranked = {n: s for n, s in (sites.latent | single).items()}
        drawn = self._elements(self._prior)
        self._truths = {name: x for name, x in drawn.items() if len(np.unique(x)) > 1}
        self._log_likelihood = jax.jit(self._total)

    def model(self, data: Any) -> None:
        if isinstance(data, Observations):
            given, values = data, {n: data.constants[_SIMULATED + n] for n in self._others}
        else:
            given, values = data
        with _Observed(values):
            self._model() if given is None else self._model(given)

    def data(self, run: int) -> Any:
        values = {}
        for name in (*self._series, *self._others):
            drawn = self._drawn(self._prior, name)[run]
            old = self._sites.values.get(name, drawn)
            if not np.all(np.isfinite(drawn) | np.isnan(old)):
                raise DataError(f"The simulated `{name}` is not finite, as after a failed solve.")
            values[name] = np.where(np.isnan(old), old, drawn).astype(np.result_type(old, drawn))
        others = {name: values.pop(name) for name in self._others}
        if not isinstance(self._data, Observations):
            return self._data, others
        data = copy.copy(self._data)._with_series(values)
        for name in values.keys() & data._ranges.keys():
            exact = self._drawn(self._prior, name + UNCENSORED)[run]
            _, ends = reported_alike(exact, self._data._ranged(name))
            data._ranges = data._ranges | {name: ends}
        data.constants = data.constants | {_SIMULATED + name: x for name, x in others.items()}
        return data

    def truth(self, run: int) -> dict[str, float]:
        return {name: values[run] for name, values in self._truths.items()}

    def quantities(self, result: xr.DataTree) -> dict[str, np.ndarray]:
        """The draws of each quantity in `truth`."""
        return self._elements(result)

    def log_likelihood(self, run: int) -> float | None:
        """At the run's true parameters, unless it is random or made for each data set."""
        if not self._exact:
            return None
        given = {n: self._drawn(self._prior, n)[run] for n in self._sites.latent}, self.data(run)
        try:
            return float(self._log_likelihood(*given))
        except (TypeError, IndexError, ValueError):  # the model needs its data as plain arrays
            return float(self._total(*given))

    def _total(self, params: dict[str, Any], data: Any) -> Any:
        request = Request(data, wrap(NO_KEY), self._sites.trace.prepared, forward_mode=True)
        with silenced(), _trace.setting(params):
            trace = _trace.run(self.model, request).sites
        return sum(jnp.sum(log_terms(trace[name])) for name in self._sites.observed)

    def _elements(self, draws: xr.DataTree) -> dict[str, np.ndarray]:
        columns = [self._drawn(draws, name) for name in self._ranked]
        table = np.hstack([column.reshape(len(column), -1) for column in columns])
        return dict(zip(element_names(self._ranked, self._sites.coords), table.T, strict=True))

    def _drawn(self, draws: xr.DataTree, name: str) -> np.ndarray:
        """A site's draws, with chain and draw as one axis."""
        groups = [
            draws[g] for g in ("posterior", "prior", "prior_predictive") if g in draws.children
        ]
        key = self._stored(name)
        values = next(group[key].values for group in groups if key in group.data_vars)
        return np.concatenate(np.asarray(values))


class _Observed(Messenger):
    def __init__(self, values: dict[str, Any]) -> None:
        super().__init__()
        self._values = values

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "sample" and site["name"] in self._values:
            site["value"] = self._values[site["name"]]


class _Simulated(Messenger):
    """Later sites follow each simulated value, even of a site that `condition` fixed."""

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "sample":
            site["infer"] = site["infer"] | {"simulated": True}
