"""Forecasts from many origins, whose data are padded to share their compiled code."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from epijax.data._observations import Observations
from epijax.inference._fit import uninterrupted, warn_of_cautions
from epijax.inference._modes import pooled_modes
from epijax.inference._predict import predict
from epijax.inference.batch._job import Failed, Job, Task, TaskResult
from epijax.inference.batch._sharing import Traces, shape_of
from epijax.program._method import Options
from epijax.program._target import Resources
from epijax.runtime._cores import usable_cores
from epijax.runtime._devices import find_devices
from epijax.runtime._errors import EpijaxError, EpijaxWarning, silenced, warn

_MOST_PADDING = 4  # times a window's own length
_AT_ONCE = 32  # origins that are fitted together, which Ctrl-C would lose


class Origins:
    """Forecasts from those origins whose `windows` of data, once padded, have one shape."""

    def __init__(
        self,
        model: Callable[..., Any],
        windows: Mapping[str, Observations],
        horizon: float,
        options: Options,
    ) -> None:
        self._model, self._windows, self._horizon, self._options = model, windows, horizon, options
        self._needed = {len(window): len(window._extended(horizon)) for window in windows.values()}
        traces, padded = Traces(model, self._length), {}
        for name, window in windows.items() if len(self._needed) > 1 else ():
            with suppress(Exception), silenced():  # a fit of its own meets the error again
                if (rows := traces.rows(window, {})) is not window:
                    padded[name] = rows
        counts = Counter(map(shape_of, padded.values()))
        self._ends = {n: rows.times[-1] for n, rows in padded.items() if counts[shape_of(rows)] > 1}
        # `fit` warns of a series with no value yet.
        self._untried = [
            n
            for n in self._ends
            if not any(np.isnan(windows[n][x]).all() for x in windows[n].names)
        ]
        self._settled: dict[str, TaskResult] = {}
        self._job = Job(traces, options, Resources(usable_cores(), batch=True), stored=False)

    def forecast(self, name: str) -> tuple[xr.DataTree, xr.DataTree] | None:
        """The fit, and a prediction to the horizon or beyond. None if it needs `fit`."""
        window = self._windows[name]
        if name in self._untried:
            names, self._untried = self._untried[:_AT_ONCE], self._untried[_AT_ONCE:]
            tasks = [Task(each, self._windows[each], None) for each in names]
            self._settled |= self._job.run(tasks, find_devices(self._options.device)[0])
        if (outcome := self._settled.pop(name, None)) is None:
            return None
        if isinstance(outcome, Failed):
            raise EpijaxError(outcome.cause)
        result: Any = outcome.result
        result = uninterrupted(result())
        warn_of_cautions(result)
        cautions = result.attrs.get("cautions", "").splitlines()

        def ahead(horizon: float) -> xr.DataTree:
            return predict(
                self._model, window, result, horizon=horizon, times=[], seed=self._options.seed
            )

        prediction = None
        with suppress(Exception), silenced() as said:
            prediction = ahead(max(self._ends[name] - window.times[-1], self._horizon))
        for message in outcome.record.warnings:
            if message not in [*said, *cautions]:
                warn(message, EpijaxWarning)
        # What went wrong may lie in the padding. A failed fit and pooled modes warn once each.
        expected = bool(result.attrs["problems"]) + bool(pooled_modes(result))
        if prediction is None or len(said) > expected:
            prediction = ahead(self._horizon)
        return result, prediction

    def _length(self, rows: int) -> int:
        length = max(self._needed.values())
        while length // _MOST_PADDING >= self._needed[rows]:
            length //= _MOST_PADDING
        return length
