"""When each row of `Observations` was observed, checked and put in order."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.data._reader._kinds import mentions
from epijax.data._spans import AGE, age_bands, has_bands, names_age
from epijax.data._times import FIRST_DAY, LAST_DAY, as_times, describe_time
from epijax.data._vintages import vintage_order
from epijax.runtime._errors import DataError


class RowTimes(NamedTuple):
    """`times`, `spans` and `as_of` are in `order`. Dates are day numbers."""

    given: Any  # the times in the user's order, to which other arrays are matched
    order: np.ndarray
    times: np.ndarray
    dated: bool
    spans: tuple[float, ...] | None
    as_of: np.ndarray | None
    axis: str
    unit: str | None  # that of plain numbers, where their name tells


def row_times(times: Any, since: Any, as_of: Any, repeats: str | None) -> RowTimes:
    if repeats not in (None, "keep"):
        raise DataError(f'`repeats` can only be "keep" here, not {repeats!r}. See `read_data`.')
    name = getattr(times, "name", None)
    by_age = names_age(name)
    cells = np.asarray(times)
    if cells.ndim == 1 and cells.dtype.kind in "OU" and has_bands(cells.tolist()):
        if since is not None:
            raise DataError("Bands of ages have their own starts. Leave out `since`.")
        since, ends = age_bands(cells.tolist(), np.inf, "Give it one, as in 65-89.")
        times = pd.Series(ends, times.index) if isinstance(times, pd.Series) else ends
        by_age = True
    numbers, dated = as_times(times)
    _check_times(numbers, dated)
    axis = AGE if by_age and not dated else ""
    units = [unit for unit in ("day", "week", "month", "year") if mentions(str(name), unit)]
    unit = units[0] if units and not (dated or by_age) else None
    if as_of is not None:
        if since is not None or repeats:
            raise DataError(
                "`as_of` tells rows apart by their time alone, so it takes no spans and no "
                "`repeats`. Keep the latest revision of each survey, and leave `as_of` out."
            )
        known = _like_times("as_of", as_of, len(numbers), dated)
        order = vintage_order(numbers, known, dated)
        return RowTimes(times, order, numbers[order], dated, None, known[order], axis, unit)
    starts = numbers if since is None else _starts(since, numbers, dated)
    order = np.lexsort((starts, numbers))
    if not repeats:
        _check_distinct(starts, numbers, order, dated)
    spans = tuple((numbers - starts)[order].tolist()) if np.any(starts < numbers) else None
    return RowTimes(times, order, numbers[order], dated, spans, None, axis, unit)


def _check_times(numbers: np.ndarray, dated: bool) -> None:
    for row in np.flatnonzero(~np.isfinite(numbers)):
        raise DataError(f"Row {row + 1} has no time. Give it one, or drop the row.")
    for row in np.flatnonzero(dated & ((numbers < FIRST_DAY) | (numbers > LAST_DAY))):
        raise DataError(f"Row {row + 1} has a date outside 1678 to 2261. Give times as numbers.")


def _like_times(name: str, values: Any, rows: int, dated: bool) -> np.ndarray:
    numbers, are_dates = as_times(values)
    if len(numbers) != rows or are_dates != dated:
        kind = "date" if dated else "number"
        raise DataError(f"Like the times, `{name}` must have a {kind} for each of the {rows} rows.")
    _check_times(numbers[np.isfinite(numbers)], dated)
    return numbers


def _starts(since: Any, ends: np.ndarray, dated: bool) -> np.ndarray:
    starts = _like_times("since", since, len(ends), dated)
    for row in np.flatnonzero(~(np.isfinite(starts) & (starts <= ends))):
        raise DataError(
            f"Row {row + 1} ends on {describe_time(ends[row], 0 if dated else None)}, so its "
            "`since` must be then or earlier."
        )
    return starts


def _check_distinct(starts: np.ndarray, ends: np.ndarray, order: np.ndarray, dated: bool) -> None:
    for position in np.flatnonzero((np.diff(starts[order]) == 0) & (np.diff(ends[order]) == 0)):
        first, second = order[position : position + 2]
        when = describe_time(ends[first], 0 if dated else None)
        raise DataError(
            f"Rows {first + 1} and {second + 1} are both for {when}. Keep one, or add them up. If "
            'they are separate surveys, give repeats="keep".'
        )
