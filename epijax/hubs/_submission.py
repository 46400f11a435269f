"""Forecasts in the hubverse's model-output format."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from epijax.analysis._draws import cells, curve, fitted_rows, pass_on_problems, predicted
from epijax.data._completion import FINAL
from epijax.data._times import day_number, is_date
from epijax.hubs._outputs import Outputs
from epijax.hubs._targets import change_chances, check_changes, peak_chances, season_rows
from epijax.hubs._tasks import HubTarget, HubTask, allowed_in, taking
from epijax.hubs._writing import OUTPUT, write_hub_file
from epijax.runtime._errors import EpijaxError, EpijaxWarning, check_count, listing, warn


class _Calendar(NamedTuple):
    """A prediction's rows, in reporting periods from the reference date."""

    dates: np.ndarray
    period: str
    days: int
    rows: dict[int, int]  # by horizon
    reference: np.datetime64

    def date_of(self, horizon: int) -> str:
        if horizon in self.rows:
            return str(self.dates[self.rows[horizon]])
        if self.period == "month":
            reference = pd.Timestamp(self.reference)
            step = pd.offsets.MonthEnd() if reference.is_month_end else pd.DateOffset(months=1)
            return str((reference + horizon * step).date())
        return str(self.reference + horizon * self.days)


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
    stable_under: float = 10,
    peak: Literal["size", "date"] | None = None,
    season: Sequence[Any] | None = None,
    nowcast: bool = False,
) -> pd.DataFrame:
    """Tabulate a forecast as quantiles and samples in the format of the hubverse's forecast hubs.

    Parameters
    ----------
    prediction
        What `predict` returned, for dated data and with a `horizon`.
    path
        A CSV file to write. Hubs name it `{reference_date}-{team}-{model}.csv`.
    target
        The hub's name for what is forecast, such as "wk inc flu hosp".
    location
        The hub's code, as text. Each dimension of strata becomes a column, so strata named
        `location` need none.
    series
        What to export. The default is the only observed series. If it has late reports, its final
        counts are exported, on past dates too.
    reference_date
        The date of horizon 0. The default is that of the first report after the data.
    horizons
        Reporting periods after the reference date. The default is all that are predicted.
    quantiles
        The levels of the quantiles. The default is the hub's, or else the usual 23.
    samples
        How many whole paths to add, as the output type `sample`.
    task_ids
        More columns, such as `{"age_group": "all"}`.
    tasks
        The hub's `tasks.json`. The table then takes its columns, horizons and levels from there,
        and anything that the hub does not allow is refused.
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
    """
    draws = predicted(prediction, "to_hub")
    check_count("samples", samples, least=0)
    if "date" not in draws.coords:
        raise EpijaxError("A hub needs dates, and this prediction has only times.")
    if peak not in (None, "size", "date") or peak and changes is not None:
        raise EpijaxError('Give either `changes`, or `peak` as "size" or "date".')
    if changes is not None:
        check_changes(changes)
        horizons = list(changes) if horizons is None else horizons
    series = _only_series(prediction) if series is None else series
    has_final = series + FINAL in draws and "final_of" in draws[series + FINAL].attrs
    whole = curve(draws, series + FINAL * has_final)
    forecast = whole.dropna("date", how="all").dropna("sample")
    if not forecast.size or samples > len(forecast):
        raise EpijaxError(f"The prediction has only {len(forecast)} whole draws. Make more.")
    given = _constant_columns(target, location, task_ids or {}, forecast.dims[2:])
    dates = forecast["date"].values.astype("datetime64[D]")
    first = fitted_rows(prediction, forecast["date"].values)
    reference = _reference(reference_date, dates, first)
    hub = None if tasks is None else HubTarget(tasks, target, str(reference), round_id)
    calendar = _calendar(dates, reference, first)
    if hub:
        hub.check_period(calendar.period)
    if (peak or changes) and not (nowcast or has_final):
        forecast = _as_reported(forecast, prediction, series)
    in_season = season_rows(dates, calendar.days, season, hub) if peak else None
    populations = _populations(prediction, forecast) if changes else None
    every_date = {str(date) for date in whole["date"].values.astype("datetime64[D]")}
    outputs, lacking = Outputs(quantiles, samples), set[int]()
    pass_on_problems(prediction)

    def forecasts(cell: int, paths: np.ndarray, own: list[HubTask]) -> Iterator[tuple[Any, Any]]:
        """The ids of each of a location's tasks, and its draws or probabilities."""
        if in_season is not None:
            paths = paths[:, in_season]
            yield {}, paths.max(axis=1) if peak == "size" else peak_chances(paths, dates[in_season])
            return
        for horizon in _horizons(calendar, horizons, own, every_date, lacking):
            drawn: Any = paths[:, calendar.rows[horizon]]
            if changes and populations is not None:
                if horizon not in changes or -1 not in calendar.rows:
                    raise EpijaxError(f"Horizon {horizon} needs `changes`, and a horizon -1.")
                change = drawn - paths[:, calendar.rows[-1]]
                drawn = change_chances(change, changes[horizon], populations[cell], stable_under)
            yield {"horizon": horizon, "target_end_date": calendar.date_of(horizon)}, drawn

    records: list[dict[str, Any]] = []
    for cell, (labels, paths) in enumerate(cells(forecast, 2)):
        place = given | dict(zip(map(str, forecast.dims[2:]), labels, strict=True))
        place, own = hub.place(place) if hub else (place, [])
        for when, drawn in forecasts(cell, paths, own):
            ids = {"reference_date": str(reference), **place, **when}
            records += _records(ids, drawn, outputs, hub, own)
    table = _table(records, hub, target)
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


def _records(
    ids: dict[str, Any], drawn: Any, outputs: Outputs, hub: HubTarget | None, tasks: list[HubTask]
) -> Iterator[dict[str, Any]]:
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
            for name, value in zip(names, values, strict=True):
                if (row := (*columns.values(), kind, name)) not in written:
                    written.add(row)
                    yield columns | dict(zip(OUTPUT, (kind, name, value), strict=True))


def _table(records: list[dict[str, Any]], hub: HubTarget | None, target: str) -> pd.DataFrame:
    if not records:
        raise EpijaxError("There are neither `quantiles` nor `samples` to export.")
    table = pd.DataFrame(records, columns=[*hub.names, *OUTPUT] if hub else None)
    if table.duplicated(table.columns[:-1]).any():
        raise EpijaxError(f"`{target}` has no column to tell the prediction's strata apart.")
    if "horizon" in table and table["horizon"].isna().any():
        table["horizon"] = table["horizon"].astype("Int64")
    if (table["value"] % 1 == 0).all():
        table["value"] = table["value"].astype("int64")
    return table


def _as_reported(forecast: xr.DataArray, prediction: xr.DataTree, series: str) -> xr.DataArray:
    """The draws, with the data in their place wherever there are any."""
    observed: Any = prediction["observed_data"] if "observed_data" in prediction.children else {}
    if series not in observed:
        return forecast
    reported = observed[series].reindex(date=forecast["date"])
    return forecast.where(reported.isnull(), reported)


def _populations(prediction: xr.DataTree, forecast: xr.DataArray) -> np.ndarray:
    constants: Any = prediction["constant_data"] if "constant_data" in prediction.children else {}
    sizes = constants["population"].values if "population" in constants else np.zeros(0)
    if sizes.shape != forecast.shape[2:] or not (sizes > 0).all():
        raise EpijaxError(
            "`changes` are rates, so the data need the constant `population`, with a size for "
            'each location. Read them with constants={"population": ...}.'
        )
    return sizes.ravel()


def _only_series(prediction: xr.DataTree) -> str:
    names = list(prediction["observed_data"]) if "observed_data" in prediction.children else []
    if len(names) != 1:
        raise EpijaxError(f"Choose the `series` to export; the model observes {listing(names)}.")
    return names[0]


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


def _reference(given: Any, dates: np.ndarray, first: int) -> np.datetime64:
    if given is not None:
        if not is_date(given):
            raise EpijaxError(f"Write `reference_date` as YYYY-MM-DD, not {given!r}.")
        return np.datetime64(int(day_number(given)), "D")
    if first == len(dates):
        raise EpijaxError("The prediction ends with the data. Give `predict` a `horizon`.")
    return dates[first]


def _calendar(dates: np.ndarray, reference: np.datetime64, first: int) -> _Calendar:
    if reference not in dates:
        closest = dates[np.abs(dates - reference).argmin()]
        raise EpijaxError(
            f"No report falls on the reference date, {reference}; the nearest is on {closest}. "
            'Predict further, or read the data in other weeks (weeks="mmwr" ends on Saturday).'
        )
    gaps = np.diff(dates).astype(int)
    # A report without draws must not double the period.
    recent = gaps[max(min(first - 1, len(gaps) - 2), 0) :]
    days = int(recent.min()) if len(gaps) else 1
    if 28 <= days <= 31 and np.any(gaps[-2:] % 28):
        period, steps = "month", (dates.astype("M8[M]") - reference.astype("M8[M]")).astype(float)
    else:
        period = {1: "day", 7: "week"}.get(days, f"{days} days")
        steps = (dates - reference).astype(float) / max(days, 1)
    rows = {int(step): row for row, step in enumerate(steps) if step % 1 == 0}
    return _Calendar(dates, period, days, rows, reference)


def _horizons(
    calendar: _Calendar,
    wanted: Sequence[int] | None,
    tasks: list[HubTask],
    predicted_dates: set[str],
    lacking: set[int],
) -> list[int]:
    """The horizons to export. Any that were to be expected and have no draws join `lacking`."""
    rows, allowed = calendar.rows, allowed_in(tasks, "horizon")
    if tasks and not allowed and not allowed_in(tasks, "target_end_date"):
        raise EpijaxError(
            f"`{tasks[0].target}` has no horizons, so it is no forecast by date. For the highest "
            "report of a season, give `peak`."
        )
    required = {int(horizon) for task in tasks for horizon in task.required("horizon")}
    if wanted is None:
        reach = range(max(rows) + len(predicted_dates) - len(calendar.dates) + 1)
        expected = [int(h) for h in allowed if int(h) >= 0 or int(h) in required]
        expected = expected or [h for h in reach if calendar.date_of(h) in predicted_dates]
        dated = [
            h
            for h in expected
            if any(t.takes("target_end_date", calendar.date_of(h)) for t in tasks)
        ]
        lacking.update(h for h in dated or expected if h not in rows)
        wanted = [h for h in dated or expected if h in rows]
    if absent := [horizon for horizon in sorted({*wanted, *required}) if horizon not in rows]:
        raise EpijaxError(
            f"The prediction has no horizon {listing(absent)}: it ends on {calendar.dates[-1]}, at "
            f"horizon {max(rows)}. Give `predict` a longer `horizon`."
        )
    if absent := sorted(required - {*wanted}):
        raise EpijaxError(f"The hub requires the horizons {listing(absent)} too.")
    if not len(wanted):
        raise EpijaxError("The prediction reaches no horizon to export. Predict further.")
    return sorted({int(horizon) for horizon in wanted})
