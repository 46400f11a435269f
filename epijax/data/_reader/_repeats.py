"""Rows that give the same time twice."""

import numpy as np
import pandas as pd

from epijax.data._ranges import added
from epijax.data._reader._cells import text
from epijax.data._reader._delay_names import names_a_delay
from epijax.data._reader._kinds import Kind, names_a_vintage
from epijax.data._reader._layout import Reading
from epijax.data._reader._messages import argument
from epijax.data._reader._records import Records
from epijax.data._reader._sums import count_columns, has_even_rows
from epijax.data._reader._table import Source
from epijax.runtime._errors import DataError, listing

_POLICIES = 'Say which counts, with repeats="first", repeats="last" or repeats="sum".'
_LINE_LIST = " If each row is a case, give line_list=True."
_NEW_REPORTS = ", and set `line_list` too if the rows are cases or new reports, which add up."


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
        ranges = {
            n: added(x, lambda end: np.bincount(group, end)) for n, x in records.ranges.items()
        }
        return records.take(~again)._replace(values=sums, ranges=ranges)
    rows = np.flatnonzero(group == group[np.argmax(again)])[:2]
    (one, other), when = records.numbers[rows].tolist(), records.when(records.times[rows[0]])
    if one == other:
        raise DataError(f"Two columns are for {when}. {_POLICIES}")
    # A survey has a number tested beside its count, and no versions.
    revised = reading.as_of or reading.numbered or any(map(names_a_vintage, reading.source.names))
    raise DataError(
        f"Rows {one} and {other} are both for {when}{_explanation(records, reading, rows)}"
        + ' If they are separate surveys, give repeats="keep".'
        * (len(records.values) > 1 and not revised)
    )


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
        counts = has_even_rows(records) or count_columns(source, source.names)
        return (
            f", and differ in {listing(likely, 5)}. Keep one, as in "
            f"{argument('where', {name: differing[name]})}; or add them up with "
            f"{argument('sum_over', name)}; or keep them apart with {argument('strata', name)} or "
            f"{argument('split', name)}.{'' if counts or 'value' in records.values else _LINE_LIST}"
        )
    name, values = next(iter(records.values.items()))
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
