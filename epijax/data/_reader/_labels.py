"""The labels of groups: their order, their spellings, and those that became dates."""

import re
from collections.abc import Collection

import numpy as np

from epijax.data._reader._cells import folded, label_key, loose, text
from epijax.data._reader._dates import month_number, stamp
from epijax.data._reader._layout import Reading
from epijax.data._reader._messages import Notes, argument, quoted
from epijax.data._reader._options import Options
from epijax.data._reader._table import Column, Filter
from epijax.data._spans import names_age
from epijax.runtime._errors import DataError

BLANK = "(blank)"
_RANGE = re.compile(
    r"(?:a|ages? ?)?(?:(?P<low>\d{1,3}) ?(?:(?:-|–|_|to) ?a?(?P<high>\d{1,3})|\+)"
    r"|(?:<=?|≤|under) ?(?P<under>\d{1,3})|(?:>=?|≥|over) ?(?P<over>\d{1,3}))\D*"
)
_WITH_MONTH = re.compile(r"\d\d?[-./ ]+([^\W\d]+)\.?|([^\W\d]+)[-./ ]+\d\d(?:\d\d)?")


def read_labels(reading: Reading, name: str, column: Column) -> Column:
    """In the order of a list in `where`, or else in natural order."""
    written = list(map(text, column.cells))
    asked = next((each.wanted for each in reading.filters if each.column == name), [])
    rank = {label_key(label): index for index, label in enumerate(asked)}
    labels = sorted(set(written), key=lambda x: (rank.get(label_key(x), 0), _natural_order(x)))
    check_not_dates(name, labels, reading.notes)
    spellings: dict[tuple, str] = {}
    for label in [] if asked or reading.options.line_list and name in reading.sum_over else labels:
        if (twin := spellings.setdefault(_spelling(label), label)) != label:
            problem = f"`{name}` has both {quoted(twin)} and {quoted(label)}. If they are the same"
            remedy = "give them one spelling in the file; if not, list all values in `where`."
            _doubt(f"{problem}, {remedy}", reading.options, reading.notes)
    position = {label: index for index, label in enumerate(labels)}
    codes = np.array([position[label] for label in written], np.int32)[column.codes]
    return Column(codes, [label or BLANK for label in labels])


def check_filters(filters: list[Filter], options: Options, notes: Notes) -> None:
    for each in filters:
        check_not_dates(each.column, dict.fromkeys(map(text, each)), notes)
        wanted, left_out = set(map(_spelling, each.wanted)), [text(x) for x in each if not each[x]]
        if twins := [label for label in left_out if _spelling(label) in wanted]:
            problem = f"Rows with {quoted(twins[0])} in `{each.column}` were left out, by spelling."
            both = argument("where", {each.column: [*each.wanted, *twins]})
            _doubt(f"{problem} Give {both}, with `split` if they differ.", options, notes)


def _doubt(message: str, options: Options, notes: Notes) -> None:
    """Rows under another spelling leave a gap in a series, but lower the counts of a line list."""
    if options.line_list or options.repeats == "sum":
        raise DataError(message)
    notes.add("spelling", message)


def _spelling(label: str) -> tuple:
    """What two spellings of one label share. -1 is not 1, nor 1-5 15, nor HIV- HIV."""
    return loose(label.replace(" ", "")), label.endswith("-"), *re.findall(r"(?:^[-.])?\d+", label)


def _natural_order(label: str) -> tuple:
    """Sorts `<5`, `5-14`, `15-64`, `65+`, and then words."""
    plain = re.sub(r"^(?:<|≤|under )\s*(\d+).*|^(?:>=?|≥)(?=\d)", r"\1", folded(label))
    parts = re.split(r"(\d{1,18})", plain)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], label


def age_range(label: str) -> tuple[float, float] | None:
    """The least and the greatest value of a group such as 5-9, 65+ or <1."""
    if not (found := _RANGE.fullmatch(folded(label))):
        return None
    return int(found["low"] or found["over"] or 0), float(found["under"] or found["high"] or "inf")


def check_not_dates(column: str | None, labels: Collection[str], notes: Notes) -> None:
    """A spreadsheet takes the group 5-9 for a date. Without a `column`, the labels are names."""
    if (has_ranges := any(map(age_range, labels))) or names_age(column):
        dates = [x for x in labels if _is_date(x) or has_ranges and re.fullmatch(r"[2-5]\d{4}", x)]
    else:  # it shows 1-3 as 01-Mar, but many such labels are dates indeed
        dates = [x for x in labels if re.fullmatch(r"\d\d?(-|\. )\w{3}", x) and _is_date(x)]
        dates = dates if len(dates) < min(len(labels), 6) else []
    for label in dates:
        notes.add(
            "dates as labels",
            f"{quoted(column) if column else 'The header'} has {quoted(label)}, which looks like a "
            "group, such as 5-9, that a spreadsheet turned into a date. It was taken as written, "
            "so it may be out of order. Mend it, or read the file that this was made from.",
        )


def _is_date(label: str) -> bool:
    if found := _WITH_MONTH.fullmatch(label):
        return month_number(found[1] or found[2]) is not None
    return bool(stamp(label) or re.fullmatch(r"\d\d?月\d\d?日", label))
