"""`HubRound`: from a hub's own files to the series to forecast, and from forecasts to its file."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from epijax.analysis._draws import pass_on_problems
from epijax.data._observations import Observations
from epijax.hubs._calendar import as_day
from epijax.hubs._completeness import with_required_targets, without_incomplete_samples
from epijax.hubs._matching import is_series, question_of, source_of
from epijax.hubs._notes import line_of, notes_on, warn_if_stale, why_nothing
from epijax.hubs._paths import Paths, paths_of
from epijax.hubs._plan import Plan, plan_of, taken_cells
from epijax.hubs._rows import Record, as_table
from epijax.hubs._series import Known, Series, deadline_of
from epijax.hubs._signals import Signal
from epijax.hubs._sources import read_sources
from epijax.hubs._target_data import TargetFile
from epijax.hubs._targets import check_changes
from epijax.hubs._tasks import HubTarget, read_tasks, round_on
from epijax.hubs._writing import write_hub_file
from epijax.runtime._errors import EpijaxError, listing, unknown_name


class HubRound:
    """One round of a forecast hub, from the hub's `tasks.json` and target data.

    It finds the series to forecast, as they stood at the round's deadline, and turns any model's
    predictions of them into one submission. That answers each target that the data report, and
    rates, categories of change and peaks that follow from those. Whatever the hub would not take
    is met here, before any fit.

    Parameters
    ----------
    tasks
        The hub's `tasks.json`.
    data
        Its target data: a file or DataFrame, a list of them, or a folder of Parquet files.
    reference_date
        The round's date, which the hub may call `origin_date` or `forecast_date`.
    name
        The submission's `TEAM-MODEL`.
    targets
        The targets to answer, with those that follow from them. The default is all.
    round_id
        The round's name, for a hub that has several rounds on the date.
    history, history_column
        Further signals: `Observations`, a file or DataFrame, or a list of them. If a table has
        several columns of numbers, the one to use.
    locations
        A table with each `location`'s `population`, and any `location_name`. It is needed for rates
        and changes, unless the target data have a `population` or a `weekly_rate`.
    task_ids
        Values of task ids for which the data have no column, such as `{"age_group": "0-130"}`.
    deadline
        The last day whose data may be used. The default is the day on which submissions are due.
    horizon_zero, changes, season
        As in `to_hub`. FluSight's `changes` are built in.
    read_options
        Arguments of `read_data`, for target data in an unusual layout. In a table with a column
        for each target, `columns` maps the target's name to its column.

    Attributes
    ----------
    data
        By target, the series to forecast. Locations are its strata. With further task ids, each
        combination is a stratum, labelled as in `"01, 65+"`. For a running total, the series is
        its increase.
    file_name
        The name that the hub wants for the submission.
    notes
        Sentences on what is left out and why, and on what was assumed.
    titles
        By the code of a location, its name, where the files give one.
    """

    def __init__(
        self,
        tasks: str | os.PathLike[str],
        data: Any,
        reference_date: Any,
        *,
        name: str = "team-model",
        targets: str | Sequence[str] | None = None,
        round_id: str | None = None,
        history: Any = None,
        history_column: str | None = None,
        locations: Any = None,
        task_ids: Mapping[str, Any] | None = None,
        deadline: Any = None,
        horizon_zero: Any = None,
        changes: Mapping[int, Sequence[float]] | None = None,
        season: Sequence[Any] | None = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> None:
        if not re.fullmatch(r"\w+-\w+", name, re.ASCII):
            raise EpijaxError("Write `name` as TEAM-MODEL, each in letters, digits and `_`.")
        if changes is not None:
            check_changes(changes)
        reference = as_day(reference_date, "reference_date")
        offered, date = read_tasks(tasks), str(reference)
        round_id = round_on(offered, date, round_id)
        offered = [task for task in offered if round_id in task.rounds_on(date)]
        names = dict.fromkeys(task.target for task in offered)
        every = [HubTarget(offered, each, date, round_id) for each in names]
        named = [targets] if isinstance(targets, str) else list(targets or [])
        named = [HubTarget(offered, each, date, round_id).id for each in named]
        options = dict(read_options or {})
        self._known = Known(
            reference,
            as_day(deadline, "deadline") if deadline else deadline_of(offered[0], reference),
            horizon_zero,
            _checked_ids(task_ids or {}, every),
            is_final=options.pop("final", False),
        )

        origins = {target.id: source_of(target, every) for target in every}
        series = list(filter(is_series, every))
        if not series:
            raise EpijaxError(f"None of the hub's targets, {listing(names)}, is a number by date.")
        needed = [origins[each] for each in named]
        wanted = [each for each in series if not named or each.id in named or each in needed]
        sources = read_sources(data, history, history_column, series, wanted, offered, options)
        self._sources, self.notes, self.titles = sources, sources.notes, sources.titles
        self.file_name, sizes = f"{round_id}-{name}.csv", {}
        if locations is not None:
            table = TargetFile(locations, offered, {})
            sizes, self.titles = table.populations(), self.titles | table.titles()

        self._series: dict[str, Series] = {}
        plans, reasons = [], {}
        for target in every:
            source = target if target.id in sources.by_target else origins[target.id]
            if named and target.id not in named and not (source and source.id in named):
                continue
            try:
                source = self._reported(target, source)
                question = question_of(target, source, changes, season)
                plans.append(plan_of(target, source.id, question, self._series[source.id], sizes))
            except EpijaxError as error:
                reasons[target.id] = str(error)
        self._plans = with_required_targets(plans, offered, reasons)
        if not self._plans:
            raise EpijaxError(why_nothing(reasons, sources))
        for each in reasons.keys() & named:
            raise EpijaxError(f"`{each}` cannot be answered. {reasons[each]}")

        self.notes += [f"`{each}` is left out. {reason}" for each, reason in reasons.items()]
        self.data: dict[str, Observations] = {}
        for each in dict.fromkeys(plan.source for plan in self._plans):
            self.data[each] = self._series[each].signal.observations()
            self.notes += notes_on(self._series[each], self._plans_of(each))
            warn_if_stale(self._series[each])
        for signal in sources.signals:
            if signal.name not in self.data and not self._history(signal, reference):
                self.notes.append(
                    f"`{signal.name}` is not used as history: it has no daily or weekly values "
                    f"that were published by {self._known.deadline}."
                )

    def history(self, target: str) -> list[Observations]:
        """The other daily or weekly signals, as they were known, for `models.pooled`."""
        self._check_series(target)
        others = [x for x in self._sources.signals if x is not self._sources.by_target[target]]
        known = [self._history(signal, self._series[target].last) for signal in others]
        return [signal.observations() for signal in known if signal]

    def dates(self, target: str) -> pd.DatetimeIndex:
        """The dates of a series from the hub's first horizon to its last."""
        plans, calendar = self._plans_of(target), self._series[target].calendar
        dates = [date for plan in plans if not plan.question.peak for date in plan.dates]
        dates = dates or [max(calendar.zero, plans[0].dates[0]), plans[0].dates[-1]]
        first, last = calendar.horizon_by(min(dates)), calendar.horizon_by(max(dates))
        return pd.DatetimeIndex([calendar.date_of(each) for each in range(first, last + 1)])

    def horizon(self, target: str) -> int:
        """The `horizon` that `predict` needs for a series, in days."""
        last = max(date for plan in self._plans_of(target) for date in plan.dates)
        series = self._series[target]
        return max(int((last - series.signal.dates[-1]).astype(int)), series.calendar.days)

    def submission(
        self, predictions: Mapping[str, xr.DataTree], path: str | os.PathLike[str] | None = None
    ) -> pd.DataFrame:
        """Tabulate every target, in each output type that the hub takes.

        Parameters
        ----------
        predictions
            For each series of `data`, what `predict` returned. Past dates hold the final values
            if the model corrects for late reports, and else the reports as they stand.
        path
            A CSV file to write, or a folder in which to write `file_name`.
        """
        if not isinstance(predictions, Mapping) or predictions.keys() != self.data.keys():
            raise EpijaxError(f"Give a dict with a prediction for each of {listing(self.data)}.")
        records: list[Record] = []
        for target, prediction in predictions.items():
            paths = self._paths(target, prediction)
            for plan in self._plans_of(target):
                records += plan.records(paths)
            pass_on_problems(prediction)
        hub = self._plans[0].target
        table = as_table(without_incomplete_samples(records), hub)
        table.attrs |= {"reference_date": hub.reference, "round_id": hub.round_id}
        if path is not None:
            path = Path(path).expanduser()
            write_hub_file(table, path / self.file_name if path.is_dir() else path)
        return table

    def __repr__(self) -> str:
        lines = [f"  {line_of(plan)}" for plan in self._plans]
        return "\n".join([f"HubRound: {self.file_name}", *lines, *self.notes])

    def _check_series(self, target: str) -> None:
        if target not in self.data:
            raise unknown_name("The round has no series", target, "series", self.data)

    def _plans_of(self, target: str) -> list[Plan]:
        """Those that a series answers."""
        self._check_series(target)
        return [plan for plan in self._plans if plan.source == target]

    def _reported(self, target: HubTarget, source: HubTarget | None) -> HubTarget:
        """A target's source, once its series has been found. The error says why there is none."""
        if source is None:
            unknown = "It is not known how it follows from the data."
            raise EpijaxError("There are no data for it." if is_series(target) else unknown)
        if source.id not in self._sources.by_target:
            raise EpijaxError(f"It follows from `{source.id}`, for which there are no data.")
        if source.id not in self._series:
            series = self._known.series(source, self._sources.by_target[source.id])
            signal = series.signal.only(taken_cells(series.signal, source))
            self._series[source.id] = series._replace(signal=signal)
        return source

    def _history(self, signal: Signal, last: Any) -> Signal | None:
        known = self._known.history(signal, last)
        return known if known.cells and known.is_daily_or_weekly else None

    def _paths(self, target: str, prediction: xr.DataTree) -> Paths:
        firsts = [plan.first_needed for plan in self._plans_of(target)]
        firsts.append(self._series[target].signal.dates[-1])
        since = None if None in firsts else min(first for first in firsts if first)
        paths = paths_of(prediction, self.data[target].names[0], "submission", since)
        labels = [label for each in paths.labels for label in each or [""]]
        if labels != self._series[target].signal.axis()[1]:
            raise EpijaxError(f"The prediction of `{target}` has other strata than its `data`.")
        if not {*self.dates(target).to_numpy().astype("datetime64[D]")} <= {*paths.dates}:
            raise EpijaxError(
                f"The prediction of `{target}` lacks dates up to {self.dates(target)[-1].date()}. "
                f"Give `predict` horizon={self.horizon(target)}."
            )
        return paths.as_reported()


def _checked_ids(task_ids: Mapping[str, Any], targets: list[HubTarget]) -> dict[str, str]:
    free = dict.fromkeys(name for target in targets for name in target.free)
    for name in task_ids.keys() - free:
        raise unknown_name("`task_ids` has", name, "hub's task ids", free)
    return {name: str(value) for name, value in task_ids.items()}
