"""What a backtest's fit sees at each origin, and the later reports that it forecasts."""

from typing import Any

import numpy as np

from epijax.data._observations import Observations
from epijax.dynamics.parameters._steps import as_list
from epijax.runtime._errors import EpijaxError, check_count

# Times in years are rounded in files, so those that differ by this share of a step are equal.
_SLACK = 0.02


def known_at(data: Observations, origins: Any, horizon: float) -> dict[str, Observations]:
    """What was known at each origin, by its date or time."""
    if not 0 < horizon < np.inf:
        raise EpijaxError(f"`horizon` must be a positive length of time, not {horizon}.")
    data._extended(horizon)  # which refuses one past the limit
    times, slack = data.times, 1e-6 * horizon
    if isinstance(origins, int | np.integer):
        check_count("origins", origins)
        origins = times[-1] - horizon * np.arange(min(origins, len(times)), 0, -1)
    if not (wanted := sorted(float(data.time(when)) for when in as_list(origins))):
        raise EpijaxError("Give one of the `origins` at least.")
    known = {}  # of origins that see the same rows, the last
    for when in wanted:
        if data._vintages is None:
            then = data._rows(slice(max(int(np.searchsorted(times, when + slack)), 1)))
        else:
            then = data.as_of(when)
        after = int(np.searchsorted(times, (last := then.times[-1] + offset(then, data)) + slack))
        if len(then) < 2 or after == len(times):
            raise EpijaxError(
                f"Each origin needs two rows up to it and one after, and the data run from "
                f"{data._when(0)} to {data._when(-1)}. Give fewer `origins`, or others."
            )
        if times[after] - last > (1 + _SLACK) * horizon:
            raise EpijaxError(
                f"The data have no row within horizon={horizon:g} of the origin "
                f"{then._when(-1)}. The horizon is in units of time, not in rows."
            )
        # Six digits would not tell the days of a year such as 2020.0027 apart.
        known[f"time {last:.12g}" if data.dates is None else then._when(-1)] = then
    return known


def last_rows(known: Observations, reach: float) -> Observations:
    """Those within `reach` of the end. Late reports are still learnt from all that was known."""
    window = known._rows(slice(int(np.searchsorted(known.times, known.times[-1] - reach)), None))
    window._vintages = known._vintages
    return window


def offset(part: Observations, whole: Observations) -> int:
    """The time in `whole` of the time 0 of `part`."""
    return 0 if whole._first_day is None else int(part._first_day - whole._first_day)


def rows_ahead(
    seen: Observations, data: Observations, horizon: float
) -> tuple[Observations, np.ndarray, np.ndarray]:
    """`seen` with missing rows to forecast, each with the window of the report that it stands for.

    It also gives the places of those reports in `data`, and of their rows in the result.
    """
    times, last = data.times - offset(seen, data), seen.times[-1]
    slack = _SLACK * min(map(data.period, data.names))
    reports = np.flatnonzero((times > last + 1e-6 * horizon) & (times <= last + horizon + slack))
    # The usual rows also fill any gap, which a model that goes row by row needs.
    usual = seen._extended(horizon)
    rows = np.abs(usual.times - times[reports, None]).argmin(axis=1)
    on_time = (np.abs(usual.times[rows] - times[reports]) <= slack) & (rows >= len(seen))
    if on_time.all() and _cover_the_same(usual, rows, data, reports):
        return usual, reports, rows
    own = seen._with_rows(times[reports].tolist(), dict.fromkeys(seen.names, {}))
    own._spans = seen._spans and seen._spans + _at(data._spans, reports)
    for name, schedule in seen._schedules.items():
        # Where a window is not known, a model that needs it asks for `periods`.
        before, after = schedule.lengths, data._schedules[name].lengths
        lengths = before + _at(after, reports) if before and after else None
        own._schedules[name] = schedule._replace(lengths=lengths)
    return own, reports, len(seen) + np.arange(len(reports))


def _cover_the_same(
    forecast: Observations, rows: np.ndarray, data: Observations, reports: np.ndarray
) -> bool:
    if data._spans is not None:
        return False
    for name in data.names:
        ours, theirs = forecast._schedules[name].lengths, data._schedules[name].lengths
        if ours is None:  # then no model reads a window
            continue
        has_value = ~np.isnan(data[name][reports]).all(axis=tuple(range(1, data[name].ndim)))
        if theirs is None or not np.allclose(
            _at(ours, rows[has_value]), _at(theirs, reports[has_value]), rtol=_SLACK
        ):
            return False
    return True


def _at(values: Any, rows: np.ndarray) -> tuple[float, ...]:
    return tuple(values[row] for row in rows)
