"""Draws as an ArviZ `DataTree`."""

import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

import epijax
from epijax.data._ranges import are_counts, bounds
from epijax.inference._as_fitted import VINTAGES_USED
from epijax.inference._names import Naming, naming
from epijax.inference._reweighted import reweighted_sites
from epijax.inference.storage._stored_data import data_attrs
from epijax.program._density import Density
from epijax.program._priors import log_priors
from epijax.program._sites import Site, Sites, axis_labels, site_dims, time_dim

if TYPE_CHECKING:
    import xarray as xr

SAMPLE_DIMS = ("chain", "draw")
FORMAT_VERSION = 2
PHASES = ("compile", "search", "warmup", "sampling")
# The attributes of every fit, each with what it is where nothing was recorded.
_BLANKS = {
    **dict.fromkeys(("problems", "cautions", "sampler", "sampler_description", "attempts"), ""),
    **dict.fromkeys(("seed", "device", "reweighted"), ""),
    **dict.fromkeys(("missing_values", "failed_evaluations"), np.nan),
    **dict.fromkeys((f"{phase}_time" for phase in PHASES), np.nan),
    "interrupted": 0,
}
_BLANK_STATISTICS = {"mode": 0, "evaluations": np.nan, "failures": np.nan}


def dataset(
    values: Mapping[str, np.ndarray],
    sites: Mapping[str, Site],
    coords: Mapping[str, Any],
    stored: Naming,
    leading: tuple[str, ...] = SAMPLE_DIMS,
) -> "xr.Dataset":
    """Arrays whose axes are `leading` and then those of their sites."""
    import xarray as xr

    variables, sizes = {}, dict[str, int]()
    for name, array in values.items():
        dims = [*leading, *sites[name].dims]
        variables[stored(name)] = [*map(stored, dims)], array
        sizes |= zip(dims, np.shape(array), strict=True)
    axes = {stored(dim): axis_labels(coords, dim, size) for dim, size in sizes.items()}
    # An array that is named after its own axis gives way to the labels.
    return xr.Dataset({name: x for name, x in variables.items() if name not in axes}, axes)


def with_scopes(group: "xr.Dataset", scoped: Mapping[str, str], stored: Naming) -> "xr.Dataset":
    """Each array once more, under the name that a `scope` gives it, such as "north.I" for "I_2"."""
    for name, alias in scoped.items():
        if not name.startswith((alias, "_")) and stored(alias) not in group:
            same = group[stored(name)].drop_attrs().assign_attrs(same_as=stored(name))
            group[stored(alias)] = same
    return group


def data_groups(sites: Sites, stored: Naming) -> dict[str, "xr.Dataset"]:
    """The groups observed_data and constant_data, and those on how the series were reported."""
    described, data = {}, sites.trace.data
    for name, values in sites.values.items():
        dims = list(sites.observed[name].dims if name in sites.observed else ())
        if name in sites.trace.series:
            dims = list(site_dims(sites.trace.sites[name], sites.trace))
        elif data is not None and name in data and values.shape == data[name].shape:
            dims = [time_dim(data), *data._dims(name)]
        elif name in sites.observed and values.shape[: len(dims)] != sites.observed[name].shape:
            dims = []
        described[name] = _site(name, values, dims)
    # JAX sorts the names in a dict. Plots and tables follow the order of the data.
    names = () if data is None else data.names
    ordered = {name: sites.values[name] for name in names if name in described}
    groups = {"observed_data": dataset(ordered | sites.values, described, sites.coords, stored, ())}
    groups |= _reporting_groups(sites, groups["observed_data"], stored)
    if data is not None:
        described = {name: _site(name, values, []) for name, values in data.constants.items()}
        described |= {n: _site(n, x, [time_dim(data)]) for n, x in data.covariates.items()}
        given = {name: np.asarray(x) for name, x in (data.constants | data.covariates).items()}
        groups["constant_data"] = dataset(given, described, sites.coords, stored, ())
    # The user can still change the arrays of the data.
    return {name: group.copy(deep=True) for name, group in groups.items()}


def _reporting_groups(
    sites: Sites, observed: "xr.Dataset", stored: Naming
) -> dict[str, "xr.Dataset"]:
    """`ranges` has each range's two ends, `tested` a survey's sizes, and `spans` rows' starts."""
    import xarray as xr

    ranges, tested, spans = xr.Dataset(), xr.Dataset(), xr.Dataset()
    for site, series in sites.trace.series.items():
        if (name := stored(site)) not in observed:
            continue
        data, like = series.data, observed[name]
        if series.name in data._ranges:
            values, ends = data._ranged(series.name)
            pairs = bounds(ends, are_counts(values, ends))
            coords = {**like.coords, "range_end": ["lower", "upper"]}
            ranges[name] = xr.DataArray(pairs, coords, (*like.dims, "range_end"))
        if series.tested is not None:
            tested[name] = like.copy(data=series.tested)
        if data._spans is not None:
            spans[name] = xr.DataArray(data._since().to_numpy(), [like[like.dims[0]]])
        if data._axis:
            observed[name].attrs["along"] = data._axis
    groups = {"ranges": ranges, "tested": tested, "spans": spans}
    return {name: group for name, group in groups.items() if group}


def build_result(
    density: Density, rows: Mapping[str, np.ndarray], attrs: Mapping[str, Any], cast: bool = True
) -> "xr.DataTree":
    """`rows` holds "record" and the sampler's statistics, each shaped (chain, draw, ...)."""
    sites, coords, stored = density.sites, density.sites.coords, naming(density.sites)
    values = density.unpack(rows["record"], cast)
    statistics = statistics_of(rows, attrs)
    priors = log_priors(density, rows["position"]) if "position" in rows else {}
    # A prior on vectors, such as a Dirichlet, has one term for each vector.
    terms = {n: Site(x.shape[2:], sites.latent[n].dims[: x.ndim - 2]) for n, x in priors.items()}
    scoped = {
        n + g.suffix: g.scope + n for g, outcome, _ in sites.trace.calls for n in outcome.kept
    }
    groups = {
        "posterior": dataset(
            values["latent"] | values["deterministic"],
            sites.latent | sites.deterministic,
            coords,
            stored,
        ),
        "sample_stats": dataset(statistics, dict.fromkeys(statistics, Site((), ())), {}, stored),
        "log_likelihood": _real_terms(values["observed"], sites, stored),
        "log_prior": dataset(priors, terms, coords, stored),
        "states": with_scopes(dataset(values["kept"], sites.kept, coords, stored), scoped, stored),
        **data_groups(sites, stored),
        **density.findings.groups,
    }
    groups["observed_data"].attrs |= data_attrs(density.data)
    skipped = [series.data._skipped(series.name) for series in sites.trace.series.values()]
    if getattr(density.data, "_vintages", None) is not None:
        attrs = {**attrs, VINTAGES_USED: 1}
    reweighted = "\n".join(map(stored, reweighted_sites(sites, values["observed"])))
    own = {"missing_values": sum(skipped), "reweighted": reweighted}
    return tree(groups, {**attrs, **density.findings.attrs, **own})


def tree(groups: Mapping[str, "xr.Dataset"], attrs: Mapping[str, Any]) -> "xr.DataTree":
    """The groups that hold something, under the attributes that every result has."""
    import xarray as xr

    result = xr.DataTree.from_dict({name: g for name, g in groups.items() if g or g.attrs})
    result.attrs = {"epijax_format": format_of(result), **attrs, **versions()}
    fill_blanks(result)
    if attrs.get("problems"):
        for group in result.children.values():
            group.attrs["problems"] = attrs["problems"]
    return result


def format_of(result: "xr.DataTree") -> int:
    """Format 2 adds ranges and spans, which a reader of format 1 would take for exact values."""
    return FORMAT_VERSION if result.children.keys() & {"ranges", "spans"} else 1


def fill_blanks(result: "xr.DataTree") -> None:
    """Give a fit all that every fit has. `converged` tells a fit from any other tree."""
    if "converged" not in result.attrs:
        return
    result.attrs |= {name: x for name, x in _BLANKS.items() if name not in result.attrs}
    statistics: Any = result.children.get("sample_stats", {})
    for name, blank in _BLANK_STATISTICS.items() if "lp" in statistics else ():
        if name not in statistics:
            statistics[name] = statistics["lp"].copy(data=np.full(statistics["lp"].shape, blank))


def seed_attribute(seed: int) -> np.uint64 | str:
    """As NetCDF can hold it."""
    return np.uint64(seed) if seed < 2**64 else str(seed)


@cache
def versions() -> dict[str, str]:
    libraries = ("jax", "numpyro", "diffrax", "arviz_stats")
    return {
        "epijax_version": epijax.__version__,
        "python_version": platform.python_version(),
        **{f"{library}_version": version(library) for library in libraries},
    }


def statistics_of(
    rows: Mapping[str, np.ndarray], attrs: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """The sampler's own, with those that ArviZ's schema adds for Hamiltonian samplers."""
    found = {name: x for name, x in rows.items() if name not in ("record", "position")}
    if "energy" in found and "evaluations" in found:
        # `evaluations` counts the iterations that thinning dropped too, so this is their mean.
        found["n_steps"] = -(-found["evaluations"] // attrs.get("thin", 1))
    return found


def _site(name: str, values: Any, first: list[str]) -> Site:
    rest = [f"{name}_dim_{axis}" for axis in range(len(first), np.ndim(values))]
    return Site(np.shape(values), (*first, *rest))


def _real_terms(terms: Mapping[str, np.ndarray], sites: Sites, stored: Naming) -> "xr.Dataset":
    """The pointwise log-likelihood without missing values, which would break `loo`."""
    group = dataset(terms, sites.observed, sites.coords, stored)
    for name, real in sites.real.items():
        key, dims = stored(name), [stored(dim) for dim in sites.observed[name].dims]
        if name in sites.masked:
            real = real & (terms[name] != 0).any(axis=(0, 1))
        if real.all():
            continue
        whole, group = group[key], group.drop_vars(key)
        if not real.any():
            continue
        labels = [whole[dim].values[at] for dim, at in zip(dims, np.nonzero(real), strict=True)]
        axis = f"{key}_{dims[0]}" if len(dims) == 1 else f"{key}_observation"
        group[key] = ((*SAMPLE_DIMS, axis), whole.values[:, :, real])
        named = {f"{key}_{dim}": (axis, x) for dim, x in zip(dims, labels, strict=True)}
        if not whole.get_index(dims[0]).is_unique:  # as with surveys on one date
            named[f"{key}_row"] = axis, np.nonzero(real)[0]
        group = group.assign_coords({axis: np.arange(real.sum())} | named)
    used = {dim for variable in group.data_vars.values() for dim in variable.dims}
    return group.drop_dims(unused) if (unused := set(group.dims) - used) else group
