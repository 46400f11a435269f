"""The draws of one task of a hub, as rows of each output type."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from epijax.analysis._scores import HUB_LEVELS
from epijax.hubs._tasks import HubTask
from epijax.runtime._errors import EpijaxError, listing, unknown_name

# An output type, its ids and their values.
Output = tuple[str, list[Any], np.ndarray]
_HINTS = {"sample": " Give `samples`.", "pmf": " Give `changes` or `peak`."}


class Outputs:
    """What is asked for, and the ids of the paths written so far."""

    def __init__(self, quantiles: Sequence[float] | None, samples: int) -> None:
        self._levels = None if quantiles is None else _levels(quantiles)
        self._samples = samples
        self._paths: dict[Any, int] = {}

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
            found += _required_summaries(drawn, task) if task else []
        if task:
            for kind, _, values in found:
                task.check_values(kind, values)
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
        yield "quantile", [np.format_float_positional(x, trim="-") for x in levels], values

    def _sampled(
        self, draws: np.ndarray, ids: dict[str, Any], task: HubTask | None
    ) -> Iterator[Output]:
        count, rules = self._samples, task.samples if task else {}
        if not count or task and "sample" not in task.types:
            return
        least, most = (rules.get(f"{end}_samples_per_task") for end in ("min", "max"))
        if listed := task and task.output_ids("sample"):  # before schema 3
            least, most = len(task.output_ids("sample", ["required"])), len(listed)
        if not (least or 0) <= count <= (most or np.inf):
            raise EpijaxError(f"The hub takes {least} to {most} `samples`, not {count}.")
        values = draws[np.arange(count) * len(draws) // count]
        if listed:
            yield "sample", list(map(str, listed[:count])), values
            return
        # A hub takes rows with the same id to be drawn jointly.
        apart = ids if task else [n for n in ids if n not in ("horizon", "target_end_date")]
        unit = {name: ids.get(name) for name in rules.get("compound_taskid_set") or apart}
        first = self._paths.setdefault(tuple(unit.items()), len(self._paths)) * count
        names = [str(first + number) for number in range(1, count + 1)]
        # With the location in it, an id stays unique when tables of several fits are joined.
        if unit.get("location") is not None and rules.get("type") != "integer":
            longer = [f"{unit['location']}_{name}" for name in names]
            names = longer if len(longer[-1]) <= rules.get("max_length", np.inf) else names
        yield "sample", names, values


def _required_summaries(draws: np.ndarray, task: HubTask) -> Iterator[Output]:
    required = [kind for kind in task.types if task.requires(kind)]
    if "mean" in required:
        yield "mean", [None], np.mean(draws, keepdims=True)
    if "median" in required:
        yield "median", [None], np.quantile(draws, [0.5], method="inverted_cdf")
    cuts = task.output_ids("cdf")
    if "cdf" in required and not any(isinstance(cut, str) for cut in cuts):
        yield "cdf", list(map(str, cuts)), np.mean(draws[:, None] <= cuts, axis=0)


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
