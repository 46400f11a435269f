"""What the members of an ensemble must agree on, or their rows are stacked and not averaged."""

import pandas as pd

from epijax.hubs._columns import (
    ID,
    KIND,
    MODEL,
    TIMING,
    described,
    first_given,
    groups,
    task_columns,
)
from epijax.hubs._levels import shared_levels_hint
from epijax.hubs._spelling import NULL
from epijax.hubs._tasks import ENDS, ORIGINS
from epijax.runtime._errors import DataError, DataWarning, listing, warn

# Hubs that number their locations keep these letters for the nation.
_NATION = "US"
_SAME_CATEGORIES = "Give all the same categories, with 0 for one that cannot happen."


def check_same_tasks(table: pd.DataFrame) -> None:
    """Models may answer different tasks, but must name each in the same way."""
    tasks = table[[MODEL, *task_columns(table)]].drop_duplicates()
    if tasks[MODEL].nunique() > 1:
        _check_columns(tasks)
        _check_rounds(tasks)
        _check_location_codes(tasks)
        for name in tasks.columns.difference([MODEL, "target", "location", *TIMING]):
            _check_not_renamed(tasks, name)
        _check_overlap(tasks)


def check_same_outputs(table: pd.DataFrame) -> None:
    """The models of a task must give the same levels or categories, as hubEnsembles requires."""
    task = groups(table, [*task_columns(table), KIND])
    models = table[MODEL].groupby(task).transform("nunique")
    givers = table[MODEL].groupby([task, table[ID]]).transform("size")
    for index, row in table[givers < models].head(1).iterrows():
        own = table[task == task[index]]
        lacking = own.loc[~own[MODEL].isin(own.loc[own[ID] == row[ID], MODEL]), MODEL].iloc[0]
        quantile = row[KIND] == "quantile"
        raise DataError(
            f"Only some models give the {'quantile level' if quantile else 'category'} {row[ID]} "
            f"for {described(row)}: `{row[MODEL]}` does, and `{lacking}` does not. "
            + (
                shared_levels_hint(table[table[KIND] == "quantile"])
                if quantile
                else _SAME_CATEGORIES
            )
        )


def _check_columns(tasks: pd.DataFrame) -> None:
    target = first_given(tasks, ["target"])
    for name in task_columns(tasks):
        # A column may be null for one target, as the horizon of a peak is.
        scope = pd.Series(0, tasks.index) if name == "target" else target
        filled = (tasks[name] != NULL).groupby([scope, tasks[MODEL]]).any()
        for _, own in filled.groupby(level=0):
            if own.any() and not own.all():
                raise DataError(
                    f"`{own.idxmax()[1]}` has a column `{name}`, which `{own.idxmin()[1]}` lacks "
                    "or leaves empty, so their tasks do not match. Drop it, or give it to all."
                )


def _check_rounds(tasks: pd.DataFrame) -> None:
    """A date that is forecast at one horizon belongs to one round."""
    if "horizon" not in tasks:
        return
    rows = tasks.assign(origin=first_given(tasks, ORIGINS), end=first_given(tasks, ENDS))
    rows = rows[(rows["end"] != NULL) & (rows["horizon"] != NULL)]
    same = groups(rows, [name for name in ("target", "horizon", "end") if name in rows])
    clash = same[rows["origin"].groupby(same).transform("nunique") > 1]
    for group in clash.head(1):
        first, second = rows[same == group].drop_duplicates("origin").head(2).itertuples()
        raise DataError(
            f"Horizon {first.horizon} ends on {first.end}, but `{first.model_id}` dates that round "
            f"{first.origin} and `{second.model_id}` {second.origin}. Give all the hub's own "
            f"`{first_given(tasks, ORIGINS).name}`."
        )


def _check_location_codes(tasks: pd.DataFrame) -> None:
    if "location" not in tasks:
        return
    places = tasks.loc[~tasks["location"].isin([NULL, _NATION]), [MODEL, "location"]]
    numbered = places["location"].str.isdigit().groupby(places[MODEL]).transform("any").astype(bool)
    foreign = places[~numbered & ~places["location"].isin(places.loc[numbered, "location"])]
    if numbered.any() and not foreign.empty:
        name, number = foreign.iloc[0], places[places["location"].str.isdigit()].iloc[0]
        raise DataError(
            f"`{name[MODEL]}` has a `location` such as `{name['location']}`, and `{number[MODEL]}` "
            f"has codes such as `{number['location']}`. Give all the hub's own codes."
        )
    if numbered.any():
        _check_not_renamed(tasks[~tasks["location"].str.isdigit()], "location")


def _check_not_renamed(tasks: pd.DataFrame, name: str) -> None:
    """A model with an id of its own, and without one that all others have, has likely renamed it.

    A spreadsheet turns the age group 5-17 into May-17, and leaves 65+ as it is.
    """
    ids = tasks[tasks[name] != NULL]
    has = pd.crosstab(ids[name], ids[MODEL]) > 0
    for model in has:
        others = has.drop(columns=model)
        own = has.index[has[model] & ~others.any(axis=1)]
        lacking = has.index[~has[model] & others.all(axis=1)]
        if len(own) and len(lacking):
            raise DataError(
                f"Only `{model}` has {listing(own, 3)} as `{name}`, and only it lacks "
                f"{listing(lacking, 3)}. If they are the same, spell them alike. If not, combine "
                "them in separate calls."
            )


def _check_overlap(tasks: pd.DataFrame) -> None:
    """Models may divide the locations among them. A model that shares nothing else is suspect."""
    names = [name for name in task_columns(tasks) if name != "location"]
    shared = tasks[MODEL].groupby(groups(tasks, names)).transform("nunique") > 1
    alone = tasks.loc[~shared.groupby(tasks[MODEL]).transform("any"), MODEL].unique()
    if not len(alone):
        return
    is_own = tasks[MODEL] == alone[0]
    own, others = tasks[is_own], tasks[~is_own]
    differences = [
        f" Its `{name}` is `{own[name].iloc[0]}`, and theirs `{others[name].iloc[0]}`."
        for name in names
        if not own[name].isin(others[name]).any()
    ]
    problem = f"`{alone[0]}` shares no task with the other models.{''.join(differences[:2])}"
    if not shared.any():
        raise DataError(
            f"Nothing can be averaged: {problem} Name the tasks alike, or join the tables with "
            "`pandas.concat` if they are one model's."
        )
    warn(f"{problem} The ensemble has the forecasts of {listing(alone)} as they are.", DataWarning)
