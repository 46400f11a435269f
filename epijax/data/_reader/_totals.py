"""Totals among the rows of a sum, which would count their parts twice."""

import math
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from epijax.data._reader._cells import is_total
from epijax.data._reader._labels import age_range
from epijax.data._reader._layout import Layout
from epijax.data._reader._messages import Notes, quoted
from epijax.data._reader._records import Records
from epijax.runtime._errors import listing

# The search looks at so many series, labels and cells, the largest labels first.
_SERIES, _CANDIDATES, _CELLS = 3, 60, 500
_MOST_ENTRIES = 2 * 10**6
# Every subset of so many parts is tried, for an exact sum and for a near one.
_FEW_PARTS, _VERY_FEW_PARTS = 26, 12
# A match counts if chance would give it less than once in 2 ** this many tables.
_BITS = 5


_ADVICE = (
    "so the sum counts those twice. If it is, use `where` to keep only values that do not overlap."
)


def check_no_totals(records: Records, layout: Layout, notes: Notes) -> None:
    cell = _joint(records, layout.strata, pd.factorize(records.times)[0])
    groupings = [[name] for name in layout.sum_over]
    if len(groupings) > 1:
        groupings.append(layout.sum_over)  # a place can have a row beside those of its districts
    for names in groupings:
        part = _joint(records, names, np.zeros(len(cell), int))
        rows = np.unique(part, return_index=True)[1]
        columns = [records.labels[name] for name in names]
        labels = [", ".join(c.cells[c.codes[row]] for c in columns) for row in rows]
        if len(labels) > 1 and (found := _total(records, cell, part, labels)):
            total, parts = found
            what = listing([labels[i] for i in parts], 4) if parts else "other values"
            notes.add(
                "total",
                f"{quoted(labels[total])} looks like the total of {what} in {listing(names)}, "
                + _ADVICE,
            )
            return


def check_no_total_rows(records: Records, notes: Notes) -> None:
    """For rows that are added up with no column to tell them apart but their order."""
    cell = _joint(records, list(records.labels), pd.factorize(records.times)[0])
    if records.as_of is not None:
        releases = pd.factorize(records.as_of)[0]
        cell = pd.factorize(cell * (releases.max() + 1) + releases)[0]
    values = next(iter(records.values.values()))
    rows = pd.Series(values).groupby(cell)
    if rows.size().nunique() == 1:
        part = rows.cumcount().to_numpy()
        found = _sum_of_others(_table(values, cell, part))
        total = np.argmax(part == found[0]) if found else None
    else:
        sums = rows.agg(["size", "max", "sum"])
        sums = sums[(sums["size"] > 1) & (sums["sum"] > 0)]
        doubled = sums["max"].nunique() > 2 and np.allclose(2 * sums["max"], sums["sum"])
        total = np.nanargmax(values) if doubled else None
    if total is not None:
        notes.add(
            "total",
            f"Row {records.numbers[total]} looks like the total of other rows for its time, "
            + _ADVICE,
        )


def _joint(records: Records, names: list[str], codes: np.ndarray) -> np.ndarray:
    for name in names:
        column = records.labels[name]
        codes = pd.factorize(codes * len(column.cells) + column.codes)[0]
    return codes


def _total(
    records: Records, cell: np.ndarray, part: np.ndarray, labels: list[str]
) -> tuple[int, list[int]] | None:
    """A label that is a total, and its parts where they can be told."""
    for index, values in enumerate(list(records.values.values())[:_SERIES]):
        if found := _sum_of_others(_table(values, cell, part)):
            return found
        if not index and len(labels) > 2 and (total := _rough_total(records, values, part)) >= 0:
            return total, []
    named = [index for index, label in enumerate(labels) if is_total(label)]
    return (named[0], []) if named else _wider_range(labels)


def _wider_range(labels: list[str]) -> tuple[int, list[int]] | None:
    """An age group such as 65+ that takes in others, such as 85+."""
    ranges = {i: found for i, label in enumerate(labels[:_CELLS]) if (found := age_range(label))}
    # Without an open group these may be codes, and infants' groups are in other units.
    other_units = any(re.search(r"(?i)\d ?(d|w|m|tag)", labels[i]) for i in ranges)
    if other_units or all(high < math.inf for _, high in ranges.values()):
        return None
    for total, (low, high) in ranges.items():
        inside = [
            i for i, (a, b) in ranges.items() if low <= a < b <= high and (a, b) != (low, high)
        ]
        if inside:
            return total, inside
    return None


def _rough_total(records: Records, values: np.ndarray, part: np.ndarray) -> int:
    """The largest label if it is near the sum of the rest, as with cases of unknown age; or -1."""
    values, time = np.nan_to_num(values), pd.factorize(records.times)[0]
    largest = int(np.argmax(np.bincount(part, values)))
    own, rest = (np.bincount(time, values * side) for side in (part == largest, part != largest))
    return largest if time.max() > 1 and np.abs(own - rest).sum() < 0.05 * own.sum() else -1


def _table(values: np.ndarray, cell: np.ndarray, part: np.ndarray) -> np.ndarray:
    """A row for each part, and a column for some of the cells, the fullest first."""
    parts, known = part.max() + 1, values >= 0
    rank = np.lexsort((-np.bincount(cell, values > 0), np.bincount(cell, ~known)))
    rank = rank[np.bincount(cell, values > 0)[rank] > 0]
    whole = rank[np.bincount(cell, ~known)[rank] == 0]
    # A part with many gaps is left out, rather than every cell in which it has one.
    chosen = np.sort((whole if len(whole) > 2 else rank)[: min(_CELLS, _MOST_ENTRIES // parts + 1)])
    column = np.full(cell.max() + 1, -1)
    column[chosen] = np.arange(len(chosen))
    kept = column[cell] >= 0
    table = np.bincount(
        (part * len(chosen) + column[cell])[kept], values[kept], parts * len(chosen)
    )
    table = table.reshape(parts, len(chosen))
    return np.where((table >= 0).all(axis=1, keepdims=True), table, 0.0)


def _sum_of_others(table: np.ndarray) -> tuple[int, list[int]] | None:
    return _exact_total(table) or _near_total(table)


def _near_total(table: np.ndarray) -> tuple[int, list[int]] | None:
    """Among a few rows, one that misses a sum of others by far less than counts vary."""
    rows = np.flatnonzero(table.any(axis=1))
    if not 2 < len(rows) <= _VERY_FEW_PARTS or table.shape[1] < 4:
        return None
    table = table[rows]
    if np.all(np.diff(table) >= 0):  # as in running totals
        table = np.diff(table, prepend=0)
    subsets = np.arange(2 ** len(rows))[:, None] >> np.arange(len(rows)) & 1
    subsets = subsets[subsets.sum(axis=1) > 1]
    for total in np.argsort(-table.sum(axis=1)):
        own, others = table[total], subsets[subsets[:, total] == 0]
        misses = np.abs(others @ table - own).mean(axis=1)
        parts = np.flatnonzero(others[np.argmin(misses)])
        # Smooth or made-up counts vary less than Poisson counts do.
        shares = table[parts] / table[parts].sum(axis=1, keepdims=True)
        unexplained = np.abs(shares * own.sum() - own).mean(axis=1).min()
        noise = np.minimum(np.sqrt(own), min(unexplained, np.median(np.abs(np.diff(own, 2)))))
        evidence = np.log2((1 + 2 * noise) / (1 + 2 * misses.min())).sum()
        if (
            evidence > _BITS + math.log2(len(others) * len(rows))
            and misses.min() < noise.mean() / 5
        ):
            return int(rows[total]), rows[parts].tolist()
    return None


def _exact_total(table: np.ndarray) -> tuple[int, list[int]] | None:
    """A row that is the sum of others, more surely than chance would have it."""
    rows = np.flatnonzero(table.any(axis=1))
    if len(rows) < 3 or np.linalg.matrix_rank(table[rows]) == len(rows):
        return None
    for total in rows[np.argsort(-table[rows].sum(axis=1))][:_CANDIDATES]:
        own = table[total]
        others = rows[(table[rows] <= own).all(axis=1) & (table[rows] < own).any(axis=1)]
        evidence = _evidence(own) - _BITS - math.log2(len(rows))
        if evidence < 0 or len(others) < 2 or np.any(table[others].sum(axis=0) < own * (1 - 1e-9)):
            continue
        for chosen in _subsets(table[others], own):
            exact = np.allclose(table[others[chosen]].sum(axis=0), own, rtol=1e-9, atol=0)
            together = len(chosen) and np.ptp(chosen) < len(chosen)
            rivals = math.comb(len(others), 2 if together else len(chosen))
            if exact and math.log2(rivals) < evidence:
                return int(total), others[chosen].tolist()
    return None


def _evidence(counts: np.ndarray) -> float:
    """How many bits it takes for a sum with Poisson noise to hit each of these counts."""
    distinct = np.unique(counts[counts > 0])
    if len(distinct) > 4 and np.all(np.diff(counts) >= 0):  # as in a running total
        distinct = np.diff(distinct, prepend=0)
    return float(np.log2(1 + 2 * np.pi * distinct).sum() / 2)


def _subsets(parts: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
    """Sets of parts that may add up to the total."""
    weights = np.random.default_rng(0).uniform(1, 2, len(total))
    sizes, goal = parts @ weights, total @ weights
    if len(parts) <= _FEW_PARTS:
        half = len(parts) // 2
        left, right = _subset_sums(sizes[:half]), _subset_sums(sizes[half:])
        one, other = _closest(goal - left, right)
        return [np.flatnonzero((one + (other << half)) >> np.arange(len(parts)) & 1)]
    # Parts often stand together in the file. Where they do not, enough cells tell them.
    running = np.r_[0, np.cumsum(sizes)]
    found = [np.arange(*_closest(running + goal, running))]
    if len(parts) <= 10 * len(total):
        from scipy.optimize import nnls

        with suppress(RuntimeError):  # no convergence
            found.append(np.flatnonzero(nnls(parts.T, total)[0] > 0.5))
    return found


def _subset_sums(sizes: np.ndarray) -> np.ndarray:
    """The sum for each subset, whose members are the bits of its index."""
    sums = np.zeros(1)
    for size in sizes:
        sums = np.r_[sums, sums + size]
    return sums


def _closest(wanted: np.ndarray, offered: np.ndarray) -> tuple[int, int]:
    """The positions of a pair that is equal but for rounding, if there is one."""
    order = np.argsort(offered)
    above = np.searchsorted(offered[order], wanted - 1e-13 * np.abs(wanted).max())
    partners = order[np.minimum(above, len(order) - 1)]
    best = int(np.argmin(np.abs(offered[partners] - wanted)))
    return best, int(partners[best])
