"""Forecasts from many origins, fitted as a batch. Padding lets them share their compiled code."""

import os
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import xarray as xr

from epijax.data._observations import Observations
from epijax.inference._fit import warn_of_cautions
from epijax.inference._modes import pooled_modes
from epijax.inference._predict import predict_rows
from epijax.inference.batch._fits import Fits
from epijax.inference.batch._folder import Folder
from epijax.inference.batch._job import Failed, Job, Task, TaskResult
from epijax.inference.batch._sharing import Traces, shape_of
from epijax.program._method import Options
from epijax.program._target import Resources
from epijax.runtime._cores import usable_cores
from epijax.runtime._devices import find_devices
from epijax.runtime._errors import EpijaxError, EpijaxWarning, silenced, warn

_MOST_PADDING = 4  # times a window's own length
_AT_ONCE = 32  # origins that are fitted together


class Origin(NamedTuple):
    seen: Observations
    rows: Observations  # the same, and then a missing row for each report to forecast
    model: Callable[..., Any]  # which knows where these rows lie in the whole data


class Forecast(NamedTuple):
    result: xr.DataTree
    prediction: xr.DataTree  # on the origin's `rows`, and perhaps on later ones


class Origins:
    """With `out`, each fit is kept in that folder as `fit_many` would keep it."""

    def __init__(
        self,
        model: Callable[..., Any],
        origins: Mapping[str, Origin],
        options: Options,
        out: str | os.PathLike[str] | None,
    ) -> None:
        self._origins, self._options = origins, options
        self._folder = None if out is None else Folder(out, origins)
        self._stored = {n: self._folder.record(n) if self._folder else None for n in origins}
        self._needed = {len(origin.seen): len(origin.rows) for origin in origins.values()}
        self._traces, padded = Traces(model, self._length), {}
        for name, origin in origins.items() if len(self._needed) > 1 else ():
            with suppress(Exception), silenced():  # a fit of its own meets the error again
                if (rows := self._traces.rows(origin.seen, {})) is not origin.seen:
                    padded[name] = rows
        counts = Counter(map(shape_of, padded.values()))
        self._padded = {name: x for name, x in padded.items() if counts[shape_of(x)] > 1}

    def forecasts(self) -> Generator[tuple[str, Forecast | BaseException], None, None]:
        """Each origin's forecast or error, as its fit ends."""
        fits = Fits({name: name for name in self._origins}, self._folder, {})
        with self._folder.summarised(lambda: fits.summary) if self._folder else nullcontext():
            for name, outcome in self._outcomes():
                stored = self._stored[name]
                fits._add(name, outcome, stored)
                if isinstance(outcome, Failed):
                    yield name, outcome.error or EpijaxError(outcome.cause)
                    continue
                if cause := fits.failures.get(name):
                    warn(f"The fit up to {name} is scored, but not kept. {cause}", EpijaxWarning)
                record = outcome.record if outcome else stored
                assert record is not None
                found: Forecast | Exception
                try:
                    found = self._forecast(name, fits._taken(name), record.warnings)
                except Exception as error:
                    found = error
                yield name, found

    def _outcomes(self) -> Iterator[tuple[str, TaskResult]]:
        device, cores = find_devices(self._options.device)[0], usable_cores()
        tasks = {n: Task(n, origin.seen, self._stored[n]) for n, origin in self._origins.items()}
        keeps, together = self._folder is not None, [tasks.pop(name) for name in self._padded]
        job = Job(self._traces, self._options, Resources(cores, batch=True), keeps)
        for first in range(0, len(together), _AT_ONCE):
            yield from job.run(together[first : first + _AT_ONCE], device)
        for name, task in tasks.items():
            unpadded = Traces(self._origins[name].model, lambda rows: rows)
            yield from Job(unpadded, self._options, Resources(cores), keeps).run([task], device)

    def _forecast(self, name: str, result: xr.DataTree, warnings: list[str]) -> Forecast:
        seen, rows, model = self._origins[name]

        def on(rows: Observations) -> xr.DataTree:
            return predict_rows(model, seen, rows, result, times=[], seed=self._options.seed)

        padded = self._padded.get(name, rows)
        is_shared = shape_of(padded._rows(slice(len(rows)))) == shape_of(rows)
        prediction = None
        with suppress(Exception), silenced() as said:  # a second try meets the error again
            prediction = on(padded if is_shared else rows)
        warn_of_cautions(result)
        for message in warnings:
            if message not in [*said, *result.attrs["cautions"].splitlines()]:
                warn(message, EpijaxWarning)
        # What went wrong may lie in the padding. A failed fit and pooled modes warn once each.
        expected = bool(result.attrs["problems"]) + bool(pooled_modes(result))
        if prediction is None or len(said) > expected:
            prediction = on(rows)
        return Forecast(result, prediction)

    def _length(self, rows: int) -> int:
        length = max(self._needed.values())
        while length // _MOST_PADDING >= self._needed[rows]:
            length //= _MOST_PADDING
        return length
