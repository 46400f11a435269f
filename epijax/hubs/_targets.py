"""Targets that follow from whole paths: categories of change, running totals and peaks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epijax.data._times import day_number, is_date
from epijax.hubs._tasks import HubTarget
from epijax.runtime._errors import EpijaxError

CHANGES = ("large_decrease", "decrease", "stable", "increase", "large_increase")
PER = 100_000  # the people for whom hubs state a rate
STABLE_UNDER = 10  # FluSight takes a change of fewer admissions for none


def check_changes(changes: Mapping[int, Sequence[float]]) -> None:
    try:
        cuts = np.array(list(changes.values()), float)
        valid = cuts.shape[1:] == (2,) and (np.diff(cuts, prepend=0) >= 0).all()
    except (AttributeError, TypeError, ValueError):
        valid = False
    if not valid:
        raise EpijaxError(
            "Give `changes` as the two cut-offs of each horizon, the smaller first, such as "
            f"{{0: (0.3, 1.7), 1: (0.5, 3)}}; got {changes!r}."
        )


def change_chances(
    change: np.ndarray, cuts: Sequence[float], population: float, stable_under: float
) -> dict[str, float]:
    """The share of the draws of a change in counts that falls into each category."""
    rate = np.abs(change) / population * PER
    size = (rate >= cuts[0]).astype(int) + (rate >= cuts[1])
    category = 2 + np.sign(change).astype(int) * size * (np.abs(change) >= stable_under)
    return dict(zip(CHANGES, np.bincount(category, minlength=5) / len(change), strict=True))


def running_totals(increases: np.ndarray, reported: np.ndarray) -> np.ndarray:
    """Paths that are the reported totals, and add the drawn increases wherever there is none."""
    totals, total = np.empty(increases.shape), np.zeros(len(increases))
    for row, known in enumerate(reported):
        total = total + increases[:, row] if np.isnan(known) else np.full(len(total), known)
        totals[:, row] = total
    return totals


def peak_chances(paths: np.ndarray, dates: np.ndarray) -> dict[str, float]:
    """The share of the paths that peak on each date. Equal counts share a peak."""
    highest = paths == np.nanmax(paths, axis=1, keepdims=True)
    chances = np.mean(highest / highest.sum(axis=1, keepdims=True), axis=0)
    return dict(zip(map(str, dates), chances, strict=True))


def season_of(season: Sequence[Any] | None, hub: HubTarget | None) -> np.ndarray:
    """The first and last date, which by default are those of the hub's target for the peak's."""
    if season is None:
        dated = [t for t in (hub.round if hub else []) if t.metadata.get("target_type") == "date"]
        listed = sorted(str(date) for task in dated for date in task.output_ids("pmf"))
        season = listed[:1] + listed[-1:]
    if isinstance(season, str) or len(season) != 2 or not all(map(is_date, season)):
        raise EpijaxError("A peak needs the `season`: its first and last date.")
    return np.array([int(day_number(date)) for date in season], "datetime64[D]")


def season_rows(dates: np.ndarray, days: int, season: np.ndarray) -> np.ndarray:
    first, last = season
    rows = np.flatnonzero((first <= dates) & (dates <= last))
    period = np.timedelta64(days, "D")
    if not rows.size or dates[0] - period >= first or dates[-1] + period <= last:
        raise EpijaxError(
            f"The season runs from {first} to {last}, and the prediction from {dates[0]} to "
            f"{dates[-1]}. Give `predict` a longer `horizon`, or check the `season`."
        )
    return rows
