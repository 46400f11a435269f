"""What a fit depends on, in a form that another process can compare: data, model and settings."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from epijax.data._observations import Observations
from epijax.inference._density import PRIOR_DRAWS, Density
from epijax.inference._foreign import bound_model
from epijax.inference._options import Options
from epijax.inference._seeds import Seeds

_PROBES = 32


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(_plain(value), sort_keys=True).encode()).hexdigest()[:32]


def data_parts(data: Any) -> dict[str, str]:
    """A digest of each part of the data, under the name that a message gives it."""
    if not isinstance(data, Observations):
        leaves = jax.tree.leaves_with_path(data)
        return {f"`data{jax.tree_util.keystr(path)}`": digest(leaf) for path, leaf in leaves}
    parts = {"the times": (data._times, data._first_day), "the labels": data._labels}
    for name in data.names:
        parts[f"the series `{name}`"] = data[name], data._schedules[name]
    parts |= {f"the constant `{name}`": x for name, x in data.constants.items()}
    parts |= {f"the covariate `{name}`": x for name, x in data.covariates.items()}
    return {name: digest(part) for name, part in parts.items()}


def settings(density: Density, options: Options) -> dict[str, Any]:
    """The options that decide the draws, though not how many there are."""
    sampler = options.sampler
    if callable(sampler):
        kernel = sampler(bound_model(density))
        sampler = f"{type(kernel).__name__} with the settings {digest(vars(kernel))[:8]}"
    return {
        "sampler": sampler,
        "chains": int(options.chains),
        "warmup": _plain(options.warmup),
        "thin": int(options.thin),
        "start": None if options.start is None else f"the values {digest(options.start)[:8]}",
        "seed": Seeds(options.seed).value,
    }


def model_trace(density: Density) -> str:
    """Equal for equal models under the same libraries. It misses what `is_opaque` tells of."""
    sites = density.sites
    named = [list(kind.items()) for kind in (sites.latent, sites.deterministic, sites.observed)]
    labels = {dim: [str(label) for label in axis] for dim, axis in sites.coords.items()}
    return digest([density.terms.lasting_fingerprint, named, labels])


def is_opaque(density: Density) -> bool:
    """Whether part of the model is in a callback, or in simulations made before sampling."""
    return bool(density.prepared) or density.terms.has_callbacks


def probes(density: Density) -> np.ndarray:
    """Positions at which two models can be compared by their values."""
    drawn = density.prior_sampler()(Seeds(0).keys("probes", PRIOR_DRAWS), density.arguments)
    return np.vstack([*density.findings.positions, drawn])[:_PROBES]


def heights(density: Density, positions: np.ndarray) -> np.ndarray:
    return density.evaluate(positions).log_density


def _plain(value: Any) -> Any:
    """As JSON can hold it. Of a function or an unknown object, only the name is kept."""
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.to_csv()
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            return array.astype(str).tolist()
        if not array.ndim:
            return array.item()
        # NaN has many bit patterns.
        numbers = np.where(array == array, array, np.nan).astype("<f8")
        return [array.shape, hashlib.sha256(numbers.tobytes()).hexdigest()]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _plain(vars(value))
    return getattr(value, "__qualname__", type(value).__qualname__)
