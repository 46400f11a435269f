"""What a fit depends on, in a form that another process or a later release can compare.

A trace tells two models apart exactly, but only under the same libraries. So a model is also known
by its values at a few positions, each as a range that allows for rounding and for chance.
"""

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np

from epijax.data._observations import Observations
from epijax.inference._result import versions
from epijax.methods.kernels._foreign import bound_model
from epijax.program._density import PRIOR_DRAWS, Density
from epijax.program._method import Method, Options
from epijax.runtime._digest import digest, plain
from epijax.runtime._seeds import Seeds

_CANDIDATES, _PROBES = 32, 8
# Two sets of so many estimates of one likelihood fail to overlap once in a million times.
_REPEATS = 12
_ROUNDING, _SOLVER_ERROR = 1e-6, 1e-4


class Identity:
    """Of a prepared density and its options, but for the number of draws.

    A `stored` identity is what `whole` gave. A difference is a reason in words, or empty.
    """

    def __init__(self, density: Density, options: Options) -> None:
        self._density, sites = density, density.sites
        sampler = options.sampler
        kernel = sampler(bound_model(density)) if callable(sampler) else None
        kernel = sampler if isinstance(sampler, Method) else kernel
        labels = {dim: [str(label) for label in axis] for dim, axis in sites.coords.items()}
        kinds = {
            "parameters": sites.latent,
            "deterministic sites": sites.deterministic,
            "observed sites": sites.observed,
        }
        traces = [density.terms.lasting_fingerprint, density.findings.traces]
        named = [list(kind.items()) for kind in kinds.values()]
        self._outline: dict[str, Any] = {
            "data": _data_parts(density.data),
            "settings": {
                "sampler": type(kernel).__name__ if kernel else sampler,
                "chains": int(options.chains),
                "warmup": plain(options.warmup),
                "thin": int(options.thin),
                "target_acceptance": plain(options.target_acceptance),
                "start": options.start and f"the values {digest(options.start)[:8]}",
                "seed": Seeds(options.seed).value,
                **_kernel_settings(kernel),
                **plain(density.findings.settings),
            },
            "sites": {
                kind: [name + str(list(site.shape) or "") for name, site in each.items()]
                for kind, each in kinds.items()
            },
            "trace": digest([traces, named, labels, kernel and vars(kernel)]),
            "versions": versions(),
        }

    @cached_property
    def whole(self) -> dict[str, Any]:
        """As JSON can hold it."""
        probes = _probes(self._density)
        ranges = {name: x.tolist() for name, x in _ranges(self._density, probes).items()}
        return self._outline | {"probes": probes.tolist(), "values": ranges}

    def difference(self, stored: Mapping[str, Any]) -> str:
        return self.outline_difference(stored) or self.value_difference(stored)

    def outline_difference(self, stored: Mapping[str, Any]) -> str:
        """What can be told without compiling."""
        old, new = stored, self._outline
        names = dict.fromkeys([*old["data"], *new["data"]])
        if parts := [name for name in names if old["data"].get(name) != new["data"].get(name)]:
            return f"the data have changed, in {' and '.join(parts[:5])}"
        # A setting that only one release has is no change.
        if changes := [
            f"`{name}` was {was!r} and is now {now!r}"
            for name, was in old["settings"].items()
            if was != (now := new["settings"].get(name, was))
        ]:
            return ", and ".join(changes)
        for kind, was in old["sites"].items():
            if was != new["sites"][kind]:
                return f"the model has changed: its {kind} were {was}"
        if old["versions"] == new["versions"] and old["trace"] != new["trace"]:
            return "the model has changed, in a prior, a rate or a setting"
        return ""

    def value_difference(self, stored: Mapping[str, Any]) -> str:
        density = self._density
        opaque = density.prepared or density.terms.has_callbacks  # which a trace cannot see into
        if stored["trace"] == self._outline["trace"] and not opaque:
            return ""
        probes = np.array(stored["probes"])
        if probes.shape[1] != density.dimension:
            return "the model has changed: a parameter has another support"
        for name, (low, high) in _ranges(density, probes).items():
            old_low, old_high = stored["values"].get(name, (low, high))
            if np.any((low > old_high) | (high < old_low)):
                return f"the model has changed: its {name} is not what it was"
        return ""


def _data_parts(data: Any) -> dict[str, str]:
    """A digest of each part of the data, under the name that a message gives it."""
    if not isinstance(data, Observations):
        leaves = jax.tree.leaves_with_path(data)
        return {f"`data{jax.tree_util.keystr(path)}`": digest(leaf) for path, leaf in leaves}
    parts: dict[str, Any] = {
        "the times": (data._times, data._first_day),
        "the labels": data._labels,
    }
    for name in data.names:
        parts[f"the series `{name}`"] = data[name], data._schedules[name].lengths
    parts |= {f"the ranges of `{name}`": ends for name, ends in data._ranges.items()}
    if data._spans is not None:
        parts["the spans"] = data._spans
    parts |= {f"the constant `{name}`": x for name, x in data.constants.items()}
    parts |= {f"the covariate `{name}`": x for name, x in data.covariates.items()}
    if data._vintages is not None:
        parts["the vintages"] = data._vintages.times, (data._vintages.as_of, data._vintages.series)
        if data._vintages.ranges:
            parts["the ranges of the vintages"] = data._vintages.ranges
    return {name: digest(part) for name, part in parts.items()}


def _kernel_settings(kernel: Any) -> dict[str, Any]:
    """The numbers and words that it was made with, by the names of its arguments."""
    if kernel is None:
        return {}
    held = vars(kernel) | getattr(getattr(kernel, "settings", None), "__dict__", {})
    held = {name.lstrip("_"): value for name, value in held.items()}
    return {
        name: f"the values {digest(value)[:8]}" if getattr(value, "ndim", 0) else plain(value)
        for name in inspect.signature(type(kernel)).parameters
        if isinstance(
            value := held.get(name, ...), str | int | float | np.ndarray | jax.Array | None
        )
    }


def _probes(density: Density) -> np.ndarray:
    """Prior draws that fit fairly well, since a solver's error is large at wild ones."""
    keys = Seeds(0).keys("probes", PRIOR_DRAWS)
    drawn = density.draw_prior(keys)[:_CANDIDATES]
    log_densities = _unprepared(density).evaluate(drawn).log_density
    return drawn[np.argsort(-log_densities)[:_PROBES]]


def _ranges(density: Density, probes: np.ndarray) -> dict[str, np.ndarray]:
    """By name, the lower ends and the upper ends."""
    positions = np.repeat(probes, _REPEATS if density.traits.random else 1, axis=0)
    keys = Seeds(0).keys("repeats", len(positions))
    terms = _unprepared(density).evaluate(positions, keys)
    rounding = max(_ROUNDING, 1000 * float(np.finfo(density.origin.dtype).eps))
    error = max(rounding, _SOLVER_ERROR * bool(density.sites.trace.failures))

    def around(values: np.ndarray, slack: np.ndarray) -> np.ndarray:
        values = np.where(np.isnan(values), -np.inf, values).astype(float)
        slack = np.where(np.isfinite(slack), slack, 0.0)
        low, high = (x.reshape(len(probes), -1) for x in (values - slack, values + slack))
        return np.stack([low.min(axis=1), high.max(axis=1)])

    prior, likelihood = terms.log_prior + terms.log_jacobian, terms.log_likelihood
    ranges = {
        "prior": around(prior, rounding * (1 + np.abs(prior))),
        "likelihood": around(likelihood, error * (1 + np.abs(likelihood))),
    }
    for name, values in density.unpack(terms.record)["deterministic"].items():
        flat = np.where(np.isfinite(values), values, 0.0).reshape(len(values), -1)
        weights = np.linspace(1, 2, flat.shape[1])  # unequal, so that order counts
        ranges[f"site `{name}`"] = around(flat @ weights, error * (1 + np.abs(flat) @ weights))
    return {**ranges, **density.findings.ranges}


def _unprepared(density: Density) -> Density:
    """As it was before any simulations, when it owed nothing to chance."""
    return density.with_prepared(density.sites.trace.prepared)
