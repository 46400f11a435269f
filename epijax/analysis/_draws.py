"""Reading what `predict` returned."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from epijax.data._ranges import UNCENSORED
from epijax.runtime._errors import ConvergenceWarning, EpijaxError, unknown_name, warn


def predicted(prediction: Any, caller: str) -> xr.Dataset:
    """The predictive group, with chain and draw as one first axis, `sample`."""
    children = getattr(prediction, "children", {})
    for group in ("posterior_predictive", "prior_predictive"):
        if group in children:
            return by_sample(prediction[group].to_dataset())
    raise EpijaxError(f"`{caller}` takes what `ej.predict(model, data, result)` returns.")


def by_sample(draws: xr.Dataset) -> xr.Dataset:
    stacked = draws.stack(sample=("chain", "draw"), create_index=False)
    return stacked.drop_vars(["chain", "draw"], errors="ignore").transpose("sample", ...)


def times_of(values: xr.DataArray) -> np.ndarray:
    """The times or dates of a curve."""
    return values[values.dims[1]].values


def total(values: xr.DataArray) -> np.ndarray:
    """A curve's draws, added up over its strata."""
    return values.values.reshape(*values.shape[:2], -1).sum(axis=2)


def of_all(values: xr.DataArray) -> np.ndarray:
    """The draws of a figure that has no time axis, added up over its strata."""
    return values.values.reshape(len(values), -1).sum(axis=1)


def curve(draws: xr.Dataset, name: str) -> xr.DataArray:
    """Draws shaped (sample, time, *strata)."""
    timed = [key for key, values in draws.items() if {"time", "date"} & {*values.dims}]
    if name not in timed:
        raise unknown_name("The prediction has no curve", name, "curves", timed)
    name += UNCENSORED * (name + UNCENSORED in draws)
    return draws[name].transpose("sample", "date" if "date" in draws[name].dims else "time", ...)


def cells(values: xr.DataArray, first: int) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    """The labels and values of each stratum, whose axes are those from `first` on."""
    axes = [values[dim].values for dim in values.dims[first:]]
    for index in np.ndindex(values.shape[first:]):
        labels = tuple(str(axis[i]) for axis, i in zip(axes, index, strict=True))
        yield labels, values.values[..., *index]


def labelled(name: str, labels: tuple[str, ...]) -> str:
    return f"{name}[{', '.join(labels)}]" if labels else name


def interval(values: np.ndarray, prob: float) -> np.ndarray:
    """The median and the ends of a central interval, along the first axis. NaN is skipped."""
    if not 0 < prob < 1:
        raise EpijaxError(f"`prob` must be between 0 and 1, such as 0.9, not {prob}.")
    empty = np.isnan(values).all(axis=0)
    levels = [0.5, (1 - prob) / 2, (1 + prob) / 2]
    return np.where(empty, np.nan, np.nanquantile(np.where(empty, 0.0, values), levels, axis=0))


def fitted_rows(prediction: xr.DataTree, times: np.ndarray) -> int:
    """How many of these times are no later than the data's last."""
    children: Any = prediction.children
    observed = children["observed_data"].coords if "observed_data" in children else {}
    axis = observed.get("date", observed.get("time"))
    return len(times) if axis is None else int(np.sum(times <= axis.values.max()))


def pass_on_problems(prediction: xr.DataTree) -> None:
    if problems := prediction.attrs.get("problems"):
        warn(f"These figures rest on a fit that failed its checks. {problems}", ConvergenceWarning)


def moment(time: Any) -> str:
    """A value of a time axis, for messages."""
    if isinstance(time, np.datetime64):
        return str(time.astype("datetime64[s]")).removesuffix("T00:00:00")
    return f"time {time:g}"


def is_walk(site: object) -> bool:
    """Whether `random_walk` made this site."""
    return re.search(r"_walk(_\d+)?$", str(site)) is not None
