"""What each column is for."""

import re
from collections import Counter
from typing import NamedTuple

from epijax.data._reader._cells import is_suppressed, loose, text, without_footnote, words
from epijax.data._reader._dates import formatted, formatted_week, is_date, stamp
from epijax.data._reader._delay_names import DelayColumns, names_a_delay, numbered_columns
from epijax.data._reader._header import are_successive_times, is_unnamed
from epijax.data._reader._kinds import (
    Kind,
    kind,
    mentions,
    names_a_start,
    names_a_vintage,
    names_an_end,
    time_unit,
    usual_kind,
)
from epijax.data._reader._labels import age_range
from epijax.data._reader._messages import argument, choices
from epijax.data._reader._options import Options
from epijax.data._reader._period_starts import end_column
from epijax.data._reader._table import Filter, Source
from epijax.data._reader._time_columns import numbered_date
from epijax.data._spans import names_age
from epijax.runtime._errors import DataError, listing

# A column of delays is read as a constant of this name, which no user's can have.
DELAY = "\0delay"


class Layout(NamedTuple):
    """Columns by their names in the source.

    A wide table has `dated_columns` in place of `time`. A series without a column is the cells of
    a wide table, or the number of rows in a line list. `numbered` has the sets of columns that
    could be the delays of a reporting triangle.
    """

    time: list[str]
    dated_columns: list[str]
    series: dict[str, str | None]
    filters: list[Filter]
    split: list[str]
    strata: list[str]
    sum_over: list[str]
    constants: dict[str, str]
    as_of: list[str]
    since: list[str]
    limits: dict[str, str]
    numbered: list[DelayColumns]

    @property
    def groups(self) -> list[str]:
        return self.split + self.strata + self.sum_over

    @property
    def needed(self) -> list[str]:
        series = [column for column in self.series.values() if column]
        names = [*self.time, *self.dated_columns, *series, *self.groups, *self.constants.values()]
        return list(dict.fromkeys([*names, *self.as_of, *self.since, *self.limits.values()]))


def find_layout(source: Source, options: Options) -> Layout:
    time = [source.find(name, "to take the times from") for name in options.time]
    as_of = [source.find(options.as_of, "to date the revisions by")] if options.as_of else []
    since = [source.find(options.since, "to start the spans at")] if options.since else []
    delay = (
        {DELAY: source.find(options.report_delay, "to take the delays from")}
        if options.report_delay
        else {}
    )
    free = [name for name in source.names if name not in [*as_of, *since, *delay.values()]]
    dated_columns = [] if time else _dated_columns(source, free, options)
    layout = Layout(
        time=time or ([] if dated_columns else _time_columns(source, free, options)),
        dated_columns=dated_columns,
        series={},
        filters=[Filter(source.find(c, "to select by"), v) for c, v in options.where.items()],
        split=[source.find(options.split, "to split by")] if options.split else [],
        strata=[source.find(name, "to take strata from") for name in options.strata],
        sum_over=[source.find(name, "to sum over") for name in options.sum_over],
        constants=delay
        | {
            name: source.find(text(column), f"for the constant `{name}`")
            for name, column in options.constants.items()
            if isinstance(column, str)
        },
        as_of=as_of,
        since=since,
        limits={
            name: source.find(text(column), f"for the limit of `{name}`")
            for name, column in options.limits.items()
            if isinstance(column, str)
        },
        numbered=[],
    )
    for name, uses in Counter(layout.groups + layout.time + as_of).items():
        if uses > 1:
            raise DataError(
                f"`{name}` can be only one of the time, the split, a stratum, a sum or `as_of`."
            )
    if numbered := _numbered(source, layout, options):
        layout = layout._replace(numbered=numbered)
        # A triangle's own columns are known only by their names, and other columns may be text.
        if options.triangle or options.columns or any(each.say_delay for each in numbered):
            return layout._replace(series={n: n for each in numbered for n in each.names})
    return layout._replace(series=_series(source, layout, options))


def _numbered(source: Source, layout: Layout, options: Options) -> list[DelayColumns]:
    if layout.as_of or options.report_delay or layout.dated_columns:
        return []
    names = [name for name in source.names if name not in layout.needed]
    if options.triangle and len(options.columns) > 1:
        names = [source.find(str(name), "for a delay") for name in options.columns.values()]
    elif options.columns and not triangle_name(source, options):
        names = []
    found = numbered_columns(names)
    if options.triangle and not found:
        raise DataError(
            "A triangle has two or more columns that are named by their delays, such as `0`, `d0`, "
            f"`delay_0` or `value_0d`, and `columns` can only list those or give the series a new "
            f"name. The columns are {listing(source.names)}."
        )
    return found


def triangle_name(source: Source, options: Options) -> str | None:
    """A name in `columns` that is no column's, and so can be that of a triangle's series."""
    if len(options.columns) != 1:
        return None
    ((name, column),) = options.columns.items()
    return name if column == name and loose(name) not in map(loose, source.names) else None


def _dated_columns(source: Source, free: list[str], options: Options) -> list[str]:
    """The columns of a wide table."""
    labels = {name: date_of_column(name) for name in free}
    form = options.date_format or ""
    names = [
        name
        for name, label in labels.items()
        if is_date(label)
        or ("%" in form and (formatted(label, form) or formatted_week(label, form)))
    ]
    others = labels.keys() - set(names)
    if any(usual_kind(map(kind, source.sampled(name))) is Kind.DATE for name in others):
        return names if len(names) > len(labels) / 2 and not any(map(age_range, others)) else []
    # Codes of counties look like a spreadsheet's days, but do not come in even steps.
    numbered = [name for name, label in labels.items() if label.isdigit()]
    if not names and not any(map(time_unit, labels)):
        dates = [labels[name] for name in numbered]
        if are_successive_times(dates) or all(len(d) == 8 and numbered_date(d) for d in dates):
            names = numbered
    return names if len(names) > 1 else []


def date_of_column(name: str) -> str:
    """Without R's X before a digit, the number that tells twin names apart, or a footnote."""
    return without_footnote(re.sub(r"^X(?=\d)| \(\d+\)$", "", name))


def _time_columns(source: Source, free: list[str], options: Options) -> list[str]:
    free = [name for name in free if "season" not in words(name)]
    usual = {name: usual_kind(map(kind, source.sampled(name))) for name in free}
    labels = {name: [label for c in source.sampled(name) if (label := text(c))] for name in free}

    def named(unit: str) -> list[str]:
        return [name for name in free if time_unit(name) == unit and labels[name]]

    def together(*units: str) -> list[list[str]]:
        found = [named(unit) for unit in units]
        return [[names[0] for names in found]] if all(len(names) == 1 for names in found) else []

    dates = [name for name in free if usual[name] is Kind.DATE]
    days = [name for name in dates if any(map(stamp, labels[name]))]
    numbered = [
        name
        for name in free
        if mentions(name, "date") and sum(map(numbered_date, labels[name])) > len(labels[name]) / 2
    ]
    # From the surest sign of a time to the weakest.
    ranks = [
        [[name] for name in days + numbered if time_unit(name) == "date"],
        [[name] for name in days + numbered],
        [[name] for name in dates],
        together("year", "month", "day"),
        together("year", "week"),
        together("year", "month"),
        [[name] for name in named("date") or named("time")],
        [[name] for unit in ("day", "week", "month", "year") for name in named(unit)],
    ]
    if options.date_format or options.weeks:
        ranks.append([[name] for name in free if mentions(name, "date") or mentions(name, "week")])
    ranks.append([[name] for name in free if names_age(name) and name not in options.strata])
    found = next((rank for rank in ranks if rank), [])
    if len(found) > 1:
        names = [name for name, *_ in found]
        example = max(names, key=lambda name: _merit_as_time(source, name, labels[name]))
        ends = example in (end_column(source, name) for name in names)
        raise DataError(
            f"The times could be in {listing(names)}. Choose one, as in {argument('time', example)}"
            + (": a count is dated by the last day of its period." if ends else ".")
            + "".join(
                f" For surveys, `since` takes the start of the fieldwork, here `{name}`."
                for name in names
                if end_column(source, name) == example
            )
        )
    if not found:
        raise DataError(
            f"No column holds dates, or is named as a time. The columns are "
            f'{listing(source.names)}. Name the one with the times, as in time="COLUMN".'
        )
    return found[0]


def _merit_as_time(source: Source, name: str, labels: list[str]) -> tuple[bool, ...]:
    """A date of publication is no time of the data, and a count is dated by its period's end."""
    is_start = names_a_start(name) or end_column(source, name) is not None
    return len(set(labels)) > 1, not names_a_vintage(name), names_an_end(name), not is_start


def _series(source: Source, layout: Layout, options: Options) -> dict[str, str | None]:
    if layout.dated_columns:
        name, column = next(iter(options.columns.items()), ("value", None))
        if len(options.columns) > 1 or column not in (None, name) or name in source.names:
            raise DataError(
                "The table has a column for each date, so it holds one series, which can be given "
                'a new name, as in columns="cases". Choose its rows with where={"COLUMN": "VALUE"}.'
            )
        return {name: None}
    if options.columns:
        if None in options.columns.values() and not options.line_list:
            raise DataError(
                "A series needs a column, unless each row is a case (line_list=True). "
                + choices("", "columns", source.names)
            )
        return {
            name: None if column is None else source.find(column, f"for the series `{name}`")
            for name, column in options.columns.items()
        }
    if options.line_list:
        return {"cases": None}
    return {name: name for name in count_columns(source, layout, options)}


def count_columns(source: Source, layout: Layout, options: Options) -> list[str]:
    """The columns that have no other use, and may hold a series."""
    taken = {*layout.needed, *(each.column for each in layout.filters)}
    marks = [*options.zeros, *options.missing, *options.markers]
    if layout.as_of or options.report_delay:  # the same dates of report, in another form
        taken |= {name for name in source.names if names_a_delay(name)}
    return [n for n in source.names if n not in taken and _may_count(source, n, marks)]


def _may_count(source: Source, name: str, marks: list[str]) -> bool:
    """Whether a column may hold a series, as far as its name and first rows tell."""
    cells = [cell for cell in source.sampled(name) if text(cell) not in marks]
    cells = [cell for cell in cells if not is_suppressed(text(cell))]
    is_code = any(isinstance(cell, str) and re.fullmatch(r"0\d+", text(cell)) for cell in cells)
    numeric = usual_kind(map(kind, cells)) in (Kind.NUMBER, Kind.RANGE, Kind.EMPTY)
    return numeric and not (is_code or is_unnamed(name) or time_unit(name))
