"""The sites whose terms are no plain log density, which a ranking of models has to know."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.distributions import MaskedDistribution

from epijax.program._series import layers
from epijax.program._sites import Sites, is_factor
from epijax.runtime._jaxprs import is_traced


def reweighted_sites(sites: Sites, terms: Mapping[str, np.ndarray]) -> list[str]:
    """`terms` are those of the observed sites, each shaped (chain, draw, ...)."""
    return [
        name
        for name, site in sites.trace.sites.items()
        if site["type"] == "sample"
        and (is_factor(site) or _is_scaled(site) or _hides_a_mask(site, terms.get(name)))
    ]


def _is_scaled(site: Mapping[str, Any]) -> bool:
    scale = site["scale"]
    return scale is not None and (is_traced(scale) or bool(np.any(np.asarray(scale) != 1)))


def _hides_a_mask(site: Mapping[str, Any], terms: np.ndarray | None) -> bool:
    """A result leaves masked terms out, which shows only if some remain, the same in each draw."""
    if not any(isinstance(layer, MaskedDistribution) for layer in layers(site["fn"])):
        return False
    if terms is None or not terms.any():
        return True
    return bool(np.any((terms == 0) != (terms[:1, :1] == 0)))
