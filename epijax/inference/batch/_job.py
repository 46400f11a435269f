"""One data set of a batch, from its checks to its result, wherever it runs."""

import copy
import itertools
import tempfile
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from epijax.data._observations import Observations
from epijax.inference._fit import fit_density
from epijax.inference.batch._folder import safe_stem
from epijax.inference.batch._quick import Prepared, Unbuilt, in_lockstep
from epijax.inference.batch._record import ATTRIBUTE, Record, estimates
from epijax.inference.batch._sharing import Traces
from epijax.inference.storage._checkpoint import read, record_layout
from epijax.inference.storage._identity import Identity
from epijax.inference.storage._storage import save
from epijax.methods.lockstep._phases import suits
from epijax.methods.mcmc._engines import Engine
from epijax.program._density import Density
from epijax.program._method import Clock, Options
from epijax.program._priors import prior_program
from epijax.runtime._devices import on_cpu, preparing_for
from epijax.runtime._digest import digest
from epijax.runtime._errors import EpijaxError, silenced
from epijax.runtime._seeds import Seeds

if TYPE_CHECKING:
    import xarray as xr


class Task(NamedTuple):
    name: str
    data: Any  # or the error that reading it met
    stored: Record | None  # of the result that is there already


class Finished(NamedTuple):
    record: Record
    # A NetCDF file's bytes where the batch has a folder, or a function that builds the result.
    result: "xr.DataTree | bytes | Unbuilt | Callable[[], xr.DataTree]"


class Failed(NamedTuple):
    cause: str
    traceback: str

    @classmethod
    def of(cls, error: BaseException) -> "Failed":
        cause = str(error) if isinstance(error, EpijaxError) else f"{type(error).__name__}: {error}"
        return cls(cause, "".join(traceback.format_exception(error)))


# None says that the stored result still holds.
Outcome = Finished | Failed | None


class Job:
    """A model and options, ready for any number of tasks in any number of threads."""

    def __init__(self, traces: Traces, options: Options, engine: Engine, stored: bool) -> None:
        self._traces, self._options, self._stored = traces, options, stored
        self._engine, self._devices = engine, itertools.cycle(engine.devices)

    def __call__(self, task: Task) -> Outcome:
        if isinstance(task.data, Exception):
            return Failed.of(task.data)
        try:
            with self._engine.joined(), preparing_for(self._engine.devices):
                return self._outcome(task)
        except CancelledError:
            raise
        except Exception as error:
            return Failed.of(error)

    def quickly(self, tasks: Sequence[Task], remote: bool = False) -> dict[str, Outcome]:
        """By name, the outcomes of those that lockstep can settle. The others need a call each."""
        settled: dict[str, Outcome] = {}
        fits, device = {}, next(self._devices)
        with preparing_for(self._engine.devices):
            for task in tasks:
                if self._engine.stopped.is_set():
                    raise CancelledError
                with suppress(Exception):  # its own call meets the error again, and records it
                    fit = self._prepared(task, Clock())
                    if not suits(fit.density):
                        break
                    if _still_holds(task.stored, fit):
                        settled[task.name] = None
                    else:
                        fits[task.name] = fit
            passed = in_lockstep(list(fits.values()), device, self._engine.stopped)
            for name, (record, unbuilt) in passed.items():
                if self._stored:
                    record, result = unbuilt.built(fits[name], record)
                    settled[name] = Finished(record, _as_bytes(result))
                else:
                    settled[name] = Finished(
                        record, unbuilt if remote else _builder(unbuilt, fits[name], record)
                    )
        return settled

    @on_cpu
    def received(self, task: Task, outcome: Outcome) -> Outcome:
        """With a way to build the result, where another process left that undone."""
        if not isinstance(outcome, Finished) or not isinstance(outcome.result, Unbuilt):
            return outcome
        fit = self._prepared(task, Clock())
        return outcome._replace(result=_builder(outcome.result, fit, outcome.record))

    def _prepared(self, task: Task, clock: Clock) -> Prepared:
        seed = int(digest([Seeds(self._options.seed).value, task.name])[:15], 16)
        with silenced() as warnings, clock.timing("compile"):
            density = self._traces.density(_copied(task.data))
        options = replace(self._options, seed=seed, progress=False)
        return Prepared(task.name, density, options, list(dict.fromkeys(warnings)))

    def _outcome(self, task: Task) -> Finished | None:
        fit = self._prepared(task, clock := Clock())
        with silenced() as warnings:
            with clock.timing("search"):
                fit = fit._replace(density=fit.density.ready(Seeds(fit.options.seed)))
            if _still_holds(task.stored, fit):
                return None
            identity = Identity(fit.density, fit.options)
            result = self._fitted(task, fit.density, fit.options, clock)
        problems, found = result.attrs["problems"], estimates(fit.density, result)
        warnings = list(dict.fromkeys([*fit.warnings, *warnings]))
        record = Record(task.name, identity.whole, fit.options.length, problems, warnings, found)
        result.attrs[ATTRIBUTE] = record.to_json()
        return Finished(record, _as_bytes(result) if self._stored else result)

    def _fitted(
        self, task: Task, density: Density, options: Options, clock: Clock
    ) -> "xr.DataTree":
        def fit(density: Density) -> "xr.DataTree":
            path = _checkpoint_file(task.name, density, options)
            return fit_density(density, replace(options, checkpoint=path), self._engine, clock)

        if not density.padded:
            return fit(density)
        try:
            result = fit(density)
            attrs = result.attrs
            if attrs["converged"] or attrs["interrupted"] or not attrs["failed_evaluations"]:
                return result
        except EpijaxError:
            pass
        # The solve may have failed only in the padding, past the end of the data.
        with silenced():
            exact = self._traces.density(task.data, pad=False)
        return fit(exact)


def _builder(unbuilt: Unbuilt, fit: Prepared, record: Record) -> Callable[[], "xr.DataTree"]:
    # These two run the model's own code, whose globals may change before the result is asked for.
    prior_program(fit.density)
    fit.density.prior_sampler()
    return lambda: unbuilt.built(fit, record)[1]


def _still_holds(old: Record | None, fit: Prepared) -> bool:
    if old is None or old.length != fit.options.length:
        return False
    return not Identity(fit.density, fit.options).difference(old.identity)


def _copied(data: Any) -> Any:
    """The user can change the arrays of the data before a result is built."""
    if not isinstance(data, Observations):
        return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, data)
    return copy.deepcopy(data, {id(x): x for x in (data._times, data._schedules, data._vintages)})


def _checkpoint_file(name: str, density: Density, options: Options) -> Path | None:
    """The one that this fit began under any release. A changed fit gets a file of its own."""
    if options.checkpoint is None:
        return None
    folder, stem = Path(options.checkpoint).expanduser(), safe_stem(name)
    identity, layout = Identity(density, options), record_layout(density)
    for path in sorted(folder.glob(f"{stem}.*.npz")):
        header = read(path)[0]
        if header["record"] == layout and not identity.difference(header["identity"]):
            return path
    return folder / f"{stem}.{digest(identity.whole)[:12]}.npz"


def _as_bytes(result: "xr.DataTree") -> bytes:
    """Encoding is the slow part of saving, so workers do it. They need not see the folder."""
    with tempfile.TemporaryDirectory() as folder:
        save(result, path := Path(folder, "fit.nc"))
        return path.read_bytes()
