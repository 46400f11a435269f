"""From the paths of a series to the rows of one target."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.hubs._calendar import Calendar
from epijax.hubs._outputs import Outputs, check_unit
from epijax.hubs._paths import Paths
from epijax.hubs._targets import (
    PER,
    STABLE_UNDER,
    change_chances,
    peak_chances,
    running_totals,
    season_rows,
)
from epijax.hubs._tasks import HubTarget, HubTask, taking
from epijax.hubs._writing import OUTPUT
from epijax.runtime._errors import EpijaxError

Record = tuple[HubTask | None, dict[str, Any]]  # a row, and the model task that takes it


class Question(NamedTuple):
    """How a target follows from a series. By default it is the series itself."""

    changes: Mapping[int, Sequence[float]] | None = None
    stable_under: float = STABLE_UNDER
    peak: str | None = None
    season: np.ndarray | None = None
    as_rate: bool = False
    totals: pd.DataFrame | None = None  # by date and column, if the series is their increase


class Place(NamedTuple):
    """A location or stratum, and what is asked of it."""

    column: int  # among the paths
    ids: dict[str, Any]
    tasks: list[HubTask]
    horizons: list[int]
    population: float


def records_of(
    paths: Paths,
    places: list[Place],
    calendar: Calendar,
    question: Question,
    outputs: Outputs,
    hub: HubTarget | None,
) -> Iterator[Record]:
    rows = calendar.rows(paths.dates)
    for place in places:
        scale = PER / place.population if question.as_rate else 1
        draws, reported = (scale * x[..., place.column] for x in (paths.draws, paths.reported))
        if question.totals is not None:
            reported = question.totals.reindex(paths.dates).to_numpy(float)[:, place.column]
            draws = running_totals(draws, reported)
        # A series that the model does not observe has only its draws to show its unit.
        check_unit(np.median(draws, axis=0) if np.isnan(reported).all() else reported, place.tasks)
        if question.season is not None:
            season = season_rows(paths.dates, calendar.days, question.season)
            drawn: Any = draws[:, season].max(axis=1)
            if question.peak == "date":
                drawn = peak_chances(draws[:, season], paths.dates[season])
            yield from _records(place.ids, drawn, outputs, hub, place.tasks)
        for horizon in place.horizons:
            drawn = draws[:, rows[horizon]]
            if question.changes:
                if horizon not in question.changes or -1 not in rows:
                    raise EpijaxError(f"Horizon {horizon} needs `changes`, and a horizon -1.")
                change, cuts = drawn - draws[:, rows[-1]], question.changes[horizon]
                drawn = change_chances(change, cuts, place.population, question.stable_under)
            when = {"horizon": horizon, "target_end_date": str(calendar.date_of(horizon))}
            yield from _records(place.ids | when, drawn, outputs, hub, place.tasks)


def _records(
    ids: dict[str, Any], drawn: Any, outputs: Outputs, hub: HubTarget | None, tasks: list[HubTask]
) -> Iterator[Record]:
    """One task's rows. A hub may keep its output types in different model tasks."""
    if hub:
        for name in ("horizon", "target_end_date"):
            if name in ids:
                tasks = taking(tasks, name, ids[name])
            elif not (tasks := [task for task in tasks if not task.allowed(name)]):
                raise EpijaxError(f"`{ids['target']}` has horizons, so it is no `peak`.")
        outputs.check_taken(drawn, tasks)
    written = set()
    for task in [*tasks] if hub else (None,):
        columns = task.columns(ids, hub.round_id) if task and hub else ids
        for kind, names, values in outputs.of(drawn, columns, task):
            for name, value in zip(names, values.tolist(), strict=True):
                if (row := (*columns.values(), kind, name)) not in written:
                    written.add(row)
                    yield task, columns | dict(zip(OUTPUT, (kind, name, value), strict=True))


def as_table(rows: list[dict[str, Any]], hub: HubTarget | None) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=[*hub.names, *OUTPUT] if hub else None)
    for name in table.columns[:-1]:
        # Whole ids such as horizons would become floats beside a null one.
        if table[name].dtype == float and not (table[name] % 1 > 0).any():
            table[name] = table[name].astype("Int64")
    if (table["value"] % 1 == 0).all():
        table["value"] = table["value"].astype("int64")
    return table
