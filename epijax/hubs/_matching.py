"""Which of a hub's targets a signal reports, and which others follow from it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epijax.hubs._rows import Question
from epijax.hubs._signals import Signal
from epijax.hubs._targets import CHANGES, season_of
from epijax.hubs._tasks import HubTarget
from epijax.runtime._errors import DataError, EpijaxError, listing

# Words of a target's name that say how it is derived, and not what is counted.
_DERIVING = {
    *("wk", "week", "weekly", "day", "daily", "inc", "incident", "incidence", "season", "of"),
    *("rate", "change", "trend", "peak", "size", "height", "intensity", "time", "timing", "date"),
}
_RATE = re.compile(r"per 100[, ]?000|per 100k", re.IGNORECASE)
_COUNT = re.compile(r"counts?|number\b.*", re.IGNORECASE)
# A tasks.json does not hold cut-offs. These are FluSight's, by the date from which they applied.
_FLUSIGHT = "wk flu hosp rate change"
_FLUSIGHT_CHANGES: dict[str, Any] = {
    "2023-08-01": {0: (1, 2), 1: (1, 3), 2: (2, 4), 3: (2.5, 5)},
    "2024-08-01": {0: (0.3, 1.7), 1: (0.5, 3), 2: (0.7, 4), 3: (1, 5)},
}


def is_series(target: HubTarget) -> bool:
    return target.is_dated and target.is_number


def is_running_total(name: str) -> bool:
    return bool(_words(name) & {"cum", "cumulative"})


def keyed(keys: dict[str, str], targets: list[HubTarget]) -> list[HubTarget]:
    """The targets whose rows these labels can select."""
    return [
        target
        for target in targets
        if all(x in (str(target.tasks[0].keys.get(name)), target.id) for name, x in keys.items())
    ]


def target_of(signal: Signal, candidates: list[HubTarget], alone: bool) -> HubTarget | None:
    """The target that a signal reports. `alone` if its rows have no other column of values."""
    named = [target for target in candidates if signal.column == target.id]
    if not alone:
        named = named or [t for t in candidates if _words(signal.column) <= _words(t.id)]
        return named[0] if len(named) == 1 else None
    if len(candidates := named or candidates) < 2:
        return next(iter(candidates), None)
    worded = [target for target in candidates if _words(signal.column) <= _words(target.id)]
    alike = [target for target in worded or candidates if _is_count(target) == signal.is_whole]
    if len(found := worded if len(worded) == 1 else alike) != 1:
        raise DataError(
            f"The data do not say whether `{signal.column}` is "
            f"{listing(target.id for target in candidates).replace('` and `', '` or `')}. Name "
            "it in `targets`."
        )
    return found[0]


def source_of(target: HubTarget, targets: list[HubTarget]) -> HubTarget | None:
    """The series from which a target without data of its own could follow."""
    if not (_is_peak(target) or _is_change(target) or _is_rate(target)):
        return None
    sources = [each for each in targets if is_series(each) and not is_running_total(each.id)]
    sources = [each for each in sources if each is not target]
    if not _is_peak(target):
        sources = [each for each in sources if _is_count(each)]
    subject = _words(target.id) - _DERIVING
    found = [each for each in sources if subject == _words(each.id) - _DERIVING]
    found = found or [each for each in sources if subject <= _words(each.id)]
    if len(found) > 1:  # as with a count and its rate
        found = [each for each in found if _is_count(each) == _is_count(target)]
    # In a hub with one series, a peak or a change can be of nothing else.
    only = sum(map(is_series, targets)) == 1 and not _is_rate(target)
    found = found or sources * only
    return found[0] if len(found) == 1 else None


def question_of(
    target: HubTarget,
    source: HubTarget,
    changes: Mapping[int, Sequence[float]] | None,
    season: Sequence[Any] | None,
) -> Question:
    """How a target follows from its source. The error says what it lacks."""
    if target is source:
        return Question()
    if _is_rate(target):
        return Question(as_rate=True)
    if _is_change(target):
        usual = [cuts for start, cuts in _FLUSIGHT_CHANGES.items() if start <= target.reference]
        if not changes and not (target.id == _FLUSIGHT and usual):
            raise EpijaxError("Give its cut-offs as `changes`.")
        return Question(changes=changes or usual[-1])
    first, last = season_of(season, target)
    year, week = np.timedelta64(364, "D"), np.timedelta64(7, "D")
    if not last - year < np.datetime64(target.reference) <= last + week:
        raise EpijaxError(
            f"The season from {first} to {last} is not this round's. Give the `season`."
        )
    return Question(peak="size" if target.is_number else "date", season=np.array([first, last]))


def _is_count(target: HubTarget) -> bool:
    units, kind = (str(target.metadata.get(name, "")) for name in ("target_units", "target_type"))
    return bool(_COUNT.fullmatch(units) or kind == "discrete") and not _RATE.search(units)


def _is_rate(target: HubTarget) -> bool:
    return is_series(target) and bool(_RATE.search(str(target.metadata.get("target_units"))))


def _is_change(target: HubTarget) -> bool:
    return target.is_dated and {*target.categories} == {*CHANGES}


def _is_peak(target: HubTarget) -> bool:
    by_date = target.metadata.get("target_type") == "date" and bool(target.categories)
    return "peak" in _words(target.id) and not target.is_dated and (target.is_number or by_date)


def _words(name: str) -> set[str]:
    return set(re.split(r"[\W_]+", name.strip().lower()))
