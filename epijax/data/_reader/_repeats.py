"""Rows that give the same time twice."""

import numpy as np
import pandas as pd

from epijax.data._ranges import added
from epijax.data._reader._cells import text
from epijax.data._reader._delay_names import names_a_delay
from epijax.data._reader._kinds import Kind, kind, names_a_vintage, usual_kind
from epijax.data._reader._layout import Layout
from epijax.data._reader._messages import argument
from epijax.data._reader._records import Records
from epijax.data._reader._sums import count_column, has_even_rows
from epijax.data._reader._table import Source
from epijax.runtime._errors import DataError, listing

_POLICIES = 'repeats="first", repeats="last" or repeats="sum"'
_SURVEYS = ' If they are separate surveys, give repeats="keep".'
_LINE_LIST = " If each row is a case, give line_list=True."
_NEW_REPORTS = ", and set `line_list` too if the rows are cases or new reports, which add up"


def without_repeats(
    records: Records, source: Source, layout: Layout, repeats: str | None
) -> Records:
    """One row for each time, set of labels and vintage, unless all are to be kept."""
    keys = row_keys(records)
    if repeats == "keep":
        return records._replace(turns=keys.groupby(list(keys)).cumcount().to_numpy())
    if records.as_of is not None:
        keys["as_of"] = records.as_of
    again = keys.duplicated(keep="last" if repeats == "last" else "first").to_numpy()
    if not again.any():
        return records
    if repeats in ("first", "last"):
        return records.take(~again)
    group = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    if repeats is None:
        first, second = np.flatnonzero(group == group[np.argmax(again)])[:2]
        # A survey has a number tested beside its count, and no versions.
        revised = records.as_of is not None or any(map(names_a_vintage, source.names))
        revised |= any(each.say_delay for each in layout.numbered)
        surveys = _SURVEYS * (len(records.values) > 1 and not revised)
        raise DataError(_explanation(records, source, layout, first, second) + surveys)
    sums = {name: np.bincount(group, values) for name, values in records.values.items()}
    ranges = {n: added(ends, lambda x: np.bincount(group, x)) for n, ends in records.ranges.items()}
    return records.take(~again)._replace(values=sums, ranges=ranges)


def row_keys(records: Records) -> pd.DataFrame:
    """The time, the span and the labels of each row."""
    columns = [records.times, *(column.codes for column in records.labels.values())]
    columns += [] if records.since is None else [records.since]
    return pd.DataFrame({str(index): column for index, column in enumerate(columns)})


def _explanation(records: Records, source: Source, layout: Layout, first: int, second: int) -> str:
    numbers, when = records.numbers[[first, second]].tolist(), records.when(records.times[first])
    if numbers[0] == numbers[1]:
        return f"Two columns are for {when}. Say which counts, with {_POLICIES}."
    problem = f"Rows {numbers[0]} and {numbers[1]} are both for {when}"
    used = {*layout.time, *layout.dated_columns, *layout.as_of}
    used |= {name for each in layout.numbered if each.say_delay for name in each.names}
    differences = {
        name: (text(one), text(other))
        for name, one, other in zip(source.names, *source.rows(set(numbers)), strict=True)
        if name not in used and text(one) != text(other)
    }
    if not differences and _all_repeats_are_copies(records):
        return f'{problem}, and are the same. Give repeats="first" to drop such copies.'
    dated = [
        name for name in differences if usual_kind(map(kind, source.sampled(name))) is Kind.DATE
    ]
    versions = [name for name in differences if names_a_vintage(name)]
    labels = [name for name in differences if _rank(source, name)[0] == 0]
    delays = [name for name in differences if names_a_delay(name)]
    if records.as_of is None and delays and not dated:
        return (
            f"{problem}, and differ in `{delays[0]}`. If that is the time until each report, give "
            f"{argument('report_delay', delays[0])}{_NEW_REPORTS}."
        )
    if records.as_of is None and (versions or (len(dated) == 1 and labels == dated)):
        # To add up the versions of a count would be wrong.
        name = (versions or dated)[0]
        advice = (
            f"If that is when each value was published, give {argument('as_of', name)}"
            f"{_NEW_REPORTS}. Otherwise see `where` and `sum_over`."
            if name in dated
            else "Keep one version, with `where` or `repeats`."
        )
        return f"{problem}, and differ in `{name}`. {advice}"
    likely = sorted(differences, key=lambda name: _rank(source, name))
    if likely and _rank(source, likely[0])[0] < 2:
        name = likely[0]
        named = count_column(source, source.names) or "value" in records.values
        holds_counts = has_even_rows(records) or named
        return (
            f"{problem}, and differ in {listing(likely, 5)}. Keep one, as in "
            f"{argument('where', {name: differences[name][0]})}; or add them up with "
            f"{argument('sum_over', name)}; or keep them apart with {argument('strata', name)} or "
            f"{argument('split', name)}." + ("" if holds_counts else _LINE_LIST)
        )
    name, values = next(iter(records.values.items()))
    return (
        f"{problem}: `{name}` is {values[first]:.15g} and {values[second]:.15g}. Say which counts, "
        f"with {_POLICIES}."
        + (f" If {listing(likely, 5)} tells them apart, select with `where`." if likely[1:] else "")
        + (_LINE_LIST if records.as_of is not None else "")
    )


def _all_repeats_are_copies(records: Records) -> bool:
    keys = row_keys(records)
    rows = keys.assign(**{f"value {name}": values for name, values in records.values.items()})
    return keys.duplicated().sum() == rows.duplicated().sum()


def _rank(source: Source, name: str) -> tuple[int, int]:
    """How much a column looks like labels: 0 for text, 1 for a few codes, 2 for counts."""
    cells = source.sampled(name)
    distinct = len(set(map(text, cells)))
    if usual_kind(map(kind, cells)) is not Kind.NUMBER:
        return 0, 0
    # Labels take turns, so each is about as common as any other.
    counts = pd.Series(list(map(text, cells))).value_counts()
    return (1 if counts.iloc[0] > 2 and counts.median() >= 0.8 * counts.iloc[0] else 2), distinct
