"""A slice of a batch, from its data sets' checks to their results, wherever it runs."""

import copy
import traceback
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from epijax.data._observations import Observations
from epijax.inference._fitting import Fitted, Prepared, fit_together, made_ready
from epijax.inference._modes import notable_shares
from epijax.inference.batch._folder import safe_stem
from epijax.inference.batch._record import ATTRIBUTE, Record, estimates
from epijax.inference.batch._sharing import Traces
from epijax.inference.storage._checkpoint import record_layout
from epijax.inference.storage._checkpoint_format import read
from epijax.inference.storage._identity import Identity
from epijax.inference.storage._netcdf import encode
from epijax.program._density import Density
from epijax.program._method import Clock, Options
from epijax.program._priors import prior_program
from epijax.program._target import Resources
from epijax.runtime._devices import host_for, on_cpu, placed_on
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
    # A NetCDF file's bytes where the batch has a folder, or else what the result is built from.
    result: "bytes | Fitted | Callable[[], xr.DataTree]"


class Failed(NamedTuple):
    cause: str
    traceback: str
    error: BaseException | None = None  # in the process that met it

    @classmethod
    def of(cls, error: BaseException) -> "Failed":
        cause = str(error) if isinstance(error, EpijaxError) else f"{type(error).__name__}: {error}"
        return cls(cause, "".join(traceback.format_exception(error)), error)


# None says that the stored result still holds.
TaskResult = Finished | Failed | None


class _Fit(NamedTuple):
    task: Task
    prepared: Prepared  # with the data set's own seed
    warnings: list[str]
    padded: Prepared | None = None  # where it had to be fitted again without its padding


class Job:
    """A model and options, ready for any number of slices in any number of threads."""

    def __init__(
        self, traces: Traces, options: Options, resources: Resources, stored: bool
    ) -> None:
        self._traces, self._options = traces, options
        self._resources, self._stored = resources, stored

    def run(
        self, tasks: Sequence[Task], device: Any, remote: bool = False
    ) -> Iterator[tuple[str, TaskResult]]:
        """Each task's name and outcome, as it ends. Those that share a trace go together."""
        groups: dict[Hashable, list[_Fit]] = {}
        with placed_on(host_for(device)):
            for task in tasks:
                self._resources.check_stopped()
                if not isinstance(fit := _or_failed(self._prepared, task, device), _Fit):
                    yield task.name, fit
                    continue
                # Python code in a model can raise for one data set, which must not end the others.
                density = fit.prepared.density
                alone = task.name if density.terms.has_callbacks else None
                groups.setdefault((density.fingerprint, alone), []).append(fit)
            for group in groups.values():
                for fit, fitted in self._fitted(group, device):
                    if not isinstance(fitted, Failed):
                        fitted = _or_failed(self._finished, fit, fitted, remote)
                    yield fit.task.name, fitted

    @on_cpu
    def first_density(self, tasks: Iterable[Task]) -> Density | None:
        """That of the first task that has one. Each of the others meets its error when it runs."""
        found = (_or_failed(self._density, task) for task in tasks)
        return next((density for density in found if isinstance(density, Density)), None)

    @on_cpu
    def received(self, task: Task, outcome: TaskResult) -> TaskResult:
        """With a way to build the result, where another process left that undone."""
        if not isinstance(outcome, Finished) or not isinstance(outcome.result, Fitted):
            return outcome
        prepared = Prepared(self._density(task), self._options_of(task), Clock())
        return outcome._replace(result=_builder(outcome.result, prepared, outcome.record))

    def _density(self, task: Task) -> Density:
        with silenced():
            return self._traces.density(_copied(task.data))

    def _options_of(self, task: Task) -> Options:
        seed = int(digest([Seeds(self._options.seed).value, task.name])[:15], 16)
        return replace(self._options, seed=seed, progress=False)

    def _prepared(self, task: Task, device: Any, pad: bool = True) -> _Fit | None:
        """None if its stored result still holds."""
        if isinstance(task.data, Exception):
            raise task.data
        options, clock = self._options_of(task), Clock()
        with silenced() as warnings:
            with clock.timing("compile"):
                density = self._traces.density(_copied(task.data), pad=pad)
            density = made_ready(density, options, clock, device).density
        if pad and _still_holds(task.stored, density, options):
            return None
        options = replace(options, checkpoint=_checkpoint_file(task.name, density, options))
        return _Fit(task, Prepared(density, options, clock), warnings)

    def _fitted(self, fits: list[_Fit], device: Any) -> Iterator[tuple[_Fit, Fitted | Failed]]:
        """A crash is the outcome of every fit that had not ended, as none can be blamed."""
        left, outcomes = (
            dict(enumerate(fits)),
            fit_together([x.prepared for x in fits], self._resources, device),
        )
        while left:
            with silenced() as warnings:
                ended = _or_failed(next, outcomes)
            if isinstance(ended, Failed):
                yield from ((fit, ended) for fit in left.values())
                return
            fit, fitted = left.pop(ended[0]), ended[1]
            fit.warnings.extend(warnings)
            if isinstance(fitted, Fitted) and fitted.attrs["interrupted"]:
                raise KeyboardInterrupt  # or a part of a fit would be kept for the whole
            if not fit.prepared.density.padded or not _may_blame_padding(fitted):
                yield fit, Failed.of(fitted) if isinstance(fitted, Exception) else fitted
            elif isinstance(exact := _or_failed(self._prepared, fit.task, device, False), _Fit):
                # Its result stays known by its padded density, which a later batch will compare.
                yield from (
                    (fit._replace(prepared=x.prepared, padded=fit.prepared), y)
                    for x, y in self._fitted([exact], device)
                )
            else:
                yield fit, exact

    def _finished(self, fit: _Fit, fitted: Fitted, remote: bool) -> Finished:
        density, options, _ = prepared = fit.prepared
        warnings = [*fit.warnings, *fitted.attrs.get("cautions", "").splitlines()]
        if modes := len(notable_shares(fitted.rows["mode"])):
            warnings.append(
                f"Its figures pool {modes} separate modes. "
                '`ej.summary(result, by="mode")` shows them apart.'
            )
        found = estimates(density, fitted.rows["record"], fitted.mixing)
        record = Record(
            fit.task.name,
            {},
            options.length,
            fitted.attrs["problems"],
            [*dict.fromkeys(warnings)],
            found,
        )
        if self._stored:
            record, result = _built(fitted, prepared, record, fit.padded)
            return Finished(record, encode(result, one_of_many=True))
        if not density.traits.random:  # then the positions give the records again
            fitted = Fitted(
                {n: x for n, x in fitted.rows.items() if n not in ("record", "lp")}, fitted.attrs
            )
        if not remote:
            return Finished(record, _builder(fitted, prepared, record))
        # The caller can trace the density again, but neither prepare it nor know of lost padding.
        if density.prepared or density.traits.random or fit.padded:
            return Finished(
                record, encode(_built(fitted, prepared, record, fit.padded)[1], one_of_many=True)
            )
        return Finished(record, fitted)


def _or_failed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Its result, or else its error as the outcome that the batch reports."""
    try:
        return function(*arguments)
    except CancelledError:
        raise
    except Exception as error:
        return Failed.of(error)


def _may_blame_padding(fitted: Fitted | Exception) -> bool:
    """A solve may have failed only in the padding, past the end of the data."""
    if isinstance(fitted, Exception):
        return True
    return bool(fitted.attrs.get("failed_evaluations")) and not fitted.attrs["converged"]


def _built(
    fitted: Fitted, fit: Prepared, record: Record, known_as: Prepared | None = None
) -> tuple[Record, "xr.DataTree"]:
    result = fitted.result(fit)
    record = record._replace(identity=Identity(*(known_as or fit)[:2]).whole)
    result.attrs[ATTRIBUTE] = record.to_json()
    return record, result


def _builder(fitted: Fitted, fit: Prepared, record: Record) -> Callable[[], "xr.DataTree"]:
    # These two run the model's own code, whose globals may change before the result is asked for.
    prior_program(fit.density)
    fit.density.prior_sampler()
    return on_cpu(lambda: _built(fitted, fit, record)[1])


def _still_holds(old: Record | None, density: Density, options: Options) -> bool:
    if old is None or old.length != options.length:
        return False
    return not Identity(density, options).difference(old.identity)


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
