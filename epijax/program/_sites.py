"""What a NumPyro model samples, observes and records, found without running it."""

import itertools
import math
import os
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, MaskedDistribution, Unit, biject_to

from epijax.data._observations import Observations
from epijax.data._wrong_type import not_observations
from epijax.program._corrections import was_corrected
from epijax.program._late import AS_FINAL, learnt_of
from epijax.program._likelihood import Labelled
from epijax.program._request import Request
from epijax.program._series import layers
from epijax.program._trace import ModelTrace, Setting, is_latent, run
from epijax.runtime._errors import EpijaxError, ModelError, listing
from epijax.runtime._jaxprs import is_traced, tracing_afresh
from epijax.runtime._seeds import NO_KEY, wrap


class Site(NamedTuple):
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    dtype: Any = float

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Sites(NamedTuple):
    """Each mapping goes by site name, in the model's order."""

    latent: dict[str, Site]
    unconstrained: dict[str, tuple[int, ...]]  # the shape of each latent site's free coordinates
    deterministic: dict[str, Site]
    observed: dict[str, Site]  # shaped like the terms of the log-likelihood
    kept: dict[str, Site]
    values: dict[str, np.ndarray]  # of the observed sites
    real: dict[str, np.ndarray]  # which terms of an observed site are observations
    coords: dict[str, Any]
    masked: set[str]  # observed sites in which a term that is always 0 is no observation either
    improper: set[str]  # parameters whose prior cannot be drawn from, or is masked out
    trace: ModelTrace  # whose arrays are abstract


def is_factor(site: Mapping[str, Any]) -> bool:
    return isinstance(layers(site["fn"])[-1], Unit)


def site_shape(site: Mapping[str, Any]) -> tuple[int, ...]:
    return site["fn"].shape(site["kwargs"].get("sample_shape", ()))


def is_proper(distribution: Any) -> bool:
    return not any(
        isinstance(layer, MaskedDistribution) or type(layer).sample is Distribution.sample
        for layer in layers(distribution)
    )


def log_terms(site: Mapping[str, Any]) -> Any:
    terms = site["fn"].log_prob(site["value"])
    return terms if site["scale"] is None else site["scale"] * terms


def discover(model: Callable[..., Any], data: Any, *, outline: bool = False) -> Sites:
    """Trace the model with abstract parameters and the real data, which checks the data."""
    if not callable(model):
        raise ModelError(f"The model must be a function of the data, not {type(model).__name__}.")
    found = []

    def abstract(zero: Any, key: Any) -> None:
        def stand_in(site: dict[str, Any], _: Any) -> Any:
            support, shape = site["fn"].support, site_shape(site)
            if support.is_discrete:  # a handler further out may yet observe it
                return jnp.zeros(shape, int)
            transform = biject_to(support)
            return transform(jnp.full(transform.inverse_shape(shape), zero))

        request = Request(data, wrap(key), forward_mode=True, outline=outline)
        with Setting(stand_in):
            found.append(_describe(run(model, request)))

    try:
        with tracing_afresh():
            jax.eval_shape(abstract, np.zeros(()), NO_KEY)
    except (AttributeError, TypeError, LookupError) as error:
        if not isinstance(error, EpijaxError) and _wanted_observations(data, error):
            raise not_observations(data, "The model") from error
        raise
    return found[0]


def _wanted_observations(data: Any, error: Exception) -> bool:
    """A model may take any object as its data, so only its failure shows that one was wrong."""
    if isinstance(data, Observations):
        return False
    if isinstance(error, AttributeError) and error.obj is data:
        name = error.name or ""
        return hasattr(Observations, name) or name in ("constants", "covariates")
    indexed = isinstance(error, TypeError) and re.search("subscriptable|string indices", str(error))
    return bool(indexed) and isinstance(data, str | os.PathLike)


def coordinates(trace: ModelTrace) -> dict[str, Any]:
    """The time axis and the labels of strata, by dimension."""
    coords: dict[str, Any] = {}
    for _, outcome, likelihood in trace.calls:
        coords |= strata_of(likelihood)
        for labelled in (*outcome.kept.values(), *outcome.curves.values()):
            coords |= labelled.strata
    if (data := trace.data) is not None:
        coords |= data.labels | {time_dim(data): data._index()}
    return {dim: list(axis) if isinstance(axis, tuple) else axis for dim, axis in coords.items()}


def compartments_of(likelihood: Any) -> Any:
    return getattr(getattr(likelihood, "process", None), "compartments", None)


def strata_of(likelihood: Any) -> Mapping[str, Any]:
    own = getattr(getattr(likelihood, "process", None), "_strata", {})
    return getattr(compartments_of(likelihood), "strata", own)


def time_dim(data: Observations) -> str:
    return "time" if data._first_day is None else "date"


def on_time_axis(data: Observations | None, trace: ModelTrace) -> bool:
    """Whether these data have the rows that label the result."""
    axis = trace.data
    return data is axis or (None not in (data, axis) and data._index().equals(axis._index()))  # type: ignore[union-attr]


def site_dims(site: Mapping[str, Any], trace: ModelTrace) -> tuple[str, ...]:
    """Axes named after the plates around a site, and after time where it spans the data."""
    name, shape, data = site["name"], jnp.shape(site["value"]), trace.data
    dims = [f"{name}_dim_{axis}" for axis in range(len(shape))]
    if series := trace.series.get(name):
        if on_time_axis(series.data, trace):
            return (time_dim(series.data), *series.data._dims(series.name))[: len(shape)]
    elif data is not None and shape[:1] == (len(data),) and not is_latent(site):
        dims[0] = time_dim(data)
    batch = len(site["fn"].batch_shape) if site["type"] == "sample" else len(shape)
    batch += len(site.get("kwargs", {}).get("sample_shape", ()))
    for plate in site.get("cond_indep_stack", ()):
        axis = batch + plate.dim
        if 0 <= axis < len(shape) and shape[axis] == plate.size:
            dims[axis] = plate.name
    return tuple(dims)


def labelled_site(name: str, labelled: Labelled, data: Observations | None) -> Site:
    """That of a kept state or a curve, which may be on the rows of `data`."""
    shape = labelled.values.shape
    dims = [f"{name}_dim_{axis}" for axis in range(len(shape))]
    if data is not None and shape[:1] == (len(data),):
        dims[0] = time_dim(data)
    if tuple(map(len, labelled.strata.values())) == shape[1:]:
        dims[1:] = labelled.strata
    return Site(shape, tuple(dims), labelled.values.dtype)


def axis_labels(coords: Mapping[str, Any], dim: str, size: int) -> Any:
    return coords[dim] if len(coords.get(dim, ())) == size and dim in coords else np.arange(size)


def element_names(sites: Mapping[str, Site], coords: Mapping[str, Any]) -> list[str]:
    """A name for each element of each site, such as "beta[young]", in the order of a record."""
    names = []
    for name, site in sites.items():
        axes = [axis_labels(coords, *axis) for axis in zip(site.dims, site.shape, strict=True)]
        for labels in itertools.product(*axes):
            names.append(f"{name}[{', '.join(map(str, labels))}]" if labels else name)
    return names


def _describe(trace: ModelTrace) -> Sites:
    sites = Sites({}, {}, {}, {}, {}, {}, {}, coordinates(trace), set(), set(), trace)
    for name, site in trace.sites.items():
        if site["type"] == "deterministic":
            if isinstance(site["value"], Mapping):
                raise ModelError(
                    f"The deterministic site `{name}` is a dict, and a result holds arrays. Give "
                    "each entry a site of its own."
                )
            value = jnp.asarray(site["value"])
            dims = site_dims(site | {"value": value}, trace)
            sites.deterministic[name] = Site(value.shape, dims, value.dtype)
        elif is_latent(site):
            support, shape = site["fn"].support, jnp.shape(site["value"])
            if support.is_discrete:
                raise ModelError(
                    f"The site `{name}` is discrete and not observed, and the samplers move only "
                    "continuous parameters. Sum it out, or give it a continuous prior."
                )
            sites.latent[name] = Site(shape, site_dims(site, trace))
            sites.unconstrained[name] = tuple(biject_to(support).inverse_shape(shape))
            if not is_proper(site["fn"]):
                sites.improper.add(name)
        elif site["type"] == "sample" and not is_factor(site):
            _describe_observed(site, sites)
    for given, outcome, likelihood in trace.calls:
        data = trace.data if on_time_axis(getattr(likelihood, "data", trace.data), trace) else None
        for name, kept in outcome.kept.items():
            sites.kept[name + given.suffix] = labelled_site(name + given.suffix, kept, data)
    if clash := {"chain", "draw", *sites.coords} & {*sites.latent, *sites.deterministic}:
        raise ModelError(f"A result has an axis called {listing(clash)}. Rename that site.")
    return sites


def _refuse_ranges(site: str, value: Any, data: Observations | None) -> None:
    """NumPyro would take the number that stands for a range as exact."""
    if data is None or is_traced((value, data)):
        return
    for name in data._ranges:
        if np.array_equal(value, data[name], equal_nan=True) and data._is_range(name).any():
            raise ModelError(
                f"The site `{site}` observes `{name}`, which has ranges such as `<5`, and "
                "`numpyro.sample` cannot score those. Observe it with `ej.observe`."
            )


def _refuse_late_reports(site: str, value: Any, trace: ModelTrace) -> None:
    """NumPyro would take the values so far as final."""
    data = trace.data
    if data is None or data._vintages is None or is_traced((value, data)):
        return
    for name in data.names:
        is_series = np.array_equal(value, data[name], equal_nan=True)
        if is_series and not was_corrected(name, trace.sites) and learnt_of(data, name):
            raise ModelError(
                f"The site `{site}` observes `{name}`, whose latest values will be revised, "
                "and `numpyro.sample` cannot allow for that. Observe it with `ej.observe`. "
                + AS_FINAL
            )


def _describe_observed(site: Mapping[str, Any], sites: Sites) -> None:
    name, distribution, value = site["name"], site["fn"], site["value"]
    if not is_traced(value):
        sites.values[name] = np.asarray(value)
    if (series := sites.trace.series.get(name)) is None:
        _refuse_ranges(name, value, sites.trace.data)
        _refuse_late_reports(name, value, sites.trace)
    elif series.joint:
        return
    shape = jnp.shape(value)[: jnp.ndim(value) - distribution.event_dim]
    shape = jnp.broadcast_shapes(shape, distribution.batch_shape)
    sites.real[name] = np.ones(shape, bool)
    if series and name in sites.values:
        missing = np.isnan(value).reshape(*shape, -1)
        if series.tested is not None:  # a survey of nobody is no observation
            missing |= (series.tested == 0).reshape(*shape, -1)
        sites.real[name] = ~missing.all(axis=-1)
        # A late report of which nothing is due has the term 0 as well.
        if missing[sites.real[name]].any() or series.of.complete is not None:
            sites.masked.add(name)
    # A mask is often computed by JAX, and so is not known yet.
    if any(isinstance(layer, MaskedDistribution) for layer in layers(distribution)):
        sites.masked.add(name)
    like_terms = {**site, "value": np.empty(shape)}
    sites.observed[name] = Site(shape, site_dims(like_terms, sites.trace))
