"""A prediction's draws as the groups of its `DataTree`."""

from typing import Any

import xarray as xr

from epijax.inference._frame import Frame
from epijax.inference._names import Naming, naming
from epijax.inference._own_time import course_groups, index_of
from epijax.inference._predicted import Entry
from epijax.inference._predictor import Found
from epijax.inference._reported import censor, uneven_windows
from epijax.inference._result import data_groups, dataset, with_scopes
from epijax.program._sites import Sites, time_dim


def groups_of(
    found: Found, axes: dict[str, Any], kind: str, frame: Frame, fitted: Sites
) -> dict[str, xr.Dataset]:
    """`axes` label the chains and draws, and `kind` is "prior" or "posterior"."""
    shape, entries = (len(axes["chain"]), len(axes["draw"])), found.entries
    parameters, predictions, fine = (
        {name: x.reshape(*shape, *x.shape[1:]) for name, x in part.items()} for part in found.values
    )
    coords = axes | found.coords
    named = naming(fitted, *({name: x.site for name, x in part.items()} for part in entries))
    on_rows = _group(predictions, entries.predictions, coords, named)
    if frame.has_extra_row:
        on_rows = on_rows.isel({time_dim(frame.data): slice(-1)})
    groups = {
        kind: _group(parameters, entries.parameters, coords, named),
        f"{kind}_predictive": censor(on_rows, fitted, named),
    }
    if found.own is not None and entries.course:
        index = index_of(found.own)
        course = _group(fine, entries.course, coords | {str(index.name): index}, named)
        for name in found.unresolved:
            course[named(name)].attrs["unresolved"] = 1
        groups |= course_groups(course, found.own, frame.asked)
    return groups | data_groups(fitted, named) | uneven_windows(frame.rows, fitted, on_rows, named)


def _group(
    values: dict[str, Any], entries: dict[str, Entry], coords: Any, named: Naming
) -> xr.Dataset:
    sites = {name: entry.site for name, entry in entries.items()}
    group = dataset({name: values[name] for name in entries}, sites, coords, named)
    for name, entry in entries.items():
        group[named(name)].attrs |= {"kind": entry.kind} if entry.kind else {}
        group[named(name)].attrs |= {key: named(other) for key, other in entry.attrs.items()}
    return with_scopes(group, {name: x.scoped for name, x in entries.items() if x.scoped}, named)
