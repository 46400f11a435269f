"""Rows that must not be added up as they stand."""

import re

import numpy as np

from epijax.data._reader._cells import is_total, text, words
from epijax.data._reader._kinds import Kind, kind, usual_kind
from epijax.data._reader._layout import Layout
from epijax.data._reader._messages import Notes, argument, counted, quoted
from epijax.data._reader._numbers import readings
from epijax.data._reader._options import Options
from epijax.data._reader._records import Records
from epijax.data._reader._table import Source
from epijax.runtime._errors import DataError

_RATE = re.compile(r"\b(rates?|percent\w*|pct|per|share|proportion|incidence|inzidenz|taux|tasa)\b")

_COUNT = re.compile(
    r"(new |daily |weekly )?(cases|deaths|admissions)|(case )?counts?|anzahl( \w+)?"
)


def without_negative_parts(records: Records, options: Options, notes: Notes) -> Records:
    """Apply `negatives` to the rows, before a sum or a difference hides a code such as -9."""
    summed = options.sum_over or options.line_list or options.repeats == "sum"
    series = dict(records.values)
    for name, values in records.values.items():
        running = options.to_counts is True or name in (options.to_counts or ())
        negative = values < 0
        if not ((summed or running) and negative.any()):
            continue
        if options.negatives in ("missing", "zero"):
            # A running total of zero would be a fall.
            zero = options.negatives == "zero" and not running
            series[name] = np.where(negative, 0.0 if zero else np.nan, values)
        elif options.negatives is None and has_negative_codes(values):
            row = np.argmax(negative)
            problem = (
                f"`{name}` has {counted(int(negative.sum()), 'negative count')}, first "
                f"{values[row]:.15g} in row {records.numbers[row]}"
            )
            if running and not summed and options.revisions != "drop_low":
                raise DataError(f'{problem}, which is no running total. Give negatives="missing".')
            # Among new reports they are corrections.
            if summed and not (options.line_list and records.as_of is not None):
                notes.add(
                    "negative parts",
                    f"{problem}, and they were added into the sums. If they are codes for hidden "
                    'counts, give negatives="missing". If they are corrections, set `negatives` '
                    "to keep.",
                )
    for name, values in records.constants.items() if options.sum_over else ():
        for row in np.flatnonzero(values < 0)[:1]:
            raise DataError(
                f"The constant `{name}` is {values[row]:.15g} in row {records.numbers[row]}, and a "
                "negative value cannot be part of a sum. Mend it, or give the constant as a number."
            )
    return records._replace(values=series)


def has_negative_codes(values: np.ndarray) -> bool:
    """Whether some are negative counts or, among measurements, codes such as -999."""
    whole = not np.any(np.nan_to_num(values) % 1)
    return bool(np.any(values < 0) if whole else np.isin(values, (-99, -999, -9999, -99999)).any())


def check_no_rates(records: Records, layout: Layout, notes: Notes) -> None:
    for name, values in records.values.items():
        column = layout.series.get(name) or ""
        named = "%" in column or _RATE.search(" ".join(words(column)))
        if named and np.any(np.nan_to_num(values) % 1):
            notes.add(
                "rates",
                f"{quoted(column)} looks like a rate or a share, and a sum of those means nothing. "
                "Add up the counts instead, or keep one group with `where`.",
            )


def has_even_rows(records: Records) -> bool:
    """Whether each time has as many rows as any other, as in a table of counts."""
    rows = np.unique(records.times, return_counts=True)[1]
    return len(rows) > 2 and rows.min() == rows.max()


def count_column(source: Source, names: list[str]) -> str | None:
    """A column whose name says that it counts cases, and whose values are no flags."""
    named = (name for name in names if _COUNT.fullmatch(" ".join(words(name))))
    return next((n for n in named if any(readings(c)[0] > 1 for c in source.sampled(n))), None)


def check_is_line_list(records: Records, source: Source, layout: Layout, notes: Notes) -> None:
    """A line list adds up all its rows, whatever their other columns say."""
    used = {*layout.needed, *(each.column for each in layout.filters)}
    others = [name for name in source.names if name not in used]
    if any(layout.series.values()):
        for name in others:
            totals = [label for cell in source.sampled(name) if is_total(label := text(cell))]
            if 1 < len(totals) < len(source.sample) and len(totals) >= len(source.sample) / 50:
                notes.add(
                    "total",
                    f"{quoted(totals[0])} looks like the total of other values in `{name}`, so the "
                    "sum counts those twice. If it is, use `where` to keep only values that do not "
                    "overlap.",
                )
    elif counts := count_column(source, others):
        notes.add(
            "even rows",
            f"Each row was counted as one case, though `{counts}` seems to hold counts. To add "
            f"those up, give {argument('columns', {'cases': counts})} too.",
        )
    elif has_even_rows(records) and len(records.times) > 5:
        for name in others:
            if usual_kind(map(kind, source.sampled(name))) is Kind.NUMBER:
                notes.add(
                    "even rows",
                    "Every time has the same number of rows, and each was counted as one case. If "
                    'the rows hold counts, name their column, as in columns="COLUMN".',
                )
                return
