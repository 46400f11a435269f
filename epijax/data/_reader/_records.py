"""The chosen rows of a table, read as times, labels and numbers."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.data._published_zeros import may_hide_zero, tops_without_zero, without_zero
from epijax.data._ranges import Ranged, is_range, under_limit, with_exact
from epijax.data._reader._cells import (
    is_formula_error,
    is_marker,
    is_suppressed,
    is_zero_word,
    may_be_zero,
    natural_order,
    spelling,
    text,
    without_footnote,
)
from epijax.data._reader._kinds import BLANKS, Kind, kind
from epijax.data._reader._labels import check_not_dates
from epijax.data._reader._layout import Layout, date_of_column
from epijax.data._reader._messages import Notes, argument, counted, quoted
from epijax.data._reader._numbers import is_number, read_numbers, readings, shown_mark
from epijax.data._reader._options import Options
from epijax.data._reader._period_starts import check_not_starts, period_ends
from epijax.data._reader._range_cells import (
    is_percentage,
    is_undetected,
    may_be_undetected,
    read_cells,
    written_range,
)
from epijax.data._reader._swaps import check_no_swaps
from epijax.data._reader._table import (
    Column,
    Source,
    Table,
    TableBuilder,
    between_first_and_last,
    label_key,
)
from epijax.data._reader._time_columns import combine_times, read_times, with_clock
from epijax.data._reader._untimed import check_untimed_rows
from epijax.data._spans import age_bands, has_bands, names_age
from epijax.data._times import FIRST_DAY, LAST_DAY, day_number, describe_time
from epijax.runtime._errors import DataError, listing, unknown_name

BLANK = "(blank)"
# The columns that a wide table is melted into. `text` never returns a control character.
_DATES, _CELLS = "\0dates", "\0cells"
_NO_PERCENT = "Take the percent signs out, and divide by 100 if the model expects shares"


class Records(NamedTuple):
    """A row's number in the file, its time, and by name its labels, values and constants.

    The codes of `labels` follow the order that the labels are to have. `start` and `end` are the
    range of times asked for, or infinite. `as_of` has the date from which each row was known.
    `ranges` has the ends of every value of the series that have any. `since` has the start of each
    row's span, and `turns` numbers the surveys that share a time.
    """

    numbers: np.ndarray
    times: np.ndarray
    unit: str | None
    labels: dict[str, Column]
    values: dict[str, np.ndarray]
    constants: dict[str, np.ndarray]
    start: float
    end: float
    as_of: np.ndarray | None
    ranges: dict[str, np.ndarray]
    since: np.ndarray | None
    by_age: bool
    turns: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Records":
        return self._replace(
            numbers=self.numbers[rows],
            times=self.times[rows],
            labels={name: Column(c.codes[rows], c.cells) for name, c in self.labels.items()},
            values={name: values[rows] for name, values in self.values.items()},
            constants={name: values[rows] for name, values in self.constants.items()},
            as_of=None if self.as_of is None else self.as_of[rows],
            ranges={name: ends[rows] for name, ends in self.ranges.items()},
            since=None if self.since is None else self.since[rows],
            turns=None if self.turns is None else self.turns[rows],
        )

    def when(self, time: float) -> str:
        return describe_time(time, None if self.unit is None else 0)


def read_records(source: Source, layout: Layout, options: Options, notes: Notes) -> Records:
    return _RecordReader(source, layout, options, notes).read()


class _RecordReader:
    def __init__(self, source: Source, layout: Layout, options: Options, notes: Notes) -> None:
        self.source, self.layout, self.options, self.notes = source, layout, options, notes
        builder = TableBuilder(layout.needed, pooled=layout.dated_columns)
        source.select(builder, layout.filters)
        self.table = builder.table()
        for index, each in enumerate(layout.filters):
            each.check(layout.filters[:index], notes)
        self.series = layout.series
        if layout.dated_columns:
            self.table = _melted(
                self.table, layout.dated_columns, [*options.zeros, *options.markers]
            )
            self.series = dict.fromkeys(layout.series, _CELLS)
        elif not (options.columns or options.line_list):
            self.series = {name: name for name in layout.series if self._mostly_numbers(name)}
            self.series = self.series or {n: n for n in layout.series if self._only_ranges(n)}
            self._check_no_percentages()
        if not self.series:
            raise DataError(
                f"No column holds a series of numbers; the columns are {listing(source.names)}. "
                'Give line_list=True if each row is a case, or else columns=["COLUMN"].'
            )

    def _check_no_percentages(self) -> None:
        """Point out a column that was passed over for its percent signs."""
        used = {*self.series, *self.layout.groups, *(x.column for x in self.layout.filters)}
        for name in (name for name in self.source.names if name not in used):
            texts = [cell for cell in self.source.sampled(name) if kind(cell) is Kind.TEXT]
            found = list(filter(is_percentage, texts))
            if len(found) > len(texts) / 2:
                problem = (
                    f"{quoted(name)} holds percentages such as {quoted(text(found[0]))}, which are "
                    f"not read. {_NO_PERCENT}"
                )
                if not self.series:
                    raise DataError(f"{problem}.")
                others = argument("columns", list(self.series))
                self.notes.add("percentages", f"{problem}, or give {others} to do without it.")

    def read(self) -> Records:
        bands = self._bands()
        times, unit = self._times() if bands is None else (bands[1], None)
        start, end = (self._bound(name, unit) for name in ("start", "end"))
        # The first count is the rise from the total before it.
        keep = (times >= (-np.inf if self.options.to_counts else start)) & (times <= end)
        for codes, cells in (self.table.columns[name] for name in self.layout.as_of):
            keep &= np.array([text(cell) not in self.options.missing for cell in cells])[codes]
        if not (keep & (times >= start)).any():
            origin = None if unit is None else 0
            first, last = (describe_time(f(times), origin) for f in (np.nanmin, np.nanmax))
            raise DataError(f"No row is between `start` and `end`: they run {first} to {last}.")
        whole, self.table = self.table, self.table.take(keep)
        for name in self.options.limits.keys() - self.series.keys():
            raise unknown_name("`limits` names", name, "series", self.series)
        for name in self.options.markers.keys() & self.series.keys():
            raise DataError(
                f"`limits` gives the series `{name}` a range. Give it a number, or give the range "
                f"to the cell that stands for it, as in {argument('limits', {'*': '<5'})}."
            )
        read = {name: self._series(name, column) for name, column in self.series.items() if column}
        for name, column in self.series.items():
            if column and name not in self.options.limits and may_hide_zero(read[name].ends).any():
                tops = self._tops_without_zero(whole, column, times)
                read[name] = without_zero(read[name], tops)
        since = None if bands is None else bands[0][keep]
        if self.layout.since:
            since = self._since(self.layout.since[0], times[keep], unit)
        return Records(
            numbers=self.table.numbers,
            times=times[keep],
            unit=unit,
            labels={name: self._labels(name) for name in self.layout.groups},
            values={
                name: np.ones(keep.sum()) if column is None else read[name].values
                for name, column in self.series.items()
            },
            constants={name: self._exact(c) for name, c in self.layout.constants.items()},
            start=start,
            end=end,
            as_of=self._as_of(self.layout.as_of[0], unit) if self.layout.as_of else None,
            ranges={name: with_exact(*x) for name, x in read.items() if is_range(x.ends).any()},
            since=since,
            by_age=unit is None and (bands is not None or any(map(names_age, self.layout.time))),
        )

    def _bands(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Each row's first and last age, if the times are bands of ages."""
        names = self.layout.time
        if len(names) != 1 or not names_age(names[0]):
            return None
        column = self.table.columns[names[0]]
        if not has_bands(column.cells):
            return None
        remedy = "Give the age at which it ends as `end`, such as 90."
        starts, ends = age_bands(column.cells, self._bound("end", None), remedy)
        if np.isnan(ends).any():
            series, times = [name for name in self.series.values() if name], ends[column.codes]
            check_untimed_rows(
                self.source, self.table, names, column, times, series, self.options, self.notes
            )
        return starts[column.codes], ends[column.codes]

    def _since(self, name: str, times: np.ndarray, unit: str | None) -> np.ndarray:
        starts = self._like_times(name, unit, "the start of the row's span")
        for row in np.flatnonzero(starts > times):
            raise DataError(
                f"Row {self.table.numbers[row]} starts after it ends, going by {quoted(name)}. "
                "`since` names the column of starts, and `time` that of ends."
            )
        return starts

    def _times(self) -> tuple[np.ndarray, str | None]:
        names = self.layout.time or [_DATES]
        column = _joined([self.table.columns[name] for name in names])

        def place_of_row(row: int) -> str:
            return f"Row {self.table.numbers[row]}" if self.layout.time else "The header"

        def place(code: int) -> str:
            return place_of_row(column.first_row(code))

        if len(names) > 1:
            values, unit = combine_times(names, column.cells, place, self.options)
            column = Column(column.codes, [" ".join(map(text, cells)) for cells in column.cells])
        else:
            others = self.source.sampled(names[0]) if self.layout.time else []
            dates = read_times(names[0], column.cells, others, place, self.options, self.notes)
            values, unit = dates or (self._cell_values(names[0]), None)
        if unit is not None:
            values = np.where((values < FIRST_DAY) | (values > LAST_DAY), np.nan, values)
        values[[text(cell) in self.options.missing for cell in column.cells]] = np.nan
        times = values[column.codes]
        if not self.layout.time:
            for code in np.flatnonzero(np.isnan(values)):
                raise DataError(
                    f"The column {quoted(text(column.cells[code]))} is not headed by a date that "
                    "is written like the others. Mend its name."
                )
        elif np.isnan(times).any():
            series = [column for column in self.series.values() if column]
            check_untimed_rows(
                self.source, self.table, names, column, times, series, self.options, self.notes
            )
        if unit == "day":
            stated = self.options.date_format is not None
            check_no_swaps(times, place_of_row, stated, self.notes)
            if self.options.dated_by == "start":
                return period_ends(times, self.options.periods), unit
            if self.options.dated_by is None and not self.layout.since:
                check_not_starts(times, self.source, self.layout.time, self.notes)
        return times, unit

    def _as_of(self, name: str, unit: str | None) -> np.ndarray:
        meaning = "that from which the row was known. A row whose cell is in `missing` is left out"
        known = self._like_times(name, unit, meaning)
        column = self.table.columns[name]
        return known if unit is None else with_clock(known, column.cells, column.codes)

    def _like_times(self, name: str, unit: str | None, meaning: str) -> np.ndarray:
        column, place = self.table.columns[name], partial(self._place, name)
        # The format of the times need not be that of this column.
        plain = replace(self.options, date_format=None)
        ways = [self.options, plain] if self.options.date_format else [plain]
        for options in ways:
            others = self.source.sampled(name)
            dates = read_times(name, column.cells, others, place, options, self.notes)
            if unit is None or dates and not np.isnan(dates.values).all():
                break
        values = dates.values if dates else self._cell_values(name)
        unread = np.isnan(values) | ((dates is None) != (unit is None))
        for code in np.flatnonzero(unread).tolist():
            raise DataError(
                f"{place(code)} has {quoted(text(column.cells[code]) or BLANK)}. Like the times, "
                f"it must be a {'date' if unit else 'number'}: {meaning}."
            )
        return values[column.codes]

    def _bound(self, name: str, unit: str | None) -> float:
        bound = getattr(self.options, name)
        if bound is None:
            return -np.inf if name == "start" else np.inf
        if unit is None:
            try:
                return float(bound)
            except (TypeError, ValueError):
                raise DataError(f"The times are numbers, so `{name}` must be one.") from None
        day = day_number(text(bound))
        # A last date takes in its whole day.
        return np.nextafter(day + 1, day) if name == "end" and day % 1 == 0 else day

    def _labels(self, name: str) -> Column:
        column = self.table.columns[name]
        written = [text(cell) for cell in column.cells]
        asked = next((each.wanted for each in self.layout.filters if each.column == name), [])
        rank = {label_key(label): index for index, label in enumerate(asked)}
        labels = sorted(set(written), key=lambda x: (rank.get(label_key(x), 0), natural_order(x)))
        check_not_dates(name, labels, self.notes)
        spellings: dict[Any, str] = {}
        for label in labels:
            if (twin := spellings.setdefault(spelling(label), label)) != label:
                self.notes.add(
                    "spelling",
                    f"`{name}` has both {quoted(twin)} and {quoted(label)}, which were kept "
                    "apart. If they are the same, give them one spelling in the file.",
                )
        position = {label: index for index, label in enumerate(labels)}
        codes = np.array([position[label] for label in written], np.int32)[column.codes]
        return Column(codes, [label or BLANK for label in labels])

    def _series(self, series: str, name: str) -> Ranged:
        """The rows of a series' column, with any limit of detection applied."""
        column, limit = self.table.columns[name], self.options.limits.get(series)
        marks = {*self.options.missing, *self.options.zeros, *self.options.markers}
        unmarked = {code: c for code, c in enumerate(column.cells) if text(c) not in marks}
        self._check_nothing_hidden(name, unmarked, limit is not None)
        undetected = np.array([is_undetected(c) and text(c) not in marks for c in column.cells])
        if limit is None and not undetected.any():
            return self._numbers(name)
        if series in self.layout.limits:
            limit = self._exact(self.layout.limits[series])
        limit = np.asarray(limit, float)
        for row in np.flatnonzero(undetected[column.codes] & np.isnan(limit)):
            raise DataError(
                f"Row {self.table.numbers[row]} of `{series}` has {quoted(column.label(row))}, and "
                f"no limit of detection. Give it as a number or as the column that holds it, as in "
                f"{argument('limits', {series: 0.5})}."
            )
        return under_limit(self._numbers(name, undetected), limit, undetected[column.codes])

    def _check_nothing_hidden(self, name: str, cells: dict[int, Any], has_limit: bool) -> None:
        """Refuse cells that may hide a low value, since to leave those out biases a fit upwards."""
        labels = {code: text(cell) for code, cell in cells.items() if isinstance(cell, str)}
        doubtful = {c: x for c, x in labels.items() if is_suppressed(x) or may_be_undetected(x)}
        if not doubtful:
            return
        below = [text(c) for c in cells.values() if (x := written_range(c)) and x.low is None]
        for code, label in doubtful.items():
            cell, missing = (
                f"{self._place(name, code)} has {quoted(label)}",
                argument("missing", label),
            )
            as_range = argument("limits", {label: below[0] if below else "<5"})
            if is_suppressed(label):
                raise DataError(
                    f"{cell}, which marks a suppressed value. To leave out small values would bias "
                    "a fit upwards. Give the range that the source's notes state, as in "
                    f"{as_range}, or {missing} if it is missing for a reason other than its size."
                )
            if has_limit or below:
                raise DataError(
                    f"{cell}. Give {argument('zeros', label) if has_limit else as_range} if it "
                    f"means not detected, which is under the limit, or {missing} if it means "
                    "no data."
                )

    def _tops_without_zero(self, table: Table, name: str, times: np.ndarray) -> list[float]:
        """Going by the whole `table`, so that `start` and `end` do not change what `<5` means."""
        column = table.columns[name]
        # Rows outside those bounds may hold anything, and only their small counts matter.
        values, ends = self._read_cells(
            column.cells, lambda cells, _: np.array([np.fmax(*readings(cell)) for cell in cells])
        )
        rows = np.argsort(times, kind="stable")[: np.sum(~np.isnan(times))]
        groups = [table.columns[group] for group in self.layout.groups]
        strata = _joined(groups).codes[rows] if groups else np.zeros(len(rows), int)
        codes = column.codes[rows]
        return tops_without_zero(Ranged(values[codes], ends[codes]), strata)

    def _read_cells(self, cells: list[Any], read: Callable[..., np.ndarray]) -> Ranged:
        """With the meanings that `limits`, `missing` and `zeros` give to some of them."""
        ranges = self.options.markers
        meant = [ranges.get(text(cell), cell) for cell in cells] if ranges else cells
        values, ends = read_cells(meant, read)
        for marks, value in ((self.options.missing, np.nan), (self.options.zeros, 0.0)):
            if marks:
                marked = [text(cell) in marks for cell in cells]
                values[marked], ends[marked] = value, np.nan
        return Ranged(values, ends)

    def _exact(self, name: str) -> np.ndarray:
        """The rows of a column of constants or limits."""
        values, ends = self._numbers(name)
        for row in np.flatnonzero(is_range(ends)):
            raise DataError(
                f"Row {self.table.numbers[row]} of {quoted(name)} has "
                f"{quoted(self.table.columns[name].label(row))}, but only a series can hold a "
                "range. Mend the cell, or give a number in the place of the column."
            )
        return values

    def _numbers(self, name: str, undetected: Any = False) -> Ranged:
        column = self.table.columns[name]
        values, ends = self._read_cells(column.cells, partial(self._read_numbers, name))
        markers: Counter[str] = Counter()
        rows = np.bincount(column.codes)
        noted = [i for i, cell in enumerate(column.cells) if without_footnote(cell) is not cell]
        if noted := [
            code for code in noted if not np.isnan(values[code]) and not is_range(ends[code])
        ]:
            label = text(column.cells[noted[0]])
            self.notes.add(
                "footnote",
                f"{self._place(name, noted[0])} has {quoted(label)}, which was read as "
                f"{values[noted[0]]:.15g}. See the file's note on it; "
                f"{argument('missing', label)} leaves it out.",
                int(rows[noted].sum()),
            )
        for code in np.flatnonzero(np.isnan(values) & np.logical_not(undetected)).tolist():
            label = text(column.cells[code])
            if not label or label in self.options.missing:
                continue
            if not is_marker(label):
                raise DataError(self._no_number(name, code))
            if is_formula_error(label):
                self.notes.add(
                    "formula",
                    f"{self._place(name, code)} has {quoted(label)}, left by a formula that "
                    f"failed, and was read as missing. Mend the formula, or give "
                    f"{argument('missing', label)} to confirm that.",
                    int(rows[code]),
                )
            else:
                markers[label] += int(rows[code])
        if markers:
            zeros = [label for label in markers if may_be_zero(label)]
            self.notes.add(
                "zero markers" if zeros else "markers",
                f"{'The table' if name == _CELLS else quoted(name)} has "
                f"{counted(markers.total(), 'value')} marked as missing: "
                + ", ".join(f"{quoted(label)} ({n:,})" for label, n in markers.most_common(5))
                + f". They are left out, not taken as zero; {argument('missing', [*markers][:5])} "
                "confirms that."
                + (f" If they stand for zero, give {argument('zeros', zeros)}." if zeros else ""),
            )
        return Ranged(values[column.codes], ends[column.codes])

    def _no_number(self, name: str, code: int) -> str:
        cell = self.table.columns[name].cells[code]
        problem = f"{self._place(name, code)} has {quoted(text(cell))}, which is no number"
        if is_number(without_footnote(cell)):
            problem += " with the decimal mark of the other cells"
        if is_percentage(cell):
            missing = argument("missing", text(cell))
            return f"{problem}. {_NO_PERCENT}, or give {missing} to read it as missing."
        if is_zero_word(text(cell)):
            return f"{problem}. If it stands for zero, give {argument('zeros', text(cell))}."
        chosen = self.options.columns or name == _CELLS
        return (
            f"{problem}. Mend the cell, or give {argument('missing', text(cell)[:100])} to read it "
            "as missing" + ("." if chosen else ', or columns=["COLUMN"] to read other columns.')
        )

    def _cell_values(self, name: str) -> np.ndarray:
        cells = list(map(without_footnote, self.table.columns[name].cells))
        return self._read_numbers(name, cells, range(len(cells)))

    def _read_numbers(self, name: str, numbers: list[Any], codes: Any) -> np.ndarray:
        return read_numbers(
            numbers,
            lambda index: self._place(name, codes[index]),
            stated=self.options.decimal,
            elsewhere=self._decimal_mark,
            separator=self.source.separator,
        )

    @cached_property
    def _decimal_mark(self) -> str | None:
        return shown_mark({c for row in self.source.sample for c in row if isinstance(c, str)})

    def _place(self, name: str, code: int) -> str:
        row = self.table.columns[name].first_row(code)
        column = self.table.columns[_DATES].label(row) if name == _CELLS else name
        return f"Row {self.table.numbers[row]} of {quoted(column)}"

    def _mostly_numbers(self, name: str) -> bool:
        column = self.table.columns[name]
        # A range is a label in a column of ages, and may be a value in any other.
        for_range = -1 if names_age(name) else 0
        votes = np.array([self._vote(c, for_range) for c in column.cells], np.int8)[column.codes]
        return bool(votes.any() and votes.sum() >= 0 or self._only_limits(name))

    def _only_limits(self, name: str) -> bool:
        """Whether every value is under a limit. Labels have other ranges too."""
        labels = [text(cell) for cell in self.table.columns[name].cells if kind(cell) is Kind.RANGE]
        under = all(label.startswith(("<", "≤")) or is_undetected(label) for label in labels)
        return under and self._only_ranges(name)

    def _only_ranges(self, name: str) -> bool:
        kinds = set(map(kind, self.table.columns[name].cells)) - set(BLANKS)
        return kinds == {Kind.RANGE} and not names_age(name)

    def _vote(self, cell: Any, for_range: int) -> int:
        label = text(cell)
        if is_number(without_footnote(cell)) or label and label in self.options.zeros:
            return 1
        if label and label in self.options.markers:
            return 1
        if kind(label) in BLANKS or is_suppressed(label) or label in self.options.missing:
            return 0
        return for_range if kind(cell) is Kind.RANGE else -1


def _joined(columns: list[Column]) -> Column:
    """Several columns as one, whose cells are tuples."""
    if len(columns) == 1:
        return columns[0]
    codes, rows = pd.MultiIndex.from_arrays([column.codes for column in columns]).factorize()
    cells = [tuple(c.cells[code] for c, code in zip(columns, row, strict=True)) for row in rows]
    return Column(codes, cells)


def _melted(table: Table, dated: list[str], values: list[str]) -> Table:
    """A wide table with a row for each cell, less the notes above and below its numbers."""
    cells = table.columns[dated[0]].cells
    codes = np.stack([table.columns[name].codes for name in dated])
    marks = set(values) - {""}
    numeric = np.array([kind(c) in (Kind.NUMBER, Kind.RANGE) or text(c) in marks for c in cells])
    numeric |= np.array([is_suppressed(text(cell)) for cell in cells])
    has_number = numeric[codes].any(axis=0)
    if not has_number.any():
        raise DataError("The chosen rows hold no numbers.")
    keep = between_first_and_last(has_number) & (table.filled > 0)
    labels = {name: table.columns[name] for name in table.columns.keys() - set(dated)}
    table = table._replace(columns=labels).take(keep)

    columns = {n: Column(np.tile(c.codes, len(dated)), c.cells) for n, c in table.columns.items()}
    columns[_CELLS] = Column(codes.ravel(), cells).take(np.tile(keep, len(dated)))
    dates = np.arange(len(dated), dtype=np.int32).repeat(keep.sum())
    columns[_DATES] = Column(dates, list(map(date_of_column, dated)))
    return Table(columns, np.tile(table.numbers, len(dated)), np.tile(table.filled, len(dated)))
