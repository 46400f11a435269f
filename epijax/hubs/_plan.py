"""What can be submitted for a target: its locations, horizons and dates, before any fit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.hubs._calendar import Calendar
from epijax.hubs._outputs import Outputs
from epijax.hubs._paths import Paths
from epijax.hubs._rows import Place, Question, Record, records_of
from epijax.hubs._samples import usual_count
from epijax.hubs._series import Series
from epijax.hubs._signals import Cell, Signal
from epijax.hubs._tasks import HubTarget, HubTask, allowed_in, horizons_in
from epijax.runtime._errors import EpijaxError, listing

_NULL = ("", "NA")
_USUAL_AHEAD = 4  # reports to forecast for a hub that lists dates, and no horizons


class Plan(NamedTuple):
    target: HubTarget
    source: str  # the target whose series answers it
    question: Question
    calendar: Calendar
    places: list[Place]

    @property
    def dates(self) -> list[np.datetime64]:
        """Those of its horizons, or the ends of its season."""
        if self.question.season is not None:
            return list(self.question.season)
        horizons = sorted({horizon for place in self.places for horizon in place.horizons})
        return list(map(self.calendar.date_of, horizons))

    @property
    def first_needed(self) -> np.datetime64 | None:
        """The first date whose draws it needs. A running total may need all."""
        if self.question.totals is not None:
            return None
        # A change is since horizon -1, and a peak needs a date before its season.
        return min(*self.dates, self.calendar.zero) - np.timedelta64(self.calendar.days + 3, "D")

    def records(self, paths: Paths) -> Iterator[Record]:
        outputs = Outputs(self.target, None, None)
        return records_of(paths, self.places, self.calendar, self.question, outputs, self.target)


def tasks_for(cell: Cell, target: HubTarget) -> list[HubTask]:
    """The model tasks that take a location or stratum."""

    def takes(task: HubTask, name: str) -> bool:
        label = cell.get(name, "")
        if not task.allowed(name):
            return label in _NULL
        return task.takes(name, label) or name not in cell and len(task.allowed(name)) == 1

    return [task for task in target.tasks if all(takes(task, name) for name in target.free)]


def taken_cells(signal: Signal, target: HubTarget) -> list[int]:
    """The cells that the hub takes. It takes none without those that it requires beside it."""
    for name in target.free:
        needed = all(len(task.allowed(name)) > 1 for task in target.tasks)
        if needed and name not in signal.cells[0]:
            raise EpijaxError(
                f"The hub needs `{name}`, one of {listing(allowed_in(target.tasks, name), 8)}, "
                "and no column of the data holds it. If all rows are of one, give it in `task_ids`."
            )
    kept = [at for at, cell in enumerate(signal.cells) if tasks_for(cell, target)]
    if not kept:
        raise EpijaxError(
            f"The hub takes none of the data's {listing(signal.axis()[1], 5)}; it takes "
            f"{listing((x for name in target.free for x in allowed_in(target.tasks, name)), 5)}."
        )
    absent: dict[str, None] = {}
    while True:
        cells = [signal.cells[at] for at in kept]
        lacks = [[*_required_beside(cell, target, cells)] for cell in cells]
        if not any(lacks):
            break
        absent = absent or dict.fromkeys(label for labels in lacks for label in labels)
        kept = [at for at, labels in zip(kept, lacks, strict=True) if not labels]
    if not kept:
        raise EpijaxError(f"The hub requires {listing(absent)}, for which there are no data.")
    return kept


def _required_beside(cell: Cell, target: HubTarget, cells: list[Cell]) -> Iterator[str]:
    for task in tasks_for(cell, target):
        for name in (name for name in task.free() if name in cell):
            for label in map(str, task.required(name)):
                if cell | {name: label} not in cells:
                    yield label


def plan_of(
    target: HubTarget, source: str, question: Question, series: Series, sizes: dict[str, float]
) -> Plan:
    """`sizes` has any populations by location. The error says why there is no answer."""
    signal, calendar = series.signal, series.calendar
    if signal.totals is not None:
        question = question._replace(totals=signal.totals.loc[: series.last, signal.table.columns])
    cells, populations = list(range(len(signal.cells))), np.full(len(signal.cells), np.nan)
    if question.changes or question.as_rate:
        dimension, labels = signal.axis()
        # A location's population is not that of its age groups.
        if sizes and dimension == "location":
            populations = np.array([sizes.get(label, np.nan) for label in labels])
        else:
            populations = signal.populations()
        cells = np.flatnonzero(populations > 0).tolist()
        if not cells:
            raise EpijaxError("Give the populations as `locations`.")
    places, dates = [], signal.dates
    for column in (cells[at] for at in taken_cells(signal.only(cells), target)):
        cell, tasks = signal.cells[column], tasks_for(signal.cells[column], target)
        ids: dict[str, Any] = {"reference_date": target.reference, "target": target.id}
        for name in target.free:
            # The hub's own value keeps its type, if that is a number.
            allowed = allowed_in(tasks, name)
            ids[name] = next((x for x in allowed if str(x) == cell.get(name, str(x))), None)
        horizons = [] if question.peak else _horizons(tasks, calendar, dates, question)
        places.append(Place(column, ids, tasks, horizons, populations[column]))
    plan = Plan(target, source, question, calendar, places)
    if not plan.dates:
        raise EpijaxError("The hub lists none of the dates that its horizons reach.")
    _rehearse(plan, signal)
    return plan


def _horizons(
    tasks: list[HubTask], calendar: Calendar, reported: np.ndarray, question: Question
) -> list[int]:
    """Each that the hub takes, but for those before the first report."""
    first, last = (calendar.horizon_by(date) for date in reported[[0, -1]])
    required = {int(horizon) for task in tasks for horizon in task.required("horizon")}
    allowed = set(horizons_in(tasks))
    if not allowed:
        dates = [np.datetime64(x) for task in tasks for x in task.required("target_end_date")]
        required = set(map(calendar.horizon_by, dates))
        allowed = set(range(last + 1, max(last, 0) + _USUAL_AHEAD + 1))
    if question.changes:
        allowed &= question.changes.keys()
    listed = {
        horizon
        for horizon in allowed
        for task in tasks
        if task.takes("horizon", horizon)
        and task.takes("target_end_date", calendar.date_of(horizon))
    }
    if min(required, default=first) < first:
        raise EpijaxError(f"The hub requires horizon {min(required)}, which is before the data.")
    return sorted(required | {horizon for horizon in listed if horizon >= first})


def _rehearse(plan: Plan, signal: Signal) -> None:
    """Export draws of zero, so that whatever the hub would not take is met before the fit."""
    calendar, reports = plan.calendar, signal.without_vintages().table
    first, last = (calendar.horizon_by(x) for x in (signal.dates[0], max(plan.dates)))
    last = max(last, calendar.horizon_by(signal.dates[-1]))
    dates = np.array([calendar.date_of(horizon) for horizon in range(first, last + 1)])
    reported = reports.apply(pd.to_numeric, errors="coerce").reindex(dates).to_numpy(float)
    sampled = [task for task in plan.target.tasks if "sample" in task.types]
    count = max((usual_count(task, plan.target.round) for task in sampled), default=1)
    draws = np.broadcast_to(0.0, (count, *reported.shape))
    paths = Paths(draws, reported, dates, len(reports), dates, (), (), [], True)
    # Locations in the same model tasks have the same rows. Only their units need a check each.
    examples = {tuple(place.tasks): place.column for place in plan.places}.values()
    places = [x if x.column in examples else x._replace(horizons=[]) for x in plan.places]
    if not list(plan._replace(places=places).records(paths)):
        raise EpijaxError("It takes no output type that follows from a forecast of numbers.")
