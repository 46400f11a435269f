"""What one run of a model says of late reports: which series it corrects itself, and its holidays.

No likelihood corrects such a series again, and every correction allows for those holidays.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpyro import handlers

from epijax.data._holidays import Calendar
from epijax.runtime._private import active_handlers

Scopes = tuple[str, ...]


class Correction(NamedTuple):
    series: str | None  # None for all
    scopes: Scopes  # it holds inside these
    left: Any = None  # what it leaves to the likelihood
    warning: str = ""


@dataclass
class _Notes:
    corrections: list[Correction] = field(default_factory=list)
    calendars: list[tuple[Scopes, Calendar]] = field(default_factory=list)
    lacked_calendar: bool = False  # when some shares were learnt
    shares: dict[Any, Any] = field(default_factory=dict)


def note_correction(series: str | None, left: Any = None, warning: str = "") -> None:
    """It holds for the rest of this run of the model. Outside a model it does nothing."""
    for sites in _traces():
        _notes(sites).corrections.append(Correction(series, _scopes(), left, warning))


def correction_of(series: str) -> Correction | None:
    """The last that this run of the model has noted."""
    for noted in reversed(_innermost().corrections):
        if noted.series in (None, series) and _is_inside(noted.scopes):
            return noted
    return None


def was_corrected(series: str, sites: Mapping[str, Any]) -> bool:
    """Whether the run that left these sites noted any."""
    return any(noted.series in (None, series) for noted in _notes(sites).corrections)


def note_calendar(calendar: Calendar) -> None:
    for sites in _traces():
        _notes(sites).calendars.append((_scopes(), calendar))


def noted_calendar() -> Calendar:
    """The last that this run of the model has noted."""
    notes = _innermost()
    found = [calendar for scopes, calendar in notes.calendars if _is_inside(scopes)]
    notes.lacked_calendar |= not found
    return found[-1] if found else ()


def missed_calendars(sites: Mapping[str, Any]) -> list[tuple[Scopes, Calendar]]:
    """Those of the run that left these sites, if it learnt any shares before it knew of them."""
    notes = _notes(sites)
    return notes.calendars if notes.lacked_calendar else []


def foretell_calendars(calendars: list[tuple[Scopes, Calendar]]) -> None:
    _innermost().calendars.extend(calendars)


def drawn_shares() -> dict[Any, Any]:
    """For keeping what this run of the model has drawn in this scope."""
    return _innermost().shares.setdefault(_scopes(), {})


def _traces() -> list[Any]:
    """Every sampler, ours or NumPyro's, keeps the sites of each run in a fresh `OrderedDict`."""
    return [each.trace for each in active_handlers() if isinstance(each, handlers.trace)]


def _notes(sites: Any) -> _Notes:
    return vars(sites).setdefault("epijax_late_reports", _Notes())


def _innermost() -> _Notes:
    traces = _traces()
    return _notes(traces[-1]) if traces else _Notes()


def _scopes() -> Scopes:
    return tuple(each.prefix for each in active_handlers() if isinstance(each, handlers.scope))


def _is_inside(scopes: Scopes) -> bool:
    return scopes == _scopes()[: len(scopes)]
