"""The data of a fit as JSON, from which they come back exactly.

ArviZ's groups cannot do that: they lack the reporting periods and any series that the model did
not observe, they round times to seconds, and they change names that hold a slash.
"""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from epijax.data._observations import Observations
from epijax.data._schedule import Schedule
from epijax.data._vintages import Vintages
from epijax.runtime._errors import DataError

if TYPE_CHECKING:
    import xarray as xr

ATTRIBUTE = "epijax_data"  # of the group observed_data


def data_attrs(data: Any) -> dict[str, str]:
    """What to keep of a model's argument. Only `Observations` and None can be kept."""
    if not isinstance(data, Observations):
        return {ATTRIBUTE: "null"} if data is None else {}
    fields: dict[str, Any] = {
        "times": data._times,
        "first_day": data._first_day,
        "labels": data._labels,
        "schedules": [[name, each._asdict()] for name, each in data._schedules.items()],
        "series": _packed(data._series),
        "constants": _packed(data.constants),
        "covariates": _packed(data.covariates),
    }
    if data._ranges:
        fields |= {"ranges": _packed(data._ranges), "terms": list(data._terms.items())}
    if data._spans is not None or data._axis:
        fields |= {"spans": data._spans, "axis": data._axis}
    if data._unit:
        fields["unit"] = data._unit
    if (vintages := data._vintages) is not None:  # a model may learn from them
        parts = {"times": vintages.times, "as_of": vintages.as_of}, vintages.series
        fields["vintages"] = list(map(_packed, (*parts, vintages.covariates, vintages.periods)))
        fields["vintages"] += [_packed(vintages.ranges)] * bool(vintages.ranges)
    return {ATTRIBUTE: json.dumps(fields, default=_plain, separators=(",", ":"))}


def fitted_data(result: "xr.DataTree") -> Observations | None:
    """The data that `fit` was given."""
    attrs = result["observed_data"].attrs if "observed_data" in result.children else {}
    if ATTRIBUTE not in attrs:
        raise DataError("The result keeps only data that are `Observations`. Give `data` too.")
    if (fields := json.loads(attrs[ATTRIBUTE])) is None:
        return None
    schedules = tuple(
        (name, Schedule(**{key: _frozen(value) for key, value in each.items()}))
        for name, each in fields["schedules"]
    )
    series, first_day = _unpacked(fields["series"]), fields["first_day"]
    leaves = (
        [series[name] for name, _ in schedules],
        None if first_day is None else np.int64(first_day),
        _unpacked(fields["constants"]),
        _unpacked(fields["covariates"]),
        _unpacked(fields.get("ranges", [])),
    )
    vintages = _vintages(*map(_unpacked, fields["vintages"])) if "vintages" in fields else None
    rows = _frozen(fields["times"]), _frozen(fields.get("spans")), fields.get("axis", "")
    terms = _frozen(fields.get("terms", []))
    structure = *rows, fields.get("unit"), schedules, terms, _frozen(fields["labels"]), vintages
    return Observations.tree_unflatten(structure, leaves)


def _vintages(axes: Any, series: Any, covariates: Any, periods: Any, ranges: Any = ()) -> Vintages:
    periods = {name: period if period.ndim else period.item() for name, period in periods.items()}
    return Vintages(axes["times"], axes["as_of"], series, covariates, periods, dict(ranges))


def _packed(arrays: dict[str, Any]) -> list[Any]:
    return [
        [name, array.dtype.str, array.shape, array.ravel().tolist()]
        for name, array in zip(arrays, map(np.asarray, arrays.values()), strict=True)
    ]


def _unpacked(entries: list[Any]) -> dict[str, np.ndarray]:
    return {name: np.array(flat, dtype).reshape(shape) for name, dtype, shape, flat in entries}


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.number | np.bool_) else str(value)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
