"""Rows that share a time: whether they are copies, groups or cases, and may be added up."""

import re
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd

from epijax.data._ranges import added, is_range
from epijax.data._reader._cells import text, words
from epijax.data._reader._delay_names import names_a_delay
from epijax.data._reader._kinds import Kind, names_a_vintage
from epijax.data._reader._layout import Reading
from epijax.data._reader._messages import argument, counted
from epijax.data._reader._numbers import readings
from epijax.data._reader._records import Records
from epijax.data._reader._table import Source
from epijax.data._spans import names_age
from epijax.runtime._errors import DataError, listing

_POLICIES = 'Say which counts, with repeats="first", repeats="last" or repeats="sum".'
_SURVEYS = ' If they are separate surveys, give repeats="keep".'
_LINE_LIST = " If each row is a case, give line_list=True."
_NEW_REPORTS = ", and set `line_list` too if the rows are cases or new reports, which add up."
_RATE = re.compile(r"\b(rates?|percent\w*|pct|per|share|proportion|incidence|inzidenz|taux|tasa)\b")
_COUNT = re.compile(
    r"(new |daily |weekly )?(cases|deaths|admissions|confirm|reports)|(case )?counts?|n|new|freq"
    r"|anzahl( \w+)?"
)
_NEGATIVES = 'Give negatives="missing" for codes. For corrections, set `negatives` to keep or zero.'
_TELLING_PAIRS = 100  # of cases with one date, some of which would share their date of report too
_CODES = (-99, -999, -9999, -99999)  # for "missing", among counts and measurements alike


def without_repeats(records: Records, reading: Reading) -> Records:
    """One row for each time, set of labels and vintage, unless all are to be kept."""
    repeats, group = reading.options.repeats, records.groups(records.as_of)
    again = pd.Index(group).duplicated(keep="last" if repeats == "last" else "first")
    if repeats == "keep" or not again.any():
        return records
    if repeats in ("first", "last"):
        return records.take(~again)
    if repeats == "sum":
        sums = {name: np.bincount(group, values) for name, values in records.values.items()}
        by_group = partial(np.bincount, group)
        ranges = {name: added(ends, by_group) for name, ends in records.ranges.items()}
        return records.take(~again)._replace(values=sums, ranges=ranges)
    rows = np.flatnonzero(group == group[np.argmax(again)])[:2]
    (one, other), when = records.numbers[rows].tolist(), records.when(records.times[rows[0]])
    if one == other:
        raise DataError(f"Two columns are for {when}. {_POLICIES}")
    # A survey has a number tested beside its count, and no versions.
    revised = reading.as_of or reading.numbered or any(map(names_a_vintage, reading.source.names))
    message = f"Rows {one} and {other} are both for {when}{_explanation(records, reading, rows)}"
    raise DataError(message + (_SURVEYS if len(records.values) > 1 and not revised else ""))


def _explanation(records: Records, reading: Reading, rows: np.ndarray) -> str:
    source, used = reading.source, {*reading.time, *reading.dated_columns, *reading.as_of}
    used |= {name for each in reading.numbered if each.say_delay for name in each.names}
    cells = zip(source.names, *source.rows(records.numbers[rows].tolist()), strict=True)
    differing = {name: text(a) for name, a, b in cells if name not in used and text(a) != text(b)}
    if not differing and records.groups().max() == records.groups(*records.values.values()).max():
        return ', and are the same. Give repeats="first" to drop such copies.'
    ranks = {name: _rank(source, name) for name in differing}
    likely = sorted(differing, key=ranks.__getitem__)
    dated = [name for name in differing if source.kind(name) is Kind.DATE]
    texts = [name for name in differing if ranks[name][0] == 0]
    for name in differing if records.as_of is None else ():
        problem = f", and differ in `{name}`."
        if names_a_delay(name) and not dated:
            hint = argument("report_delay", name)
            return f"{problem} If that is the time until each report, give {hint}{_NEW_REPORTS}"
        if name in dated and (names_a_vintage(name) or texts == [name]):
            hint = argument("as_of", name)
            return f"{problem} If that is when each value was published, give {hint}{_NEW_REPORTS}"
        if names_a_vintage(name):  # to add up the versions of a count would be wrong
            return f"{problem} Keep one version, with `where` or `repeats`."
    if likely and ranks[name := likely[0]][0] < 2:
        counts = _has_even_rows(records) or count_columns(source, source.names)
        return (
            f", and differ in {listing(likely, 5)}. Keep one, as in "
            f"{argument('where', {name: differing[name]})}; or add them up with "
            f"{argument('sum_over', name)}; or keep them apart with {argument('strata', name)} or "
            f"{argument('split', name)}.{'' if counts or 'value' in records.values else _LINE_LIST}"
        )
    name, values = next(iter(records.values)), records.first
    return (
        f": `{name}` is {values[rows[0]]:.15g} and {values[rows[1]]:.15g}. {_POLICIES}"
        + (f" If {listing(likely, 5)} tells them apart, select with `where`." if likely[1:] else "")
        + (_LINE_LIST if records.as_of is not None else "")
    )


def _rank(source: Source, name: str) -> tuple[int, int]:
    """How much a column looks like labels: 0 for text, 1 for a few codes, 2 for counts."""
    if source.kind(name) is not Kind.NUMBER:
        return 0, 0
    # Labels take turns, so each is about as common as any other.
    uses = pd.Series(list(map(text, source.sampled(name)))).value_counts()
    return (1 if uses.max() > 2 and uses.median() >= 0.8 * uses.max() else 2), len(uses)


def without_negatives(records: Records, reading: Reading) -> Records:
    """Apply `negatives` to the rows, before a sum or a difference hides a code such as -9."""
    options, series = reading.options, dict(records.values)
    summed = options.sum_over or options.line_list or options.repeats == "sum"
    for name, values in records.values.items():
        running = options.to_counts is True or name in (options.to_counts or ())
        negative = values < 0
        if name in records.ranges:
            negative &= ~is_range(records.ranges[name])
        if options.negatives in ("missing", "zero"):
            zero = options.negatives == "zero" and not running  # a total of 0 would be a fall
            series[name] = np.where(negative, 0.0 if zero else np.nan, values)
        codes = np.isin(values, _CODES)
        negative &= codes if np.any(np.nan_to_num(values) % 1) else True
        # Among new reports they are corrections, and `drop_low` leaves them out of running totals.
        expected = options.line_list and records.as_of is not None
        expected |= running and options.revisions == "drop_low" and not summed
        if options.negatives or expected or not negative.any():
            continue
        row = np.argmax(negative)
        problem = (
            f"`{name}` has {counted(int(negative.sum()), 'negative count')}, first "
            f"{values[row]:.15g} on {records.when(records.times[row])} (row {records.numbers[row]})"
        )
        # Corrections vary, whereas a file has one code, such as -1, -9 or -88.
        is_code = len(set("".join(f"{-value:.0f}" for value in np.unique(values[negative])))) == 1
        hidden = summed or (options.weekly or options.to_totals) and negative.sum() > 1
        if running and not summed or is_code and hidden or np.all(codes[negative]):
            raise DataError(f"{problem}, which may be a code for a hidden value. {_NEGATIVES}")
        reading.notes.add("negative", f"{problem}, read as corrections. {_NEGATIVES}")
    return records._replace(values=series)


def without_rates(records: Records, reading: Reading) -> Records:
    """For a sum. A rate is left out if it was not asked for, and refused if it was."""
    for name, column in reading.series.items():
        named = column and ("%" in column or _RATE.search(" ".join(words(column))))
        if named and np.any(np.nan_to_num(records.values[name]) % 1):
            problem = f"`{column}` looks like a rate or a share, and a sum of those means nothing."
            if reading.options.columns or len(records.values) == 1:
                raise DataError(f"{problem} Sum counts, or keep the groups apart with `strata`.")
            reading.notes.add("rates", f"{problem} It was left out; `columns` can name the others.")
            del records.values[name]
            records.ranges.pop(name, None)
    return records


def _has_even_rows(records: Records) -> bool:
    """Whether each time has as many rows as any other, as in a table of counts."""
    rows = np.unique(records.times, return_counts=True)[1]
    return len(rows) > 2 and rows.min() == rows.max()


def count_columns(source: Source, names: list[str]) -> list[str]:
    """The columns whose names say that they count cases. Those of new cases outdo the others."""
    named = [n for n in names if _COUNT.fullmatch(" ".join(words(n))) and _exceeds_one(source, n)]
    return [name for name in named if "new" in words(name)] or named


def _exceeds_one(source: Source, name: str) -> bool:
    return any(readings(cell)[0] > 1 for cell in source.sampled(name))


def counted_series(reading: Reading) -> dict[str, str | None]:
    """Those of a line list with dates of report, whose rows may each stand for many cases."""
    source = reading.source
    numeric = [n for n in reading.numeric() if _exceeds_one(source, n) and not names_age(n)]
    labels = [name for name in source.names if source.kind(name) is Kind.TEXT]
    names = [*reading.time, *reading.groups, *labels, *reading.as_of, *reading.delay]
    rows = list(zip(*(map(text, source.sampled(name)) for name in names), strict=True))
    pairs = sum(n * (n - 1) // 2 for n in Counter(row[:-1] for row in rows).values())
    one_for_each_report = len(set(rows)) == len(rows) and pairs >= _TELLING_PAIRS
    counts = count_columns(source, numeric) or (numeric if one_for_each_report else [])
    if len(counts) > 1:
        _refuse_counts(counts)
    return {counts[0]: counts[0]} if counts else reading.series


def check_is_line_list(records: Records, reading: Reading) -> None:
    """A line list counts all its rows, whatever their other columns say."""
    source, steps = reading.source, np.diff(np.unique(records.times))
    if counts := count_columns(source, reading.unused):
        _refuse_counts(counts)
    if _has_even_rows(records) and len(records.times) > 5 and np.ptp(steps) == 0:
        for name in (name for name in reading.unused if source.kind(name) is Kind.NUMBER):
            _refuse_counts([name], "Every time has the same number of rows. ")


def _refuse_counts(counts: list[str], sign: str = "") -> None:
    raise DataError(
        f"{sign}The rows seem to hold numbers of cases, in {listing(counts)}. To sum them, give "
        f'{argument("columns", {"cases": counts[0]})}; or columns={{"cases": None}} to count rows.'
    )
