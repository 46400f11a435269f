"""The modes of a result's draws: their shares, where they lie, and the draws of each."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from epijax.inference._result import SAMPLE_DIMS
from epijax.runtime._errors import EpijaxError, EpijaxWarning, listing

LEAST_SHARE = 0.01  # a lighter mode hardly moves a pooled 90% interval
_MOST_TOLD = 4


class PooledModesWarning(EpijaxWarning):
    """Figures describe several separate modes as one."""


class Element(NamedTuple):
    site: str
    name: str  # as in ArviZ's tables
    draws: np.ndarray  # shaped (chain, draw)


def modes_of(result: xr.DataTree) -> np.ndarray:
    """Shaped (chain, draw). A result that records none has one mode."""
    statistics = _beside_the_draws(result, "sample_stats")
    if statistics is not None and "mode" in statistics.data_vars:
        return statistics["mode"].transpose(*SAMPLE_DIMS).values.astype(int)
    return np.zeros([_draws_of(result).sizes[dim] for dim in SAMPLE_DIMS], int)


def _draws_of(result: xr.DataTree) -> xr.DataTree:
    groups = ("posterior", "posterior_predictive", "prior_predictive")
    return next(result.children[name] for name in groups if name in result.children)


def _beside_the_draws(result: xr.DataTree, name: str) -> xr.Dataset | None:
    """A group at the posterior's own draws, which a user may have cut. None if it lacks them."""
    if name not in result.children or not {*SAMPLE_DIMS} <= {*result[name].dims}:
        return None
    group, draws = result[name].to_dataset(), _draws_of(result)
    if all(np.array_equal(group[dim], draws[dim]) for dim in SAMPLE_DIMS):
        return group
    try:
        return group.sel({dim: draws[dim].values for dim in SAMPLE_DIMS})
    except (KeyError, IndexError):
        return None


def shares_of(modes: np.ndarray) -> dict[int, float]:
    numbers, counts = np.unique(modes, return_counts=True)
    return dict(zip(numbers.tolist(), (counts / modes.size).tolist(), strict=True))


def pooled_modes(result: xr.DataTree) -> dict[int, float]:
    """The shares of the modes that matter, if there are several."""
    return notable_shares(modes_of(result))


def notable_shares(modes: np.ndarray) -> dict[int, float]:
    """As `pooled_modes`, from each draw's mode."""
    shares = {n: share for n, share in shares_of(modes).items() if share >= LEAST_SHARE}
    return shares if len(shares) > 1 else {}


def separating(result: xr.DataTree, most: int) -> list[Element]:
    """The parameters with the most of their variance between the modes, from the greatest."""
    posterior, modes = result["posterior"].to_dataset(), modes_of(result)
    members = [modes == number for number in pooled_modes(result)]
    timed = [name for name, x in posterior.items() if {"date", "time"} & {*x.dims}]
    ranked = []
    for site, values in (posterior.drop_vars(timed) or posterior).items():
        values = values.transpose(*SAMPLE_DIMS, ...)
        between = _variance_between(values.values.reshape(*modes.shape, -1), members)
        for column in np.argsort(-between, kind="stable")[:most]:
            index = np.unravel_index(column, values.shape[2:])
            labels = [str(values[d].values[i]) for d, i in zip(values.dims[2:], index, strict=True)]
            name = f"{site}[{', '.join(labels)}]" if labels else str(site)
            draws = values.values[:, :, *index].astype(float)
            ranked.append((between[column], Element(str(site), name, draws)))
    return [element for _, element in sorted(ranked, key=lambda pair: -pair[0])[:most]]


def _variance_between(values: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """As a fraction for each column, with every mode weighed alike so that a light one counts."""
    with np.errstate(all="ignore"):
        between = np.var([values[own].mean(axis=0) for own in members], axis=0)
        within = np.mean([values[own].var(axis=0) for own in members], axis=0)
        # Rounded, so that a parameter comes before its multiples.
        return np.nan_to_num(between / (between + within)).round(9)


def pooling(result: xr.DataTree) -> str:
    """As in "2 separate modes: mode 0 has 60% of the draws, ...". Empty for one mode."""
    if not (shares := pooled_modes(result)):
        return ""
    modes, told = modes_of(result), list(shares)[:_MOST_TOLD]
    clauses = [f"mode {number} has {shares[number]:.0%}" for number in told]
    clauses[0] += " of the draws"
    for element in separating(result, 1) if "posterior" in result.children else ():
        places = _told_apart([np.median(element.draws[modes == number]) for number in told])
        clauses = [
            f"{clause}, with `{element.name}` near {place}"
            for clause, place in zip(clauses, places, strict=True)
        ]
    if len(shares) > len(told):
        clauses.append(f"the rest have {1 - sum(shares[number] for number in told):.0%}")
    return f"{len(shares)} separate modes of the posterior: {'; '.join(clauses)}"


def _told_apart(places: list[float]) -> list[str]:
    """With three digits, or as many as show the least gap between them."""
    with np.errstate(all="ignore"):
        needed = np.log10(np.max(np.abs(places)) / np.diff(np.sort(places)).min()) + 2
    digits = int(np.clip(needed, 3, 8)) if np.isfinite(needed) else 3
    return [f"{float(f'{place:.{digits}g}'):.10g}" for place in places]


def in_mode(result: xr.DataTree, mode: Any) -> xr.DataTree:
    """One mode's draws as one chain, since the chains hold unequal numbers of them."""
    modes = modes_of(result)
    if not isinstance(mode, Integral) or isinstance(mode, bool) or not np.any(modes == mode):
        raise EpijaxError(
            f"`mode` is {mode!r}, but the modes of this fit are {listing(shares_of(modes))}. "
            'Give one of those; `ej.summary(result, by="mode")` describes them.'
        )
    return with_draws(result, np.flatnonzero(modes == mode)[None])


def with_draws(result: xr.DataTree, chosen: np.ndarray) -> xr.DataTree:
    """New chains of the `chosen` draws, which are numbered through all chains in turn."""
    places = np.unravel_index(chosen, modes_of(result).shape)
    axes = ("_chain", "_draw")
    indexers = {dim: xr.Variable(axes, at) for dim, at in zip(SAMPLE_DIMS, places, strict=True)}
    numbers = {dim: np.arange(size) for dim, size in zip(SAMPLE_DIMS, chosen.shape, strict=True)}
    groups = {name: x.to_dataset() for name, x in result.children.items() if "draw" not in x.dims}
    for name in result.children:
        if (group := _beside_the_draws(result, name)) is not None:
            taken = group.drop_vars(SAMPLE_DIMS, errors="ignore").isel(indexers)
            renamed = taken.rename_dims(dict(zip(axes, SAMPLE_DIMS, strict=True)))
            groups[name] = renamed.assign_coords(numbers)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=result.attrs), **groups})
