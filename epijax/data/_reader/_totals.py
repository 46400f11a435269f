"""Totals among the rows of a sum, which would count their parts twice."""

import math
import re
from itertools import permutations

import numpy as np
import pandas as pd

from epijax.data._reader._cells import is_total, text
from epijax.data._reader._labels import age_range
from epijax.data._reader._layout import Reading
from epijax.data._reader._messages import argument, quoted
from epijax.data._reader._records import Records
from epijax.data._reader._table import Column, groups_of, joined
from epijax.runtime._errors import DataError, listing

# The search looks at so many series, labels and cells, the largest labels first.
_SERIES, _CANDIDATES, _CELLS, _ENTRIES = 3, 60, 500, 2 * 10**6
_FEW_PARTS = 12  # of which every subset is tried for a near sum, and twice as many for an exact one
_BITS = 5  # a match counts if chance would give it less than once in 2 ** this many tables
_ROWS = "the rows of each time"
_UNKNOWN_SHARE = 0.05  # of a grand total, whose group may not be known


def without_totals(records: Records, over: list[str], reading: Reading) -> Records:
    """`over` has the columns whose rows are added up."""
    options = reading.options
    # With several columns, a place can have a row beside those of its districts.
    for names in [[name] for name in over] + ([over] if over[1:] else []):
        while options.subtotals != "keep":
            part, cells = joined([records.labels[name] for name in names])
            labels, rows = list(map(", ".join, cells)), np.arange(len(part))
            rows = rows if records.as_of is None or options.line_list else records.latest()
            apart = [x.codes for name, x in records.labels.items() if name not in over]
            cell, series = groups_of(records.times, *apart), [*records.values.values()][:_SERIES]
            tables = [_table(values[rows], cell[rows], part[rows]) for values in series]
            sums = [*map(_sum_of_others, tables), _grand_total(tables[0])]
            if not (found := next(filter(None, sums), None) or _named(labels, tables[0])):
                break
            total, *parts = (labels[at] for at in found)
            if len(parts) == 1:  # without 65+, those from 65 to 84 would be lost
                _refuse(total, parts, names, "a list in `where`")
            if options.subtotals != "drop":
                _refuse(total, parts, names, 'subtotals="drop"')
            records = records.take(part != labels.index(total))
    return records


def without_total_rows(records: Records, reading: Reading) -> Records:
    """For rows that are added up whatever their other columns say."""
    sample = reading.source.sample
    for name in reading.unused if reading.options.subtotals != "keep" else ():
        totals = list(filter(is_total, map(text, reading.source.sampled(name))))
        if max(2, len(sample) / 50) <= len(totals) < len(sample):
            _refuse(totals[0], [], [name], f'{argument("sum_over", name)}, subtotals="drop"')
    # The rows of a time are told apart by their order or, if their number varies, by their size.
    rows = pd.Series(np.nan_to_num(records.first)).groupby(records.groups(records.as_of))
    turns = rows.cumcount() if rows.size().nunique() == 1 else rows.rank("first", False) - 1
    first_rows = records.numbers[np.unique(turns, return_index=True)[1]]
    turns = Column(turns.to_numpy(int), [f"row {number}" for number in first_rows])
    labelled = records._replace(labels=records.labels | {_ROWS: turns})
    kept = without_totals(labelled, [_ROWS], reading)
    return kept._replace(labels={name: kept.labels[name] for name in records.labels})


def _refuse(total: str, parts: list[str], names: list[str], remedy: str) -> None:
    raise DataError(
        f"{quoted(total)} looks like the total of {listing(parts, 4) if parts else 'other values'} "
        f"in {listing(names)}, so a sum would count those twice. Give {remedy} to keep only "
        'rows that do not overlap. If it is no total, give subtotals="keep".'
    )


def _table(values: np.ndarray, cell: np.ndarray, part: np.ndarray) -> np.ndarray:
    """A row for each part, and a column for some cells: the fullest, and whole ones if any."""
    parts = part.max() + 1
    gaps, filled = np.bincount(cell, ~(values >= 0)), np.bincount(cell, values > 0)
    whole = (gaps == 0) & (filled > 0)
    usable = np.flatnonzero(whole if whole.sum() > 2 else filled > 0)
    chosen = np.sort(usable[np.argsort(-filled[usable])[: min(_CELLS, _ENTRIES // parts + 1)]])
    table, rows = np.zeros((parts, len(chosen))), np.isin(cell, chosen) & (values > 0)
    np.add.at(table, (part[rows], np.searchsorted(chosen, cell[rows])), values[rows])
    return table


def _named(labels: list[str], table: np.ndarray) -> list[int]:
    """A total by its name, or an age group such as 65+ and then one that it takes in."""
    sizes = table.sum(axis=1)
    for at, label in enumerate(labels if labels[1:] else ()):
        # Somme and All Saints are places.
        if is_total(label) and (sizes[at] == sizes.max() or re.search("(?i)total|gesamt", label)):
            return [at]
    ranges = {found: at for at, label in enumerate(labels[:_CELLS]) if (found := age_range(label))}
    # Without an open group these may be codes, and infants' groups are in other units.
    other_units = any(re.search(r"(?i)\d ?(d|w|m|tag)", labels[at]) for at in ranges.values())
    comparable = not other_units and any(high == math.inf for _, high in ranges)
    for wide, narrow in permutations(ranges if comparable else (), 2):
        if wide[0] <= narrow[0] < narrow[1] <= wide[1]:
            return [ranges[wide], ranges[narrow]]
    return []


def _grand_total(table: np.ndarray) -> list[int]:
    """The largest row, and then the others, if it is about their sum."""
    largest, *others = np.argsort(-table.sum(axis=1)).tolist()
    others = [at for at in others if table[at].any()]
    excess = table[largest] - table[others].sum(axis=0)
    near = np.abs(excess).sum() < _UNKNOWN_SHARE * table[largest].sum()
    # One of a few areas can be about half by chance, but is then at times under half.
    sure = len(others) > _FEW_PARTS or np.all(excess >= 0) and len(set(table[largest])) > 2
    return [largest, *others] if near and sure and len(others) > 1 and len(excess) > 1 else []


def _sum_of_others(table: np.ndarray) -> list[int]:
    """A row that is the sum of some others, and then those."""
    rows = np.flatnonzero(table.any(axis=1))
    if len(rows) > _FEW_PARTS and np.linalg.matrix_rank(table[rows]) == len(rows):
        return []
    for total in rows[np.argsort(-table[rows].sum(axis=1))][:_CANDIDATES]:
        own = table[total]
        slack = np.sqrt(own) * (len(rows) <= _FEW_PARTS)
        others = rows[(table[rows] <= own + slack).all(axis=1) & (table[rows] < own).any(axis=1)]
        for chosen in _subsets(table[others], own)[:_CANDIDATES] if len(others) > 1 else ():
            adjacent = len(others) > _FEW_PARTS and np.all(np.diff(chosen) == 1)
            rivals = len(rows) * math.comb(len(others), 2 if adjacent else len(chosen))
            parts = others[chosen]
            if len(parts) > 1 and _evidence(own, table[parts]) > _BITS + math.log2(rivals):
                return [total, *parts]
    return []


def _subsets(parts: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
    """Sets of parts that may add up to the total."""
    count, half = len(parts), len(parts) // 2
    if count <= _FEW_PARTS:
        misses = np.abs(_every_subset(count) @ parts - total).sum(axis=1)
        return [np.flatnonzero(_every_subset(count)[np.argmin(misses)])]
    weights = np.random.default_rng(0).integers(10**6, size=len(total))  # make a number of a row
    sizes, goal = np.round(parts @ weights), np.round(total @ weights)
    if half <= _FEW_PARTS:  # a subset of each half
        left, right = _every_subset(half), _every_subset(count - half)
        _, *pairs = np.intersect1d(goal - left @ sizes[:half], right @ sizes[half:], False, True)
        return [np.flatnonzero(np.r_[left[i], right[j]]) for i, j in zip(*pairs, strict=True)]
    # Parts often stand together in the file. Where they do not, enough cells tell them.
    running = np.r_[0, np.cumsum(sizes)]
    _, *ends = np.intersect1d(running + goal, running, return_indices=True)
    from scipy.optimize import nnls  # which is slow to import

    fitted = nnls(parts.T, total, maxiter=100 * count)[0] if count <= 10 * len(total) else 0
    return [*map(np.arange, *ends), np.flatnonzero(fitted > 0.5)]


def _every_subset(count: int) -> np.ndarray:
    return np.arange(2**count)[:, None] >> np.arange(count) & 1


def _evidence(own: np.ndarray, parts: np.ndarray) -> float:
    """How many bits it takes for a sum with Poisson noise to come this close to the counts."""
    if len(own) > 4 and np.all(np.diff(own) >= 0):  # as in a running total
        own, parts = np.diff(own, prepend=0), np.diff(parts, prepend=0)
    miss, noise = np.abs(parts.sum(axis=0) - own).mean(), np.sqrt(np.unique(own))
    if miss > 1e-9 * own.mean():  # smooth or made-up counts vary less than Poisson counts do
        if len(own) < 4:
            return 0.0
        scaled = parts * own.sum() / parts.sum(axis=1, keepdims=True).clip(1e-9)
        unexplained = np.abs(scaled - own).mean(axis=1).min()
        noise = np.minimum(noise, min(unexplained, np.median(np.abs(np.diff(own, 2)))))
    return np.log2((1 + 2 * noise) / (1 + 2 * miss)).sum() if miss < noise.mean() / 5 else 0.0
