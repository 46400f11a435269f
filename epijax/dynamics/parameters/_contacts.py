"""Contact matrices: checked for their orientation, merged, and moved to another population."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epijax.dynamics.parameters._labels import positions
from epijax.runtime._devices import on_cpu
from epijax.runtime._errors import ModelError, ModelWarning, listing, warn

_WHAT = "The contact matrix"


@on_cpu
def contact_matrix(contacts: Any, population: Any, *, merge: Any = None, to: Any = None) -> Any:
    """Check a contact matrix, to put in `params` and use as `p.contacts @ (x.I / x.N)`.

    Every contact has two ends, so `population[i] * contacts[i, j]` should be symmetric. It
    refuses a matrix if that holds much better for the transpose, or for rates of contact with one
    person, which are symmetric themselves. `merge` and `to` both keep that symmetry.

    Parameters
    ----------
    contacts
        Entry [i, j] is the number of contacts that one person of group i has with group j. A
        DataFrame has its rows and columns matched by label, in any order.
    population
        The size of each group where the contacts were measured: a Series or dict by label, or an
        array in the order of the rows.
    merge
        The wider band that each group joins: a dict by label, such as `{"0-4": "child", ...}`, or
        a list in the order of the rows. Columns are added up, and rows are averaged by population.
    to
        The sizes of another population, in the matrix's groups or in the merged bands. Contacts
        with each group are scaled by the change in its share of the population.

    Returns
    -------
    A DataFrame for a DataFrame or with `merge`, which `params` matches to the strata, and else an
    array.
    """
    labels = None
    if isinstance(contacts, pd.DataFrame):
        labels, rows = contacts.index, "its rows are"
        order = positions(list(contacts.columns), list(labels), f"{_WHAT}'s header", rows)
        contacts = contacts.iloc[:, order]
    population = _in_order(population, labels, "The population")
    try:
        matrix, sizes = np.asarray(contacts, float), np.asarray(population, float)
    except (TypeError, ValueError):
        raise ModelError(f"{_WHAT} and the population must be fixed numbers.") from None
    if sizes.ndim != 1 or matrix.shape != sizes.shape * 2:
        raise ModelError(
            f"{_WHAT} has the shape {matrix.shape} and the population {sizes.shape}. Give a row, "
            "a column and one size for each group."
        )
    if not (np.all((matrix >= 0) & (matrix < np.inf)) and np.all((sizes > 0) & (sizes < np.inf))):
        raise ModelError(f"{_WHAT} needs entries of 0 or more, and each group a positive size.")
    _check_per_person(matrix, sizes)
    _check_orientation(matrix, sizes)

    # A plain matrix's groups are named by the population, if by anything.
    groups = _labels_of(population) if labels is None else labels
    # The finer the groups in which it is moved, the more of the new age structure it takes in.
    move_first = to is not None and (merge is None or _count(to) == len(sizes))
    if merge is not None:
        members, labels = _members(merge, groups, len(sizes))
        if (named := _labels_of(to)) is not None and len(labels) == len(sizes):
            move_first = {*map(str, named)} != {*map(str, labels)}  # the groups are only renamed
    if move_first:
        matrix, sizes = _moved(matrix, sizes, to, groups)
    if merge is not None:
        totals, sizes = members @ (sizes[:, None] * matrix) @ members.T, members @ sizes
        matrix = totals / sizes[:, None]
    if to is not None and not move_first:
        matrix, sizes = _moved(matrix, sizes, to, labels)
    return matrix if labels is None else pd.DataFrame(matrix, index=labels, columns=labels)


def _labels_of(values: Any) -> pd.Index | None:
    if isinstance(values, Mapping):
        return pd.Index(list(values))
    labelled = isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex)
    return values.index if labelled else None


def _count(values: Any) -> int:
    return len(values) if isinstance(values, Mapping) else np.size(values)


def _in_order(values: Any, labels: pd.Index | None, what: str) -> Any:
    """Labelled values in the order of any `labels`, and others as they are."""
    if (own := _labels_of(values)) is None:
        return values
    values = pd.Series(values)
    if labels is None:
        return values
    return values.iloc[positions(list(own), list(labels), what, "the groups are")]


def _members(merge: Any, groups: pd.Index | None, count: int) -> tuple[np.ndarray, pd.Index]:
    """Which group is in which band, shaped (band, group), and the bands."""
    given = list(merge.values()) if isinstance(merge, Mapping) else merge
    if isinstance(given, str | set) or not isinstance(given, Iterable):
        given = [None]
    if any(not pd.api.types.is_scalar(band) or pd.isna(band) for band in given):
        raise ModelError(
            '`merge` gives each group its new band, as in {"0-4": "child", "5-17": "child", '
            '"18+": "adult"}.'
        )
    if groups is None and _labels_of(merge) is not None:
        raise ModelError(
            "The groups have no labels, so give `merge` as a list with a band for each row."
        )
    codes, bands = pd.factorize(pd.Index(_in_order(merge, groups, "`merge`")))
    if len(codes) != count:
        raise ModelError(f"`merge` needs a band for each of {count} groups; it has {len(codes)}.")
    return (codes == np.arange(len(bands))[:, None]).astype(float), bands


def _moved(
    matrix: np.ndarray, sizes: np.ndarray, to: Any, labels: pd.Index | None
) -> tuple[np.ndarray, np.ndarray]:
    to = _in_order(to, labels, "`to`")
    try:
        new = np.asarray(to, float)
    except (TypeError, ValueError):
        new = np.array(np.nan)
    if new.shape != sizes.shape or not np.all((new > 0) & (new < np.inf)):
        groups = f"{len(sizes)} groups" if labels is None else listing(labels)
        raise ModelError(f"`to` needs a positive size for each of {groups}.")
    return matrix * (new / new.sum()) / (sizes / sizes.sum()), new


def _check_per_person(matrix: np.ndarray, sizes: np.ndarray) -> None:
    """Contacts per person are symmetric only between groups of one size."""
    given, asymmetry = _imbalance(matrix, sizes), _imbalance(matrix, np.ones(len(sizes)))
    # A table that is symmetric to its last digits was made so. Any other may be a noisy survey.
    made_symmetric = asymmetry < 0.005 and given > 0.02
    if made_symmetric or given > 3 * asymmetry + 0.05 and asymmetry < _imbalance(matrix.T, sizes):
        raise ModelError(
            f"{_WHAT} is symmetric though its groups differ in size, so it cannot hold contacts "
            f"per person: reciprocity fails by {given:.0%}. If its columns were divided by the "
            "groups' shares of the population, multiply them by those shares. If it holds rates "
            "per capita, multiply its columns by the population; if total contacts, divide its "
            "rows by it. To use it as it is, put the table itself in the parameters."
        )


def _check_orientation(matrix: np.ndarray, sizes: np.ndarray) -> None:
    given, transposed = _imbalance(matrix, sizes), _imbalance(matrix.T, sizes)
    text = (
        f"{_WHAT} looks transposed: reciprocity fails by {given:.0%} as it stands, and by "
        f"{transposed:.0%} for its transpose. Row i must hold the contacts of one person of "
        "group i. If the columns do, give `contacts.T`."
    )
    # A survey's own noise can make either a little worse than the other, but not threefold.
    if given > 3 * transposed + 0.05:
        raise ModelError(f"{text} To use it as it is, put the table itself in the parameters.")
    if given > 1.5 * transposed + 0.01:
        warn(text, ModelWarning)


def _imbalance(matrix: np.ndarray, sizes: np.ndarray) -> float:
    """The share of contacts between groups that only one side reports."""
    totals = sizes[:, None] * matrix * (1 - np.eye(len(sizes)))
    return float(np.abs(totals - totals.T).sum() / (2 * totals.sum() or 1.0))
