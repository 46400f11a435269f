"""What each column is for."""

import re
from collections import Counter

from epijax.data._reader import _dates, _kinds
from epijax.data._reader._cells import is_suppressed, loose, text, without_footnote, words
from epijax.data._reader._delay_names import DelayColumns, names_a_delay, numbered_columns
from epijax.data._reader._kinds import Kind, kind, mentions, time_unit
from epijax.data._reader._messages import Notes, argument
from epijax.data._reader._numbers import readings
from epijax.data._reader._options import Options
from epijax.data._reader._period_starts import end_column
from epijax.data._reader._rows import are_successive_times
from epijax.data._reader._table import Filter, Source
from epijax.data._spans import has_bands, names_age
from epijax.runtime._errors import DataError, listing


class Reading:
    """One call of `read_data`, with its columns by their names in the source.

    A wide table has `dated_columns` in place of `time`. A series without a column is the number of
    rows in a line list. `numbered` has the sets of columns that could be a triangle's delays.
    """

    def __init__(self, source: Source, options: Options, notes: Notes) -> None:
        self.source, self.options, self.notes, find = source, options, notes, source.find
        self.time = [find(name, "to take the times from") for name in options.time]
        self.as_of = [find(name, "to date the revisions by") for name in options.as_of]
        self.since = [find(name, "to start the spans at") for name in options.since]
        self.delay = [find(name, "to take the delays from") for name in options.report_delay]
        self.split = [find(name, "to split by") for name in options.split]
        self.strata = [find(name, "to take strata from") for name in options.strata]
        self.sum_over = [find(name, "to sum over") for name in options.sum_over]
        self.groups = self.split + self.strata + self.sum_over
        self.filters = [Filter(find(c, "to select by"), v) for c, v in options.where.items()]
        self.constants, self.limits = (
            {name: find(text(c), f"for `{name}`") for name, c in given if isinstance(c, str)}
            for given in (options.constants.items(), options.limits.items())
        )
        free = [n for n in self.source.names if n not in self.as_of + self.since + self.delay]
        self.dated_columns = [] if self.time else _dated_columns(self.source, free, options)
        if not (self.time or self.dated_columns):
            self.time = _time_columns(self.source, free, options)
        for name, uses in Counter(self.groups + self.time + self.as_of).items():
            if uses > 1:
                raise DataError(f"`{name}` can be only one of the time, a group and `as_of`.")
        self.series: dict[str, str | None] = {}
        self.numbered = self._numbered()
        self.series = self._series()

    @property
    def columns(self) -> list[str]:
        """Those of the series."""
        return [column for column in self.series.values() if column]

    @property
    def needed(self) -> list[str]:
        names = [*self.time, *self.dated_columns, *self.columns, *self.groups, *self.as_of]
        names += [*self.since, *self.delay, *self.constants.values(), *self.limits.values()]
        return list(dict.fromkeys(names))

    @property
    def unused(self) -> list[str]:
        used = {*self.needed, *(each.column for each in self.filters)}
        return [name for name in self.source.names if name not in used]

    @property
    def new_name(self) -> str | None:
        """A name in `columns` that is no column's, as for the series of a triangle."""
        names = [name for name, column in self.options.columns.items() if column in (name, None)]
        known = any(loose(name) in map(loose, self.source.names) for name in names)
        return names[0] if names and len(self.options.columns) == 1 and not known else None

    def numeric(self) -> list[str]:
        """The columns that have no other use, and may hold a series, going by their first rows."""
        found, marks = [], self.options.marks
        for name in self.unused:
            cells = self.source.sampled(name)
            cells = [x for x in cells if text(x) not in marks and not is_suppressed(text(x))]
            is_code = any(isinstance(x, str) and re.fullmatch(r"0\d+", text(x)) for x in cells)
            is_delay = (self.as_of or self.delay) and names_a_delay(name)
            is_other = is_code or is_delay or re.fullmatch(r"column \d+", name) or time_unit(name)
            numeric = _kinds.usual_kind(map(kind, cells)) in (Kind.NUMBER, Kind.RANGE, Kind.BLANK)
            found += [name] if numeric and not is_other else []
        return found

    def _numbered(self) -> list[DelayColumns]:
        options, names = self.options, self.unused
        if self.as_of or self.delay or self.dated_columns:
            return []
        if options.triangle and len(options.columns) > 1:
            names = [self.source.find(str(n), "for a delay") for n in options.columns.values()]
        elif options.columns and not (self.new_name and all(options.columns.values())):
            names = []
        if not (found := numbered_columns(names)) and options.triangle:
            raise DataError(
                "A triangle has two or more columns that are named by their delays, such as `0`, "
                "`d0`, `delay_0` or `value_0d`, and `columns` can only list those or give the "
                f"series a new name. The columns are {listing(self.source.names)}."
            )
        return found

    def _series(self) -> dict[str, str | None]:
        options, numbered = self.options, self.numbered
        # A triangle's own columns are known only by their names, and other columns may be text.
        if numbered and (options.triangle or options.columns or any(x.say_delay for x in numbered)):
            return {name: name for each in numbered for name in each.names}
        if self.dated_columns and options.columns and not self.new_name:
            raise DataError(
                "The table has a column for each date, so it holds one series, which can be given "
                'a new name, as in columns="cases". Choose its rows with where={"COLUMN": "VALUE"}.'
            )
        if self.dated_columns:
            return {self.new_name or "value": None}
        if None in options.columns.values() and not options.line_list:
            raise DataError("A series needs a column, unless each row is a case (line_list=True).")
        if options.columns or options.line_list:
            given = (options.columns or {"cases": None}).items()
            return {n: c and self.source.find(c, f"for the series `{n}`") for n, c in given}
        return {name: name for name in self.numeric()}


def date_of_column(name: str) -> str:
    """Without R's X before a digit, the number that tells twin names apart, or a footnote."""
    return without_footnote(re.sub(r"^X(?=\d)| \(\d+\)$", "", name))


def _dated_columns(source: Source, free: list[str], options: Options) -> list[str]:
    """The columns of a wide table."""
    labels, form = {name: date_of_column(name) for name in free}, options.date_format or ""
    formatted = _dates.formatted_week if re.search("%[WUV]", form) else _dates.formatted
    names = [n for n in free if kind(labels[n]) is Kind.DATE or form and formatted(labels[n], form)]
    others = list(labels.keys() - set(names))
    if Kind.DATE in map(source.kind, others):
        return names if len(names) > len(labels) / 2 and not has_bands(others) else []
    # Codes of counties look like a spreadsheet's days, but do not come in even steps.
    if not names and not any(map(time_unit, labels)):
        numbers = {name: label for name, label in labels.items() if label.isdigit()}
        compact = all(len(x) == 8 and _dates.numbered(int(x)) for x in numbers.values())
        names = list(numbers) if compact or are_successive_times([*numbers.values()]) else []
    return names if len(names) > 1 else []


def _time_columns(source: Source, free: list[str], options: Options) -> list[str]:
    labels = {name: [*filter(None, map(text, source.sampled(name)))] for name in free}
    free = [name for name in free if labels[name] and "season" not in words(name)]

    def named(*units: str) -> list[str]:
        return [name for name in free if time_unit(name) in units]

    def holds_days(name: str) -> bool:
        numbered = sum(bool(_dates.numbered(readings(label)[0])) for label in labels[name])
        written = name in dates and any(map(_dates.stamp, labels[name]))
        return written or mentions(name, "date") and numbered > len(labels[name]) / 2

    dates = [name for name in free if source.kind(name) is Kind.DATE]
    days = list(filter(holds_days, free))
    # From the surest sign of a time to the weakest.
    found = [name for name in days if time_unit(name) == "date"] or days or dates
    for units in [] if found else [("year", "month", "day"), ("year", "week"), ("year", "month")]:
        if all(len(named(unit)) == 1 for unit in units):
            return [named(unit)[0] for unit in units]
    found = found or named("date") or named("time") or named("day", "week", "month", "year")
    if options.date_format or options.weeks:
        found = found or [n for n in free if mentions(n, "date") or mentions(n, "week")]
    found = found or [name for name in free if names_age(name) and name not in options.strata]
    if not found:
        raise DataError(
            f"No column holds dates, or is named as a time. The columns are "
            f'{listing(source.names)}. Name the one with the times, as in time="COLUMN".'
        )
    years = [name for name in labels if mentions(name, "year") and labels[name]]
    years = [name for name in years if re.fullmatch(r"(19|20)\d\d", labels[name][0])]
    if years and not dates and time_unit(found[0]) in ("week", "month"):
        raise DataError(
            f"`{found[0]}` has no year. If `{years[0]}` holds it, give "
            f"{argument('time', [years[0], found[0]])}, and if not, {argument('time', found[0])}."
        )
    if len(found) == 1:
        return found
    ends = {name: end_column(source, name) for name in found}

    def merit(name: str) -> tuple[bool, ...]:
        """A count is dated by its period's end, and not by when it was published."""
        is_start, varies = _kinds.names_a_start(name) or ends[name], len(set(labels[name])) > 1
        return varies, not _kinds.names_a_vintage(name), _kinds.names_an_end(name), not is_start

    best = max(found, key=merit)
    raise DataError(
        f"The times could be in {listing(found)}. Choose one, as in {argument('time', best)}."
        + "".join(f" For surveys, `since` takes the start, `{n}`." for n in ends if ends[n] == best)
    )
