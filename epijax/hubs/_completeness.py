"""The hubverse's rules that span several targets of a submission."""

from typing import Any

import pandas as pd

from epijax.hubs._plan import Plan
from epijax.hubs._rows import Place, Record
from epijax.hubs._samples import incomplete
from epijax.hubs._tasks import HubTask
from epijax.runtime._errors import DataWarning, EpijaxError, listing, warn


def with_required_targets(
    plans: list[Plan], tasks: list[HubTask], reasons: dict[str, str]
) -> list[Plan]:
    """The plans, less the places that lack a target which their model task requires.

    A model task may be left out as a whole, unless each of its task ids has required values.
    """
    for task in (task for task in tasks if _is_required(task)):
        answered = [_ids(x) for plan in plans for x in plan.places if task in x.tasks]
        is_used = any(_is_in(place, task) for plan in plans for place in plan.places)
        if plans and not answered and (is_used or _is_compulsory(task)):
            reason = reasons.get(task.target, "Add it to `targets`.")
            raise EpijaxError(f"The hub requires `{task.target}`. {reason}")
        plans = [
            plan._replace(
                places=[x for x in plan.places if not _is_in(x, task) or _ids(x) in answered]
            )
            for plan in plans
        ]
    return [plan for plan in plans if plan.places]


def _is_required(task: HubTask) -> bool:
    """Whether its target must be in any use of its model task."""
    return all(value in task.required(name) for name, value in task.keys.items())


def _is_compulsory(task: HubTask) -> bool:
    dates = {task.column("reference_date"), task.column("target_end_date")}
    names = [name for name in task.names if task.allowed(name) and name not in dates]
    return all(map(task.required, names)) and any(map(task.requires, task.types))


def _is_in(place: Place, task: HubTask) -> bool:
    return any(each.number == task.number for each in place.tasks)


def _ids(place: Place) -> dict[str, Any]:
    return {name: value for name, value in place.ids.items() if name != "target"}


def without_incomplete_samples(records: list[Record]) -> list[dict[str, Any]]:
    """The rows. Within a model task, every sample must cover the same ones."""
    sampled = {task.number: task for task, _ in records if task and task.samples}
    for number, task in sampled.items():
        own = [row for each, row in records if each and each.number == number]
        rows = pd.DataFrame([row for row in own if row["output_type"] == "sample"], dtype=object)
        if rows.empty or (odd := incomplete(rows, task)).empty:
            continue
        keys = {*odd.itertuples(index=False, name=None)}
        # Leaving out optional samples costs less than leaving out locations.
        if task.requires("sample") or len(task.types) == 1:
            dropped = [row for row in own if tuple(row[name] for name in odd) in keys]
            outcome = "Those are left out"
        else:
            dropped = [row for row in own if row["output_type"] == "sample"]
            outcome = "So its optional samples are left out"
        warn(
            f"The hub wants each sample of `{task.target}` to cover the same rows, and the data "
            f"differ for {listing(sorted(', '.join(map(str, key)) for key in keys))}. {outcome}.",
            DataWarning,
        )
        gone = set(map(id, dropped))
        records = [record for record in records if id(record[1]) not in gone]
    return [row for _, row in records]
