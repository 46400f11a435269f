"""What was known of each signal when a round was due."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.hubs._calendar import Calendar, as_day, calendar_of
from epijax.hubs._matching import is_running_total
from epijax.hubs._signals import Signal
from epijax.hubs._tasks import HubTarget, HubTask, horizons_in
from epijax.runtime._errors import EpijaxError

DAY = np.timedelta64(1, "D")
# Some hubs leave old rounds open for months. A deadline further off than this is none.
_LATEST_DEADLINE = 6 * DAY


class Series(NamedTuple):
    """A target's reports."""

    signal: Signal
    calendar: Calendar
    last: np.datetime64  # the last date that the round may use
    has_negatives: bool


class Known(NamedTuple):
    reference: np.datetime64
    deadline: np.datetime64
    horizon_zero: Any
    task_ids: dict[str, str]  # for which the data have no column
    is_final: bool  # whether to drop the earlier vintages

    def series(self, target: HubTarget, signal: Signal) -> Series:
        if signal.table.isna().all(axis=None):
            raise EpijaxError(f"The data have no values for `{target.id}`.")
        if (signal := self._published(signal)).cells:
            if len(dates := signal.dates) < 2:
                raise EpijaxError(f"`{target.id}` has only one report, of {dates[0]}.")
            calendar = calendar_of(dates, len(dates), self.reference, target, self.horizon_zero)
            # The report of the round's own date is still to come, unless the horizons start later.
            is_to_come = min(horizons_in(target.tasks), default=0) <= 0
            last = min(calendar.zero, self.reference - DAY * is_to_come, self.deadline)
            signal = signal.dated_by(last)
            if (kept := _without_negatives(signal)).cells:
                return Series(kept, calendar, last, kept is not signal)
        raise EpijaxError(
            f"None of the data of `{target.id}` were published by the round's deadline, "
            f"{self.deadline}. To use later ones, give a later `deadline`."
        )

    def history(self, signal: Signal, last: np.datetime64) -> Signal:
        return _without_negatives(self._published(signal).dated_by(last))

    def _published(self, signal: Signal) -> Signal:
        known = signal.published_by(self.deadline).dated_by(self.reference)
        if known.cells and is_running_total(signal.name):
            known = known.increases()
        cells = [self.task_ids | cell for cell in known.cells]
        return (known.without_vintages() if self.is_final else known)._replace(cells=cells)


def deadline_of(task: HubTask, reference: np.datetime64) -> np.datetime64:
    end = task.due.get("end", 0)
    deadline = reference + end * DAY if isinstance(end, int) else as_day(end, "submissions_due")
    return deadline if deadline <= reference + _LATEST_DEADLINE else reference


def _without_negatives(signal: Signal) -> Signal:
    """A value under 0 corrects earlier reports, and tells nothing of its own date."""
    negative = signal.table.apply(pd.to_numeric, errors="coerce") < 0
    if not negative.any(axis=None):
        return signal
    return signal._replace(table=signal.table.mask(negative)).dated_by(signal.dates[-1])
