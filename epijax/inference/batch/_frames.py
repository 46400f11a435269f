"""One discovery of a model's sites for all data sets that differ only in their series' values."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from epijax.data._observations import Observations
from epijax.program._sites import Sites, discover
from epijax.program._value_checks import ValueChecks, postponed
from epijax.runtime._errors import EpijaxError, EpijaxWarning, silenced, warn

_MOST_KEPT = 256


class _Frame(NamedTuple):
    sites: Sites
    series: dict[str, str]  # the series that each observed site holds
    checks: ValueChecks
    warnings: list[str]


class Frames:
    """A discovery takes longer than a whole small fit."""

    def __init__(self, model: Callable[..., Any]) -> None:
        self._model, self._kept = model, dict[Hashable, _Frame]()

    def sites(self, data: Any) -> Sites:
        """With the errors and the warnings that a discovery on these data would give."""
        frame = self._kept.get(key := _key(data))
        if frame is None or not _passes(frame.checks, data):
            with silenced() as warnings, postponed() as checks:
                sites = discover(self._model, data, outline=True)
            for own, check in checks:
                check(own)
            for message in warnings:
                warn(message, EpijaxWarning)
            if key and not frame and len(self._kept) < _MOST_KEPT and not sites.trace.prepared:
                names = {id(data[name]): name for name in data.names}
                series = {site: names.get(id(x), "") for site, x in sites.values.items()}
                # The sites of a survey hold its numbers tested, which the next data do not share.
                alike = all(each.tested is None for each in sites.trace.series.values())
                if alike and all(series.values()) and all(own is data for own, _ in checks):
                    self._kept[key] = _Frame(sites, series, checks, warnings)
            return sites
        for message in frame.warnings:
            warn(message, EpijaxWarning)
        trace = replace(frame.sites.trace, request=replace(frame.sites.trace.request, data=data))
        values = {site: data[name] for site, name in frame.series.items()}
        return frame.sites._replace(values=values, trace=trace)

    def forget(self) -> None:
        """For a model that turns out to read the values as plain numbers."""
        self._kept.clear()


def _passes(checks: ValueChecks, data: Observations) -> bool:
    """A check can hold a limit from the first data set, so only a discovery may find fault."""
    try:
        with silenced() as warnings:
            for _, check in checks:
                check(data)
    except EpijaxError:
        return False
    return not warnings


def _key(data: Any) -> Hashable:
    """All but the values: the rows, the first date, constants, covariates and what is missing."""
    if not isinstance(data, Observations) or data._vintages is not None:
        return None
    blanks = data._with_series({name: np.isnan(data[name]) for name in data.names})
    leaves, structure = jax.tree.flatten(blanks)
    return structure, *((x.shape, x.dtype, x.tobytes()) for x in map(np.asarray, leaves))
