"""`HubRound`: from a hub's own files to the series to forecast, and from forecasts to its file."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epijax.analysis._draws import pass_on_problems
from epijax.data._observations import Observations
from epijax.hubs._calendar import Calendar, as_day, calendar_of
from epijax.hubs._completeness import with_required_targets, without_incomplete_samples
from epijax.hubs._matching import is_running_total, is_series, question_of, source_of
from epijax.hubs._paths import paths_of
from epijax.hubs._plan import Plan, plan_of, taken_cells
from epijax.hubs._rows import Record, as_table
from epijax.hubs._signals import Signal
from epijax.hubs._sources import deadline_of, read_sources
from epijax.hubs._target_data import TargetFile
from epijax.hubs._targets import check_changes
from epijax.hubs._tasks import HubTarget, allowed_in, read_tasks, round_on
from epijax.hubs._writing import write_hub_file
from epijax.runtime._errors import DataWarning, EpijaxError, listing, unknown_name, warn

_DAY, _WEEK = np.timedelta64(1, "D"), np.timedelta64(7, "D")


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
        self._reference = as_day(reference_date, "reference_date")
        offered, date = read_tasks(tasks), str(self._reference)
        self._id = round_on(offered, date, round_id)
        self._tasks = [task for task in offered if self._id in task.rounds_on(date)]
        names = dict.fromkeys(task.target for task in self._tasks)
        every = [HubTarget(self._tasks, each, date, self._id) for each in names]
        named = [targets] if isinstance(targets, str) else list(targets or [])
        named = [HubTarget(self._tasks, each, date, self._id).id for each in named]
        self._deadline = deadline_of(self._tasks[0], self._reference)
        if deadline is not None:
            self._deadline = as_day(deadline, "deadline")
        self._task_ids = {key: str(value) for key, value in (task_ids or {}).items()}
        free = dict.fromkeys(each for target in every for each in target.free)
        for key in self._task_ids.keys() - free:
            raise unknown_name("`task_ids` has", key, "hub's task ids", free)
        self._horizon_zero, self._changes, self._season = horizon_zero, changes, season

        options = dict(read_options or {})
        self._is_final = options.pop("final", False)
        origins = {target.id: source_of(target, every) for target in every}
        needed = [origins[each] for each in named]
        series = list(filter(is_series, every))
        wanted = [each for each in series if not named or each.id in named or each in needed]
        sources = read_sources(data, history, history_column, series, wanted, self._tasks, options)
        self.file_name = f"{self._id}-{name}.csv"
        self.notes, self.titles = sources.notes, sources.titles
        self._populations: dict[str, float] = {}
        if locations is not None:
            table = TargetFile(locations, self._tasks, {})
            self._populations = table.populations()
            self.titles |= table.titles()
        self._signals = [*sources.by_target.values(), *sources.others]
        self._reported = sources.by_target
        self._series: dict[str, tuple[Signal, Calendar, np.datetime64]] = {}

        plans, reasons = [], {}
        for target in every:
            source = target if target.id in self._reported else origins[target.id]
            if named and target.id not in named and not (source and source.id in named):
                continue
            try:
                plans.append(self._plan(target, source))
            except EpijaxError as error:
                if target.id in named:
                    raise
                reasons[target.id] = str(error)
        self._plans = with_required_targets(plans, self._tasks, reasons)
        if not self._plans:
            raise EpijaxError(self._why_nothing(reasons))
        self.notes += [f"`{each}` is left out. {reason}" for each, reason in reasons.items()]
        self.data: dict[str, Observations] = {}
        for source_id in dict.fromkeys(plan.source for plan in self._plans):
            self.data[source_id] = self._series[source_id][0].observations()
            self._describe(source_id)

    def history(self, target: str) -> list[Observations]:
        """The other signals, as they were known, for the `history` of `models.pooled`."""
        *_, last = self._of(target)
        others = [signal for signal in self._signals if signal is not self._reported[target]]
        known = [self._known(signal).dated_by(last) for signal in others]
        return [_without_negatives(signal).observations() for signal in known if signal.cells]

    def dates(self, target: str) -> pd.DatetimeIndex:
        """The dates of a series that the hub's horizons reach, with all between them."""
        _, calendar, _ = self._of(target)
        plans = [plan for plan in self._plans if plan.source == target]
        dates = [date for plan in plans if not plan.question.peak for date in plan.dates]
        first, last = (calendar.horizon_by(end(dates or plans[0].dates)) for end in (min, max))
        return pd.DatetimeIndex([calendar.date_of(each) for each in range(first, last + 1)])

    def horizon(self, target: str) -> int:
        """The `horizon` that `predict` needs for a series, in days."""
        signal, calendar, _ = self._of(target)
        last = max(date for plan in self._plans if plan.source == target for date in plan.dates)
        return max(int((last - signal.dates[-1]).astype(int)), calendar.days)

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
            paths = paths_of(prediction, self.data[target].names[0], "submission").as_reported()
            signal, _, _ = self._series[target]
            if [x for labels in paths.labels for x in labels or [""]] != signal.axis()[1]:
                raise EpijaxError(f"The prediction of `{target}` has other strata than its `data`.")
            if not {*self.dates(target).to_numpy().astype("datetime64[D]")} <= {*paths.dates}:
                raise EpijaxError(
                    f"The prediction of `{target}` ends on {paths.dates[-1]}, or lacks a date. "
                    f"Give `predict` horizon={self.horizon(target)}."
                )
            pass_on_problems(prediction)
            for plan in (plan for plan in self._plans if plan.source == target):
                records += plan.records(paths)
        table = as_table(without_incomplete_samples(records), self._plans[0].target)
        table.attrs |= {"reference_date": str(self._reference), "round_id": self._id}
        if path is not None:
            path = Path(path).expanduser()
            write_hub_file(table, path / self.file_name if path.is_dir() else path)
        return table

    def __repr__(self) -> str:
        lines = [f"HubRound: {self.file_name}"]
        for plan in self._plans:
            origin = f", from `{plan.source}`" * (plan.source != plan.target.id)
            kind = "locations" if plan.target.free == ["location"] else "strata"
            places = f"{len(plan.places)} {kind}, " * (len(plan.places) > 1)
            first, last = plan.dates[0], plan.dates[-1]
            lines.append(f"  {plan.target.id}: {places}{first} to {last}{origin}")
        return "\n".join([*lines, *self.notes])

    def _of(self, target: str) -> tuple[Signal, Calendar, np.datetime64]:
        if target not in self.data:
            raise unknown_name("The round has no series", target, "series", self.data)
        return self._series[target]

    def _known(self, signal: Signal) -> Signal:
        known = signal.published_by(self._deadline).dated_by(self._reference)
        if known.cells and is_running_total(signal.name):
            known = known.increases()
        cells = [self._task_ids | cell for cell in known.cells]
        return (known.without_vintages() if self._is_final else known)._replace(cells=cells)

    def _plan(self, target: HubTarget, source: HubTarget | None) -> Plan:
        if source is None or source.id not in self._reported:
            if source is not None:
                raise EpijaxError(f"It follows from `{source.id}`, for which there are no data.")
            raise EpijaxError(
                "There are no data for it."
                if is_series(target)
                else "It is not known how it follows from the data."
            )
        question = question_of(target, source, self._changes, self._season)
        if source.id not in self._series:
            self._series[source.id] = self._to_forecast(source)
        signal, calendar, last = self._series[source.id]
        if signal.totals is not None:
            question = question._replace(totals=signal.totals.loc[:last, signal.table.columns])
        populations = np.full(len(signal.cells), np.nan)
        if question.changes or question.as_rate:
            # A location's population is not that of its age groups.
            if self._populations and signal.axis()[0] == "location":
                populations[:] = [self._populations.get(x, np.nan) for x in signal.axis()[1]]
            else:
                populations = signal.populations()
        return plan_of(target, source.id, question, calendar, signal, populations)

    def _to_forecast(self, target: HubTarget) -> tuple[Signal, Calendar, np.datetime64]:
        """A target's series, its calendar, and the last date that was known in this round."""
        signal = self._known(self._reported[target.id])
        if signal.cells:
            dates = signal.dates
            calendar = calendar_of(dates, len(dates), self._reference, target, self._horizon_zero)
            # The round's own date is still to come, unless its horizons start after it.
            is_past = min(map(int, allowed_in(target.tasks, "horizon")), default=0) > 0
            last = min(calendar.zero, self._reference - _DAY * (not is_past), self._deadline)
            signal = _without_negatives(signal.dated_by(last), self.notes)
        if not signal.cells:
            raise EpijaxError(
                f"None of its data were published by the round's deadline, {self._deadline}. To "
                "use later ones, give a later `deadline`."
            )
        return signal.only(taken_cells(signal, target)), calendar, last

    def _describe(self, source: str) -> None:
        signal, calendar, last = self._series[source]
        plans = [plan for plan in self._plans if plan.source == source]
        if calendar.zero != self._reference and allowed_in(plans[0].target.tasks, "horizon"):
            self.notes.append(f"Horizon 0 of `{source}` ends on {calendar.zero}.")
        if signal.dates[-1] + max(_WEEK, calendar.days * _DAY) <= last:
            warn(
                f"The data of `{source}` end on {signal.dates[-1]}, though the round could use "
                f"them up to {calendar.date_of(calendar.horizon_by(last))}. Fetch the latest.",
                DataWarning,
            )
        ends = zip(signal.axis()[1], signal.last_reports(), strict=True)
        if early := [f"{label} ({end.date()})" for label, end in ends if end < signal.dates[-1]]:
            self.notes.append(f"The reports of `{source}` end early for {', '.join(early)}.")
        skipping: dict[str, list[str]] = {}  # by what is skipped, the targets
        for plan in plans:
            for name in plan.target.free:
                given = {place.ids[name] for place in plan.places}
                if absent := [x for x in allowed_in(plan.target.tasks, name) if x not in given]:
                    skipped = f"{name} {listing(absent, len(absent))}"
                    skipping.setdefault(skipped, []).append(plan.target.id)
            if cuts := plan.question.changes:
                self.notes.append(f"`{plan.target.id}` has the cut-offs {cuts} per 100,000.")
        for skipped, targets in skipping.items():
            self.notes.append(f"Skipped in {listing(targets)}, for lack of data: {skipped}.")

    def _why_nothing(self, reasons: dict[str, str]) -> str:
        if len(own := [reasons[each] for each in reasons if each in self._reported]) == 1:
            return own[0]
        if own:
            return " ".join(f"For `{x}`: {reasons[x]}" for x in reasons if x in self._reported)
        return (
            f"The data hold {listing(signal.name for signal in self._signals)}, and the hub asks "
            f"for {listing(reasons)}. Name the hub's target in `targets`, and choose its rows with "
            'where={"COLUMN": "VALUE"} or its column with columns=["COLUMN"].'
        )


def _without_negatives(signal: Signal, notes: list[str] | None = None) -> Signal:
    """A value under 0 corrects earlier reports, and tells nothing of its own date."""
    negative = signal.table.apply(pd.to_numeric, errors="coerce") < 0
    if not negative.any(axis=None):
        return signal
    if notes is not None:
        notes.append(f"The values of `{signal.name}` that are under 0 are taken as missing.")
    return signal._replace(table=signal.table.mask(negative)).dated_by(signal.dates[-1])
