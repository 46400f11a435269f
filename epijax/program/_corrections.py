"""The series that a model corrects for late reports itself, which no likelihood corrects again."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from numpyro import handlers

from epijax.runtime._private import active_handlers


class Correction(NamedTuple):
    series: str | None  # None for all
    scopes: tuple[str, ...]  # it holds inside these
    left: Any = None  # what it leaves to the likelihood
    warning: str = ""


def note_correction(series: str | None, left: Any = None, warning: str = "") -> None:
    """It holds for the rest of this run of the model. Outside a model it does nothing."""
    for sites in _traces():
        _noted(sites).append(Correction(series, _scopes(), left, warning))


def correction_of(series: str) -> Correction | None:
    """The last that this run of the model has noted."""
    scopes = _scopes()
    for sites in _traces()[-1:]:
        for noted in reversed(_noted(sites)):
            if noted.series in (None, series) and noted.scopes == scopes[: len(noted.scopes)]:
                return noted
    return None


def was_corrected(series: str, sites: Mapping[str, Any]) -> bool:
    """Whether the run that left these sites noted any."""
    return any(noted.series in (None, series) for noted in _noted(sites))


def _traces() -> list[Any]:
    """Every sampler, ours or NumPyro's, keeps the sites of each run in a fresh `OrderedDict`."""
    return [each.trace for each in active_handlers() if isinstance(each, handlers.trace)]


def _noted(sites: Any) -> list[Correction]:
    return vars(sites).setdefault("epijax_corrections", [])


def _scopes() -> tuple[str, ...]:
    return tuple(each.prefix for each in active_handlers() if isinstance(each, handlers.scope))
