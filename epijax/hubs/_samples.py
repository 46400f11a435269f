"""The ids of sample paths, and the hubverse's rules for them.

A hub takes rows with one id to be drawn jointly. Its `compound_taskid_set` names the task ids that
are the same throughout a sample; each combination of their values is a compound task.
"""

import math
import zlib
from collections import Counter
from typing import Any

import pandas as pd

from epijax.hubs._tasks import HubTarget, HubTask
from epijax.runtime._errors import EpijaxError

_USUAL_COUNT = 100  # what most hubs ask for
_MOST_SET_ASIDE = 1000  # ids for each compound task, so that all stay within R's 32-bit integers


def count_limits(task: HubTask) -> tuple[int, float]:
    if listed := task.output_ids("sample"):  # before schema 3
        return len(task.output_ids("sample", ["required"])), len(listed)
    rules = task.samples
    return rules.get("min_samples_per_task") or 0, rules.get("max_samples_per_task") or math.inf


def usual_count(task: HubTask, round_: list[HubTask]) -> int:
    """How many samples to give. A hub's validation wants the same number throughout a file."""
    lows, highs = zip(*(count_limits(t) for t in round_ if "sample" in t.types), strict=True)
    least, most = (max(lows), min(highs)) if max(lows) <= min(highs) else count_limits(task)
    return int(min(max(least, _USUAL_COUNT), most))


def ids_for_hub(columns: dict[str, Any], count: int, task: HubTask, hub: HubTarget) -> list[str]:
    """Each compound task of a round has its own block of numbers.

    They follow from the hub's tasks alone, so tables that were made apart can be joined.
    """
    if listed := task.output_ids("sample"):
        return list(map(str, listed[:count]))
    sampled = {each.number: each for each in hub.round if "sample" in each.types}
    earlier = [each for number, each in sampled.items() if number < task.number]
    block = 0
    for name in _compound_ids(task):
        allowed = list(map(str, task.allowed(name)))
        block = block * len(allowed) + allowed.index(str(columns[name]))
    block += sum(math.prod(len(t.allowed(name)) for name in _compound_ids(t)) for t in earlier)
    most = max(count_limits(each)[1] for each in sampled.values())
    first = block * int(max(count, min(most, _MOST_SET_ASIDE)))
    names = [str(first + number) for number in range(1, count + 1)]
    if len(names[-1]) > task.samples.get("max_length", math.inf):
        raise EpijaxError(f"The hub's `max_length` is too short for the sample id {names[-1]}.")
    return names


def ids_without_hub(ids: dict[str, Any], count: int) -> list[str]:
    """Ids that differ between targets and strata, within the usual 15 characters."""
    path = {name: x for name, x in ids.items() if name not in ("horizon", "target_end_date")}
    digest = zlib.crc32(repr(sorted(map(str, path.items()))).encode())
    return [f"s{digest:08x}_{number}" for number in range(1, count + 1)]


def _compound_ids(task: HubTask) -> list[str]:
    """Those that tell the compound tasks of one round apart."""
    compound = task.samples.get("compound_taskid_set")
    same = {task.column("reference_date")}
    if task.allowed("horizon"):
        same.add(task.column("target_end_date"))  # which follows from the horizon
    names = task.names if compound is None else compound
    return [name for name in names if task.allowed(name) and name not in same]


def incomplete(rows: pd.DataFrame, task: HubTask) -> pd.DataFrame:
    """The compound tasks whose samples cover other rows than most do, which a hub rejects.

    That happens where samples are joint across targets, and a location has data for only one.
    """
    compound = _compound_ids(task)
    if not compound:
        return pd.DataFrame()
    others = [name for name in task.names if name not in compound and task.allowed(name)]
    if task.allowed("horizon"):
        others = [name for name in others if name != task.column("target_end_date")]
    covered = {
        key: frozenset(group[others].itertuples(index=False))
        for key, group in rows[compound + others].drop_duplicates().groupby(compound)
    }
    [(usual, _)] = Counter(covered.values()).most_common(1)
    return pd.DataFrame([key for key in covered if covered[key] != usual], columns=compound)
