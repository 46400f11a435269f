"""`to_hub`: one target's forecast in the hubverse's model-output format."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from epijax.analysis._draws import pass_on_problems
from epijax.hubs._calendar import Calendar, as_day, calendar_of
from epijax.hubs._outputs import Outputs
from epijax.hubs._paths import Paths, paths_of
from epijax.hubs._rows import Place, Question, as_table, records_of
from epijax.hubs._targets import STABLE_UNDER, check_changes, season_of
from epijax.hubs._tasks import HubTarget, HubTask, allowed_in, horizons_in, read_tasks
from epijax.hubs._writing import OUTPUT, write_hub_file
from epijax.runtime._errors import EpijaxError, EpijaxWarning, check_count, listing, warn


def to_hub(
    prediction: xr.DataTree,
    path: str | os.PathLike[str] | None = None,
    *,
    target: str,
    location: str | None = None,
    series: str | None = None,
    reference_date: Any = None,
    horizons: Sequence[int] | None = None,
    quantiles: Sequence[float] | None = None,
    samples: int = 0,
    task_ids: Mapping[str, Any] | None = None,
    tasks: str | os.PathLike[str] | None = None,
    round_id: str | None = None,
    changes: Mapping[int, Sequence[float]] | None = None,
    stable_under: float = STABLE_UNDER,
    peak: Literal["size", "date"] | None = None,
    season: Sequence[Any] | None = None,
    nowcast: bool = False,
    horizon_zero: Any = None,
) -> pd.DataFrame:
    """Tabulate a forecast as quantiles and samples in the format of the hubverse's forecast hubs.

    Parameters
    ----------
    prediction
        What `predict` returned, for dated data and with a `horizon`.
    path
        A file to write. Hubs name it `{reference_date}-{team}-{model}.csv`.
    target
        The hub's name for what is forecast, such as "wk inc flu hosp".
    location
        The hub's code, as text. Each dimension of strata becomes a column, so strata named
        `location` need none.
    series
        What to export. The default is the only observed series. If it has late reports, its final
        counts are exported, on past dates too.
    reference_date
        The round's date, which is that of horizon 0 if a report falls on it. The default is the
        date of the first report after the data.
    horizons
        Reporting periods after horizon 0. The default is all that are predicted.
    quantiles
        The levels of the quantiles. The default is the hub's, or else the usual 23.
    samples
        How many whole paths to add, as the output type `sample`.
    task_ids
        More columns, such as `{"age_group": "all"}`.
    tasks
        The hub's `tasks.json`. The table then takes its columns, horizons and levels from there,
        values are kept within the hub's range and rounded where it takes whole numbers, and
        anything else that the hub does not allow is refused.
    round_id
        The round's name, for a hub that has several rounds on the reference date.
    changes, stable_under
        Export the probabilities of a large decrease, a decrease, no change, an increase and a
        large increase since horizon -1. By horizon, `changes` has the least change and the least
        large change, per 100,000 of the data's constant `population`: `{0: (0.3, 1.7), ...}`.
        A change of fewer than `stable_under` counts is none.
    peak, season
        Export the `"size"` of the highest report of the season, or the probability of each
        `"date"` for it. `season` has the first and last date, by default those of the hub.
    nowcast
        For changes and peaks, in a prediction without final counts, past reports count as they
        stand. True takes the prediction's draws for them, which suits a model that draws their
        final values itself, as `models.pooled` does.
    horizon_zero
        For a round that is dated between two reports, the date of the report at horizon 0. It is
        needed only where the hub's `tasks` do not tell.
    """
    paths = paths_of(prediction, series, "to_hub")
    check_count("samples", samples, least=0)
    if peak not in (None, "size", "date") or peak and changes is not None:
        raise EpijaxError('Give either `changes`, or `peak` as "size" or "date".')
    if changes is not None:
        check_changes(changes)
        horizons = list(changes) if horizons is None else horizons
    given = _constant_columns(target, location, task_ids or {}, paths.dims)
    reference = _reference(reference_date, paths)
    hub = None if tasks is None else HubTarget(read_tasks(tasks), target, str(reference), round_id)
    calendar = calendar_of(paths.dates, paths.reported_rows, reference, hub, horizon_zero)
    if (peak or changes) and not nowcast:
        paths = paths.as_reported()
    populations = _populations(prediction, paths) if changes else [np.nan] * len(paths.labels)
    question = Question(changes, stable_under, peak, season_of(season, hub) if peak else None)
    pass_on_problems(prediction)

    places, lacking = [], set[int]()
    for column, labels in enumerate(paths.labels):
        ids = given | dict(zip(paths.dims, labels, strict=True))
        ids, own = hub.place(ids) if hub else (ids, [])
        ahead = [] if peak else _horizons(calendar, paths, horizons, own, lacking)
        ids = {"reference_date": str(reference), **ids}
        places.append(Place(column, ids, own, ahead, populations[column]))
    outputs = Outputs(hub, quantiles, samples)
    records = [*records_of(paths, places, calendar, question, outputs, hub)]
    if not records:
        raise EpijaxError("There are neither `quantiles` nor `samples` to export.")
    table = as_table([record for _, record in records], hub)
    if table.duplicated(table.columns[:-1]).any():
        raise EpijaxError(f"`{target}` has no column to tell the prediction's strata apart.")
    if lacking:
        warn(
            f"The table lacks the horizons {listing(sorted(lacking))}, for which the prediction "
            "has no draws. Give `predict` a longer `horizon`, or choose the `horizons`.",
            EpijaxWarning,
        )
    table.attrs |= {"reference_date": str(reference)}
    table.attrs |= {"round_id": hub.round_id if hub else round_id or str(reference)}
    if path is not None:
        write_hub_file(table, Path(path))
    return table


def _populations(prediction: xr.DataTree, paths: Paths) -> Any:
    constants: Any = prediction["constant_data"] if "constant_data" in prediction.children else {}
    sizes = constants["population"].values if "population" in constants else np.zeros(0)
    if sizes.shape != paths.shape or not (sizes > 0).all():
        raise EpijaxError(
            "`changes` are rates, so the data need the constant `population`, with a size for "
            'each location. Read them with constants={"population": ...}.'
        )
    return sizes.ravel()


def _constant_columns(
    target: Any, location: Any, task_ids: Mapping[str, Any], strata: Sequence[Any]
) -> dict[str, Any]:
    given = {"target": target} | ({} if location is None else {"location": location})
    for name, value in given.items():
        if not isinstance(value, str) or not value:
            raise EpijaxError(
                f'Give `{name}` as text, not {value!r}: a code like "01" keeps its 0.'
            )
    taken = {"reference_date", "horizon", "target_end_date", *OUTPUT, *strata}
    if twice := taken & {*given, *task_ids} | given.keys() & task_ids.keys():
        raise EpijaxError(f"The table has the column {listing(sorted(twice))} already.")
    return given | dict(task_ids)


def _reference(given: Any, paths: Paths) -> np.datetime64:
    if given is not None:
        return as_day(given, "reference_date")
    if paths.reported_rows == len(paths.dates):
        raise EpijaxError("The prediction ends with the data. Give `predict` a `horizon`.")
    return paths.dates[paths.reported_rows]


def _horizons(
    calendar: Calendar,
    paths: Paths,
    wanted: Sequence[int] | None,
    tasks: list[HubTask],
    lacking: set[int],
) -> list[int]:
    """The horizons to export. Any that were to be expected and have no draws join `lacking`."""
    rows, allowed = calendar.rows(paths.dates), horizons_in(tasks)
    if tasks and not allowed and not allowed_in(tasks, "target_end_date"):
        raise EpijaxError(
            f"`{tasks[0].target}` has no horizons, so it is no forecast by date. For the highest "
            "report of a season, give `peak`."
        )
    required = {int(horizon) for task in tasks for horizon in task.required("horizon")}
    if wanted is None:
        expected = [h for h in allowed if h >= 0 or h in required]
        expected = expected or [h for h in calendar.rows(paths.every_date) if h >= 0]
        dated = [
            h
            for h in expected
            if any(t.takes("target_end_date", calendar.date_of(h)) for t in tasks)
        ]
        lacking.update(h for h in dated or expected if h not in rows)
        wanted = [h for h in dated or expected if h in rows]
    if absent := [horizon for horizon in sorted({*wanted, *required}) if horizon not in rows]:
        raise EpijaxError(
            f"The prediction has no horizon {listing(absent)}: it ends on {paths.dates[-1]}, at "
            f"horizon {max(rows)}. Give `predict` a longer `horizon`."
        )
    if absent := sorted(required - {*wanted}):
        raise EpijaxError(f"The hub requires the horizons {listing(absent)} too.")
    if not len(wanted):
        raise EpijaxError("The prediction reaches no horizon to export. Predict further.")
    return sorted({int(horizon) for horizon in wanted})
