"""The draws of one task of a hub, as rows of each output type."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from epijax.analysis._scores import HUB_LEVELS
from epijax.hubs._samples import count_limits, ids_for_hub, ids_without_hub, usual_count
from epijax.hubs._tasks import NUMBERS, HubTarget, HubTask
from epijax.runtime._errors import EpijaxError, listing, unknown_name

# An output type, its ids and their values.
Output = tuple[str, list[Any], np.ndarray]
_HINTS = {"sample": " Give `samples`.", "pmf": " Give `changes` or `peak`."}


class Outputs:
    """What is asked for. With `samples` of None, that is all that the hub takes."""

    def __init__(
        self, hub: HubTarget | None, quantiles: Sequence[float] | None, samples: int | None
    ) -> None:
        self._levels = None if quantiles is None else _levels(quantiles)
        self._hub, self._samples = hub, samples

    def check_taken(self, drawn: np.ndarray | dict[str, float], tasks: list[HubTask]) -> None:
        """Between them, the tasks must take what is asked for."""
        offered = dict.fromkeys(kind for task in tasks for kind in task.types)
        asked = ["quantile"] * bool(self._levels) + ["sample"] * bool(self._samples)
        for kind in ["pmf"] if isinstance(drawn, dict) else asked:
            if kind not in offered:
                raise unknown_name(f"`{tasks[0].target}` takes no", kind, "output types", offered)
        if [*offered] == ["pmf"] and not isinstance(drawn, dict):
            raise EpijaxError(f"`{tasks[0].target}` takes only categories.{_HINTS['pmf']}")

    def of(
        self, drawn: np.ndarray | dict[str, float], ids: dict[str, Any], task: HubTask | None
    ) -> list[Output]:
        """The rows for draws, or for the probabilities of categories."""
        if isinstance(drawn, dict):
            found = list(_categories(drawn, task))
        else:
            found = [*self._quantiles(drawn, task), *self._sampled(drawn, ids, task)]
            found += _summaries(drawn, task, optional=self._samples is None) if task else []
        if task:
            found = [(kind, names, _allowed(values, kind, task)) for kind, names, values in found]
            for kind in task.types:
                if task.requires(kind) and kind not in [each[0] for each in found]:
                    raise EpijaxError(
                        f"The hub requires the output type `{kind}` for `{task.target}`."
                        + _HINTS.get(kind, "")
                    )
        return found

    def _quantiles(self, draws: np.ndarray, task: HubTask | None) -> Iterator[Output]:
        offered = _levels(task.output_ids("quantile") if task else HUB_LEVELS)
        levels = offered if self._levels is None else self._levels
        if not levels or not offered:
            return
        required = _levels(task.output_ids("quantile", ["required"])) if task else []
        if task and not {*required} <= {*levels} <= {*offered}:
            raise EpijaxError(f"The hub takes the levels {offered}. Leave `quantiles` out.")
        # Quantiles that are draws themselves keep counts whole.
        values = np.quantile(draws, levels, method="inverted_cdf")
        yield "quantile", list(map(_number, levels)), values

    def _sampled(
        self, draws: np.ndarray, ids: dict[str, Any], task: HubTask | None
    ) -> Iterator[Output]:
        count, hub = self._samples, self._hub
        if count == 0 or task and "sample" not in task.types:
            return
        if task and hub:
            count = count or usual_count(task, hub.round)
            least, most = count_limits(task)
            if not least <= count <= most:
                raise EpijaxError(f"The hub takes {least} to {most} `samples`, not {count}.")
            names = ids_for_hub(ids, count, task, hub)
        else:
            names = ids_without_hub(ids, count or 0)
        if len(names) > len(draws):
            raise EpijaxError(f"The prediction has only {len(draws)} whole draws. Make more.")
        yield "sample", names, draws[np.arange(len(names)) * len(draws) // len(names)]


def check_unit(reported: np.ndarray, tasks: list[HubTask]) -> None:
    """Refuse reports that the hub would not take as a forecast, as they are in another unit."""
    reported = reported[~np.isnan(reported)]
    for task in tasks if reported.size else []:
        for kind in task.types.keys() & NUMBERS:
            low, high, whole = task.limits(kind)
            # A count under 0 is a correction of earlier ones, and no sign of another unit.
            if np.median(reported) < low or reported.max() > high:
                raise EpijaxError(
                    f"The hub takes values from {low:g} to {high:g} for `{task.target}`, and the "
                    f"series runs from {reported.min():g} to {reported.max():g}. Check the target "
                    "and the units."
                )
            if whole and reported.max() < 1 and reported.any():
                raise EpijaxError(
                    f"The hub takes whole numbers for `{task.target}`, and the series stays "
                    "under 1. Check the target and the units."
                )


def _allowed(values: np.ndarray, kind: str, task: HubTask) -> np.ndarray:
    """The nearest values that the hub takes. A tail may pass 100%, which no report can."""
    if kind not in NUMBERS:
        return values
    low, high, whole = task.limits(kind)
    return np.clip(np.round(values) if whole else values, low, high)


def _summaries(draws: np.ndarray, task: HubTask, optional: bool) -> Iterator[Output]:
    wanted = [kind for kind in task.types if optional or task.requires(kind)]
    if "mean" in wanted:
        low, high, _ = task.limits("mean")
        yield "mean", [None], np.mean(draws.clip(low, high), keepdims=True)
    if "median" in wanted:
        yield "median", [None], np.quantile(draws, [0.5], method="inverted_cdf")
    cuts = task.output_ids("cdf")
    if "cdf" in wanted and cuts and not any(isinstance(cut, str) for cut in cuts):
        yield "cdf", list(map(_number, cuts)), np.mean(draws[:, None] <= cuts, axis=0)


def _number(value: float) -> str:
    return np.format_float_positional(value, trim="-")


def _categories(chances: dict[str, float], task: HubTask | None) -> Iterator[Output]:
    if task and "pmf" not in task.types:
        return
    names = list(map(str, task.output_ids("pmf"))) if task else list(chances)
    if strange := [name for name in chances if name not in names]:
        raise EpijaxError(
            f"The hub has no category {listing(strange, 5)}; it has {listing(names, 8)}. Check "
            "the `target` and the `season`."
        )
    yield "pmf", names, np.array([chances.get(name, 0.0) for name in names])


def _levels(given: Sequence[float]) -> list[float]:
    levels = np.unique(np.round(np.asarray(given, float), 10))
    if not np.all((levels >= 0) & (levels <= 1)):
        raise EpijaxError(f"`quantiles` must be from 0 to 1, such as 0.025; got {list(given)}.")
    return levels.tolist()
