"""A checkpoint opened as a result, without its model."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epijax.inference._result import (
    PHASES,
    SAMPLE_DIMS,
    build_result,
    seed_attribute,
    statistics_of,
    tree,
)
from epijax.inference.storage import _netcdf
from epijax.inference.storage._checkpoint_format import group, read, rebuilt
from epijax.methods._chains import with_counts
from epijax.methods._fit_state import Approximation
from epijax.methods.checks._modes import visits
from epijax.program._density import Density
from epijax.runtime._errors import DataError

_TYPE = "epijax_type"


def layout_of(density: Density) -> bytes:
    """A result of one draw, whose values are their own places in a record, counted from 1."""
    rows = {"record": np.arange(1.0, density.record_size + 1)[None, None]}
    layout, typed = (build_result(density, rows, {}, cast) for cast in (False, True))
    for name, own in layout.children.items():
        for key, variable in own.data_vars.items():
            variable.attrs[_TYPE] = typed[name][str(key)].dtype.str
    return _netcdf.encode(layout)


def fit_so_far(path: Path) -> xr.DataTree:
    """Its draws have not been checked, and there is no log prior."""
    header, arrays = read(path)
    if not (rows := with_counts(group(arrays, "rows/"))):
        raise DataError(f"The checkpoint {path} is still in warm-up, so it holds no draws yet.")
    if stored := group(arrays, "approximation/"):
        rows["mode"] = visits(rebuilt(Approximation, stored), rows["position"]).labels
    layout = (
        _netcdf.read(arrays["layout"].tobytes()) if "layout" in arrays else _bare_layout(header)
    )
    chains, draws = rows["record"].shape[:2]
    samples = {"chain": np.arange(chains), "draw": np.arange(draws)}
    groups = {
        name: _gathered(own.to_dataset(), rows["record"], samples)
        for name, own in layout.children.items()
    }
    statistics = {name: (SAMPLE_DIMS, x) for name, x in statistics_of(rows, header).items()}
    problem = (
        f"These are the {draws} draws of each chain in a checkpoint, and have not been checked. "
        "Run the fit again with that checkpoint to finish it."
    )
    attrs = {str(name): value for name, value in layout.attrs.items()}
    attrs |= {name: header[name] for name in ("sampler", "warmup", "thin")}
    attrs |= {"checkpoint_id": header["fit"], "converged": 0, "interrupted": 1, "problems": problem}
    attrs |= {
        "sampler_description": f"{header['sampler']}, as far as a checkpoint holds it",
        "attempts": "\n".join([*header["attempts"], *filter(None, [header["attempt"]])]),
        "seed": seed_attribute(header["identity"]["settings"]["seed"]),
        "failed_evaluations": header["warmup_failures"] + int(np.sum(rows.get("failures", 0))),
        **{f"{phase}_time": header["seconds"].get(phase, 0.0) for phase in PHASES},
    }
    result = tree(groups | {"sample_stats": xr.Dataset(statistics, samples)}, attrs)
    result.attrs |= header["identity"]["versions"]
    return result


def _gathered(layout: xr.Dataset, records: np.ndarray, samples: dict[str, Any]) -> xr.Dataset:
    types = {name: variable.attrs.pop(_TYPE, float) for name, variable in layout.data_vars.items()}
    if "draw" not in layout.dims:
        return layout
    variables = {
        name: (x.dims, records[..., x.values[0, 0].astype(int) - 1].astype(types[name]), x.attrs)
        for name, x in layout.data_vars.items()
    }
    return xr.Dataset(variables, dict(layout.coords) | samples, layout.attrs)


def _bare_layout(header: dict[str, Any]) -> xr.DataTree:
    """Format 1 knew the names and shapes of the sites, and no labels."""
    sites, variables, first = header["identity"]["sites"], {}, 1
    for name, shape in header["record"][: len(sites["parameters"] + sites["deterministic sites"])]:
        places = np.arange(first, first := first + int(np.prod(shape))).reshape(1, 1, *shape)
        dims = (f"{name}_dim_{axis}" for axis in range(len(shape)))
        variables[name.replace("/", ".")] = (*SAMPLE_DIMS, *dims), places
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})
