"""What each parameter stands for, so that it can be shown as a date, a weekday or a percentage.

A model does not declare this. It is found by comparing prior draws of each site with what the model
then hands to `steps`, `weekdays`, `seasonal`, an event or `t0`.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr

from epijax.analysis._draws import labelled
from epijax.analysis._prior_draws import COMPARED, DAYS, days_of, weekly_patterns
from epijax.dynamics.parameters._calendar import Seasonal
from epijax.dynamics.parameters._parameters import ByLabel
from epijax.dynamics.parameters._steps import Steps
from epijax.inference._names import naming
from epijax.output._report._html import estimate
from epijax.output._words import Titles, day, part_of_curve, span, with_plain_sites
from epijax.program._series import layers
from epijax.program._sites import Sites, compartments_of, on_time_axis
from epijax.program._trace import ModelTrace
from epijax.runtime._jaxprs import is_traced

_WEEKDAY = ("weekday", "weekdays")
_SHARE = re.compile(
    r"(?<![a-z])(share|fraction|proportion|prob|probability|reported|ascertainment|efficacy|"
    r"coverage|attack_rate|ifr|cfr|ihr)(?![a-z])",
    re.IGNORECASE,
)
_MOST_NAMED = 500  # elements of a site
_FARTHEST = 36_500  # days from the data that still make a date


class Roles(NamedTuple):
    """Arrays that a model uses in known ways."""

    times: list[Any]
    weekdays: list[Any]  # seven values each
    steps: list[tuple[Any, Any]]  # the levels, and the times of change


class Scale(NamedTuple):
    """How a site's numbers are said: as days after `origin`, as percentages, or as they are."""

    origin: pd.Timestamp | None = None
    share: bool = False

    @property
    def dated(self) -> bool:
        return self.origin is not None

    def date(self, time: float) -> pd.Timestamp:
        assert self.origin is not None
        return self.origin + pd.Timedelta(days=round(float(time)))

    def tick(self, value: float) -> str:
        if self.dated:
            return day(self.date(value), year=False, brief=True) if abs(value) < _FARTHEST else ""
        return f"{100 * value:.6g}%" if self.share else f"{value:,.6g}"


def roles(trace: ModelTrace) -> Roles:
    found = Roles([], weekly_patterns(trace), [])
    for likelihood in trace.likelihoods:
        if (parameters := likelihood.parameters) is None:
            continue
        on_axis, times = on_time_axis(likelihood.data, trace), list[Any]()
        for name, given in parameters.given.items():
            value = given.varying if isinstance(given, ByLabel) else given
            if isinstance(value, Steps | Seasonal):
                times.append(value.numbers)
            if isinstance(value, Steps) and value.levels.ndim == 1 and on_axis:
                found.steps.append((value.levels, parameters.values[name].breaks))
        flows = getattr(compartments_of(likelihood), "flows", {}).values()
        moments = [getattr(likelihood.process, "_t0", None), *(getattr(f, "at", 0) for f in flows)]
        times += [parameters.time(when, "A time") if callable(when) else when for when in moments]
        found.times.extend(filter(is_traced, jax.tree.leaves(times) if on_axis else ()))
    return found


class Meanings:
    """The names and scales of a posterior's sites. Without the model, only their names tell."""

    def __init__(
        self,
        posterior: xr.Dataset,
        title: Titles,
        sites: Sites | None = None,
        prior: Mapping[str, np.ndarray] | None = None,
        used: Roles | None = None,
    ) -> None:
        self._scales, self._labels = dict[str, Scale](), dict[str, str]()
        data = None if sites is None else sites.trace.data
        dates = None if data is None else data.dates
        clock = Scale(None if dates is None else dates[0].normalize())
        shares, axes = _with_priors_of_shares(sites), dict[Any, list[str]]()
        posterior = posterior.transpose("chain", "draw", ...)
        for key, values in posterior.items():
            name, dims = str(key), values.dims[2:]
            if (name in shares or _SHARE.search(name)) and 0 <= values.min() <= values.max() <= 1:
                self._scales[name] = Scale(share=True)
            # As in `models.renewal`, and in the order that `ej.weekdays` takes.
            by_name = sites is None and name in _WEEKDAY and len(dims) == 1
            if by_name and np.array_equal(posterior[dims[0]], range(7)):
                axes[dims[0]] = list(DAYS)
            if not used or not prior or name not in prior or len(dims) > 1:
                continue
            draws = prior[name][:COMPARED].reshape(COMPARED, -1)
            if _are_times(draws, used) and np.abs(values).max() < _FARTHEST:
                self._scales[name], count = clock, draws.shape[1]
                labels = [str(n + 1) * (count > 1) for n in range(count)]
            else:
                labels = days_of(draws, used.weekdays) or _periods(draws, used, clock)
            # Labels that the user gave stay.
            if dims and labels and np.array_equal(posterior[dims[0]], range(len(labels))):
                axes[dims[0]] = labels
        for key, values in posterior.items():
            own = [list(map(str, values[dim].values)) for dim in values.dims[2:]]
            said = [axes.get(dim, labels) for dim, labels in zip(values.dims[2:], own, strict=True)]
            for index, _ in zip(np.ndindex(values.shape[2:]), range(_MOST_NAMED), strict=False):
                old, new = ([x[i] for x, i in zip(xs, index, strict=True)] for xs in (own, said))
                bare = new == old == list(map(str, index)) and title(*old) == ", ".join(old)
                spoken = (
                    labelled(title(key), tuple(old)) if bare else title(key, *filter(None, new))
                )
                if part := part_of_curve(key):
                    number = f" {index[-1] + 1}" if index else ""
                    spoken = f"{title(part[0], *new[:-1])}, {part[1]}{number}"
                self._labels[labelled(str(key), tuple(old))] = spoken

    def label(self, name: str) -> str:
        """What to call an element that ArviZ calls `name`."""
        return self._labels.get(name) or with_plain_sites(name)

    def in_brackets(self, name: str) -> str:
        """As `label`, but "w[Monday]" for "w, Monday", whose comma would be lost in a list."""
        site, comma, labels = self.label(name).partition(", ")
        return f"{site}[{labels}]" if comma and name.endswith("]") else self.label(name)

    def scale(self, site: str) -> Scale:
        return self._scales.get(site, Scale())

    def estimate(self, site: str, draws: np.ndarray) -> str:
        """The median and the central 90%."""
        if (scale := self.scale(site)).dated:
            low, median, high = map(scale.date, np.quantile(draws, [0.05, 0.5, 0.95]))
            return f"{day(median)} ({span(low, high).removesuffix(f' {median.year}')})"
        return estimate(100 * draws, "%") if scale.share else estimate(draws)


def _with_priors_of_shares(sites: Sites | None) -> set[str]:
    if sites is None:
        return set()
    stored, kinds = naming(sites), dist.Beta | dist.Kumaraswamy
    priors = {name: layers(sites.trace.sites[name]["fn"])[-1] for name in sites.latent}
    return {
        stored(name)
        for name, prior in priors.items()
        if isinstance(prior, kinds) or prior.support is dist.constraints.simplex
    }


def _are_times(draws: np.ndarray, used: Roles) -> bool:
    """Whether each column is one of the times. A lag that is added to a date is not."""
    times = [column for x in used.times for column in x[:COMPARED].reshape(COMPARED, -1).T]
    return all(any(_same(own, time) for time in times) for own in draws.T)


def _periods(draws: np.ndarray, used: Roles, clock: Scale) -> list[str]:
    for levels, changes in used.steps:
        if changes.size and _same(draws, levels[:COMPARED]):
            names = [
                (day(clock.date(times[0])) if clock.dated else day(times[0]))
                if np.ptp(times) == 0
                else "the change" if changes.shape[1] == 1 else f"change {number}"
                for number, times in enumerate(changes.T, 1)
            ]  # fmt: skip
            return [
                f"before {names[0]}",
                *(f"after {name}" if "change" in name else f"from {name}" for name in names),
            ]
    return []


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.ptp(one) > 0 and np.allclose(one, other, atol=0)
