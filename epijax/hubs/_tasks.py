"""What a hub's `tasks.json` allows for one target in one round, in any version of its schema."""

import bisect
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from epijax.runtime._errors import DataError, EpijaxError, listing, unknown_name

# The hubverse's standard task ids for the date of a forecast, and for the date that is forecast.
ORIGINS = ("reference_date", "origin_date", "forecast_date")
ENDS = ("target_end_date", "target_date")
_DERIVED = ("reference_date", "target", "horizon", "target_end_date")
# The output types whose values are in the target's own unit.
NUMBERS = ("quantile", "sample", "mean", "median")
_LABELS = ("date", "nominal", "ordinal", "binary", "compositional")


class HubTask:
    """One model task, for one of its targets. Ids go by our names until `columns` renames them."""

    def __init__(self, round_: Any, number: int, metadata: Any) -> None:
        task = round_["model_tasks"][number]
        self.number, self.due = number, dict(round_.get("submissions_due") or {})
        self._ids, self.types = dict(task["task_ids"]), dict(task["output_type"])
        self._allowed = {name: _listed(entry) for name, entry in self._ids.items()}
        self._texts = {name: {*map(str, values)} for name, values in self._allowed.items()}
        self.metadata, self.target = dict(metadata), str(metadata["target_id"])
        # Before schema 5, a key's value could be written as a list of one.
        keys = dict(metadata.get("target_keys") or {})
        self.keys = {name: x[0] if isinstance(x, list) else x for name, x in keys.items()}
        if not keys and len(self._allowed.get("target", [])) == 1:
            self.keys = {"target": self._allowed["target"][0]}
        self._round = round_["round_id"]
        self._from_variable = round_.get("round_id_from_variable", self._round in self._ids)
        dated = self._from_variable and all(map(_is_date, self._allowed[self._round]))
        their_names = {
            "reference_date": (self._round, *ORIGINS) if dated else ORIGINS,
            "target_end_date": ENDS,
            "horizon": ("horizon", *(name for name in self._ids if "horizon" in name)),
        }
        self._names = {
            ours: next((name for name in theirs if name in self._ids), ours)
            for ours, theirs in their_names.items()
        }
        self.samples = dict(self.types.get("sample", {}).get("output_type_id_params", {}))

    @property
    def names(self) -> list[str]:
        """The hub's own names of its task ids."""
        return list(self._ids)

    def column(self, name: str) -> str:
        """The hub's own name for one of ours."""
        return self._names.get(name, name)

    def allowed(self, name: str) -> list[Any]:
        return self._allowed.get(self.column(name), [])

    def required(self, name: str) -> list[Any]:
        return _listed(self._ids.get(self.column(name)), ["required"])

    def takes(self, name: str, value: Any) -> bool:
        return not self.allowed(name) or str(value) in self._texts[self.column(name)]

    def rounds_on(self, reference: str) -> list[str]:
        """The ids of the rounds that take forecasts from this date."""
        if not self.takes("reference_date", reference):
            return []
        if not self._from_variable:
            undated = not self.allowed("reference_date")
            return (
                []
                if undated and _is_date(self._round) and self._round != reference
                else [self._round]
            )
        dated = self._names["reference_date"] == self._round
        return [reference] if dated else list(map(str, self.allowed(self._round)))

    def columns(self, ids: dict[str, Any], round_id: str) -> dict[str, Any]:
        """The ids under the hub's names. One that the task leaves null is missing."""
        ids = {self.column(name): value for name, value in ids.items()} | self.keys
        columns = {name: ids.get(name) if self._allowed[name] else None for name in self._ids}
        return columns | ({self._round: round_id} if self._from_variable else {})

    def fixed(self) -> set[str]:
        """The task ids that follow from the target and the dates."""
        return {*_DERIVED, *self._names.values(), *self.keys, self._round}

    def free(self) -> list[str]:
        """The task ids that tell a target's series apart, such as a location and an age group."""
        return [name for name in self._ids if self._allowed[name] and name not in self.fixed()]

    def output_ids(self, kind: str, parts: Iterable[str] = ("required", "optional")) -> list[Any]:
        entry = self.types.get(kind, {})
        entry = entry.get("output_type_id", entry.get("type_id")) or {}
        return [value for part in parts for value in entry.get(part) or []]

    def requires(self, kind: str) -> bool:
        # Schema 4 has `is_required`. Before, a type is required if it has required ids.
        rules = self.types[kind] | (self.samples if kind == "sample" else {})
        return bool(rules.get("is_required", self.output_ids(kind, ["required"])))

    def limits(self, kind: str) -> tuple[float, float, bool]:
        """The lowest and highest value of an output type, and whether it must be whole."""
        rules = self.types[kind].get("value", {})
        low, high = rules.get("minimum", -np.inf), rules.get("maximum", np.inf)
        return low, high, rules.get("type") == "integer"


class HubTarget:
    """The model tasks that hold a target in a round. A hub may split it among several."""

    def __init__(
        self, offered: list[HubTask], target: str, reference: str, round_id: str | None
    ) -> None:
        tasks = _of_target(offered, target)
        self.reference, self.round_id = reference, round_on(tasks, reference, round_id)
        self.round = [task for task in offered if self.round_id in task.rounds_on(reference)]
        self.tasks = [task for task in tasks if task in self.round]
        self.names = list(dict.fromkeys(name for task in self.round for name in task.names))
        self.id, self.metadata = self.tasks[0].target, self.tasks[0].metadata

    @property
    def is_dated(self) -> bool:
        """Whether it is forecast for each of several dates, as a season's peak is not."""
        return bool(allowed_in(self.tasks, "horizon") or allowed_in(self.tasks, "target_end_date"))

    @property
    def is_number(self) -> bool:
        kinds = {kind for task in self.tasks for kind in task.types}
        return bool(kinds & {*NUMBERS, "cdf"}) and self.metadata.get("target_type") not in _LABELS

    @property
    def categories(self) -> list[str]:
        return list(dict.fromkeys(str(x) for task in self.tasks for x in task.output_ids("pmf")))

    @property
    def free(self) -> list[str]:
        return list(dict.fromkeys(name for task in self.tasks for name in task.free()))

    def check_period(self, period: str) -> None:
        for task in self.tasks:
            if (unit := task.metadata.get("time_unit") or period) != period:
                raise EpijaxError(
                    f"`{task.target}` is counted by the {unit}, but the series by the {period}. "
                    "Fit data of that period: weekly=True adds days up to weeks."
                )

    def place(self, given: dict[str, Any]) -> tuple[dict[str, Any], list[HubTask]]:
        """A location's or stratum's ids, with any that leave no choice, and its tasks."""
        for name in (name for name in given if name not in (*self.names, *_DERIVED)):
            raise unknown_name("The hub has no column", name, "hub's task ids", self.names)
        ids, tasks = dict(given), self.tasks
        free = [name for name in self.names if not any(name in task.fixed() for task in tasks)]
        for name in sorted(free, key=lambda name: name not in given):
            allowed = allowed_in(tasks, name)
            if name in given and allowed:
                tasks = taking([task for task in tasks if task.allowed(name)], name, given[name])
            elif len(allowed) == 1:
                ids[name] = allowed[0]
            elif not (tasks := [task for task in tasks if not task.allowed(name)]):
                how = "`location`" if name == "location" else f'task_ids={{"{name}": ...}}'
                raise EpijaxError(f"The hub needs {how}: one of {listing(allowed, 8)}.")
        return ids, tasks


def allowed_in(tasks: list[HubTask], name: str) -> list[Any]:
    return list(dict.fromkeys(value for task in tasks for value in task.allowed(name)))


def horizons_in(tasks: list[HubTask]) -> list[int]:
    horizons = allowed_in(tasks, "horizon")
    if strange := [x for x in horizons if not re.fullmatch(r"-?\d{1,4}(\.0)?", str(x))]:
        raise DataError(f"The hub's horizon `{strange[0]}` is no number of reporting periods.")
    return [int(float(horizon)) for horizon in horizons]


def taking(tasks: list[HubTask], name: str, value: Any) -> list[HubTask]:
    if found := [task for task in tasks if task.takes(name, value)]:
        return found
    allowed = listing(allowed_in(tasks, name), 8)
    raise EpijaxError(f"The hub does not take `{value}` as `{name}`; it takes {allowed}.")


def read_tasks(path: str | os.PathLike[str]) -> list[HubTask]:
    try:
        rounds = json.loads(Path(path).expanduser().read_bytes())["rounds"]
        return [
            HubTask(each, number, metadata)
            for each in rounds
            for number, task in enumerate(each["model_tasks"])
            for metadata in task["target_metadata"]
        ]
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise DataError(f"{path} is not a hub's tasks.json: {error!r}.") from None


def round_on(tasks: list[HubTask], reference: str, round_id: str | None) -> str:
    """The id of the round that takes these tasks' forecasts from a date."""
    rounds = dict.fromkeys(each for task in tasks for each in task.rounds_on(reference))
    if not rounds:
        dates = sorted(filter(_is_date, allowed_in(tasks, "reference_date")))
        after = bisect.bisect(dates, reference)
        nearest = dates[max(after - 1, 0) : after + 1]
        raise EpijaxError(
            f"The hub has no round on {reference} for "
            f"{listing(dict.fromkeys(task.target for task in tasks), 3)}. Give the round's own "
            "date as `reference_date`"
            + (f": the nearest are {listing(nearest)}." if dates else ".")
        )
    if round_id is None and len(rounds) > 1:
        raise EpijaxError(f"Choose the `round_id`: the hub has {listing(rounds)} for this date.")
    if round_id is not None and round_id not in rounds:
        raise unknown_name(f"On {reference} the hub has no round", round_id, "rounds", rounds)
    chosen = str(round_id or next(iter(rounds)))
    if not re.fullmatch(r"[\w-]+", chosen, re.ASCII):
        raise DataError(f"The hub's round `{chosen}` has a name that no file can bear.")
    return chosen


def _of_target(offered: list[HubTask], target: str) -> list[HubTask]:
    found = [task for task in offered if task.target == target]
    found = found or [task for task in offered if target in task.keys.values()]
    if not found:
        valid = dict.fromkeys(task.target for task in offered)
        raise unknown_name("The hub has no target", target, "targets", valid)
    if len({frozenset(task.keys.items()) for task in found if task.target != target}) > 1:
        meant = dict.fromkeys(task.target for task in found)
        raise EpijaxError(f"`{target}` may mean {listing(meant)}. Give one of those as `target`.")
    return found


def _listed(entry: Any, parts: Iterable[str] = ("required", "optional")) -> list[Any]:
    values = [value for part in parts for value in (entry or {}).get(part) or []]
    # Older hubs write a null id as ["NA"]. Among other values, that is Namibia.
    return [] if values == ["NA"] else [value for value in values if value is not None]


def _is_date(text: Any) -> bool:
    return bool(re.fullmatch(r"\d{4}-\d\d-\d\d", str(text)))
