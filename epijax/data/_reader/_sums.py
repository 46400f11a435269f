"""Rows that must not be added up as they stand."""

import re
from collections import Counter

import numpy as np

from epijax.data._ranges import is_range
from epijax.data._reader._cells import text, words
from epijax.data._reader._kinds import Kind
from epijax.data._reader._layout import Reading
from epijax.data._reader._messages import argument, counted
from epijax.data._reader._numbers import readings
from epijax.data._reader._records import Records
from epijax.data._reader._table import Source
from epijax.data._spans import names_age
from epijax.runtime._errors import DataError, listing

_RATE = re.compile(r"\b(rates?|percent\w*|pct|per|share|proportion|incidence|inzidenz|taux|tasa)\b")
_COUNT = re.compile(
    r"(new |daily |weekly )?(cases|deaths|admissions|confirm|reports)|(case )?counts?|n|new|freq"
    r"|anzahl( \w+)?"
)
_NEGATIVES = 'Give negatives="missing" for codes. For corrections, set `negatives` to keep or zero.'
_TELLING_PAIRS = 100  # of cases with one date, some of which would share their date of report too
_CODES = (-99, -999, -9999, -99999)  # for "missing", among counts and measurements alike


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
        hidden = (options.weekly or options.to_totals) and np.any(values == -9)
        if summed or running or hidden or np.all(codes[negative]):
            raise DataError(f"{problem}, which may be a code for a hidden value. {_NEGATIVES}")
        reading.notes.add("negative", f"{problem}. A model of counts refuses them. {_NEGATIVES}")
    for name, values in records.constants.items() if options.sum_over else ():
        for row in np.flatnonzero(values < 0):
            raise DataError(
                f"The constant `{name}` is {values[row]:.15g} in row {records.numbers[row]}, and a "
                "negative value cannot be part of a sum. Mend it, or give the constant as a number."
            )
    return records._replace(values=series)


def refuse_rates(records: Records, reading: Reading) -> None:
    for name, column in reading.series.items():
        named = column and ("%" in column or _RATE.search(" ".join(words(column))))
        if named and np.any(np.nan_to_num(records.values.get(name, 0)) % 1):
            raise DataError(
                f"`{column}` looks like a rate or a share, and a sum of those means nothing. Name "
                "the counts in `columns`, or keep the groups apart with `where` or `strata`."
            )


def has_even_rows(records: Records) -> bool:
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
    if has_even_rows(records) and len(records.times) > 5 and np.ptp(steps) == 0:
        for name in (name for name in reading.unused if source.kind(name) is Kind.NUMBER):
            _refuse_counts([name], "Every time has the same number of rows. ")


def _refuse_counts(counts: list[str], sign: str = "") -> None:
    raise DataError(
        f"{sign}The rows seem to hold numbers of cases, in {listing(counts)}. To sum them, give "
        f'{argument("columns", {"cases": counts[-1]})}; or columns={{"cases": None}} to count rows.'
    )
