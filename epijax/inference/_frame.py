"""The rows on which a prediction runs its model, and the times that it is asked for."""

import math
from typing import Any, NamedTuple

import numpy as np

from epijax.data._observations import Observations
from epijax.data._wrong_type import not_observations
from epijax.inference._own_time import asked_times
from epijax.inference._reported import with_usual_sizes
from epijax.program._likelihood import ProcessClock
from epijax.program._sites import Sites


class Frame(NamedTuple):
    rows: Any  # the data with the rows of the horizon, on which series are returned
    data: Any  # what the model is given, which may have one more row to take a process further
    axis: Any  # the `Observations` whose times label the prediction, if there are any
    clocks: list[ProcessClock]
    asked: np.ndarray | None
    has_course: bool

    @property
    def has_extra_row(self) -> bool:
        return isinstance(self.data, Observations) and len(self.data) > len(self.rows)


def frame_of(data: Any, rows: Any, fitted: Sites, horizon: float, times: Any) -> Frame:
    original: Any = fitted.trace.data
    clocks = [call.outcome.clock for call in fitted.trace.calls if call.outcome.clock]
    asked = asked_times(times, original, clocks)
    has_course = original is not None and bool(clocks) and (asked is None or len(asked) > 0)
    last = -np.inf if asked is None else asked.max(initial=-np.inf)
    extended = rows
    if has_course and isinstance(data, Observations):
        extended = _reaching(rows, max(data.times[-1] + horizon, last), clocks)
    elif has_course and last > original.times[-1]:
        raise not_observations(data, "A prediction with `times` past the data")
    extended = with_usual_sizes(extended, fitted)
    axis = extended if isinstance(extended, Observations) else original
    return Frame(rows, extended, axis, clocks, asked, has_course)


def _reaching(rows: Any, end: float, clocks: list[ProcessClock]) -> Any:
    """The data, with an empty row at the time `end` if that lies past them."""
    step = max(clock.step for clock in clocks)
    if (beyond := end - rows.times[-1]) <= 1e-9 * (1 + abs(end)):
        return rows
    # A process that moves in steps can stop only after a whole one.
    whole = step * math.ceil(beyond / step - 1e-9) if step else beyond
    return rows._with_empty_row(max(rows.times[-1] + whole, end))
