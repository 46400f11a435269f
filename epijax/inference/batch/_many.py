"""`fit_many`: one model, fitted to each of many data sets."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from typing import Any

import numpy as np

from epijax.data._observations import Observations
from epijax.inference.batch._executors import outcomes
from epijax.inference.batch._fits import Fits
from epijax.inference.batch._folder import Folder
from epijax.inference.batch._job import Task
from epijax.inference.batch._sharing import of_few_lengths
from epijax.methods._lookup import method_for
from epijax.program._method import Options
from epijax.runtime._errors import DataError, EpijaxError, ModelError, listing
from epijax.runtime._executors import as_executor
from epijax.runtime._files import writable_folder
from epijax.runtime._progress import logged, progress_bar
from epijax.runtime._seeds import Seeds


def fit_many(
    model: Callable[..., Any],
    data: Mapping[Any, Any],
    *,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    sampler: str | Callable[..., Any] = "auto",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    ess: int | None = None,
    thin: int = 1,
    target_acceptance: float | None = None,
    start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    seed: Any = 0,
    device: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    same_length: bool = False,
) -> Fits:
    """Fit a model to each data set, compiling once for all of a shape.

    Each fit has the plan and the checks of `fit`, and many go through each stage together.

    A data set that fails is recorded with its cause, and the others go on. Ctrl-C returns those
    that are finished. Both give a warning, as do fits that have not converged.

    Parameters
    ----------
    model
        As in `fit`.
    data
        The data sets by name. A name is text or a number.
    out
        A folder. Each result is written to `NAME.nc` as it finishes, and the table of all to
        `summary.csv`. A result that is there already is kept, unless its data, the model or an
        option has changed. A file that no batch wrote is never replaced.
    executor
        A `dask.distributed.Client`, or a `concurrent.futures` executor. By default the fits share
        this machine's cores, or `device`.
    seed
        Each data set's seed is made from this and its name, so that its result depends on neither
        the order nor the other data sets.
    checkpoint
        A folder for a checkpoint of each fit, where one fit is too long to lose.
    same_length
        Add missing rows to the end of each data set that is up to a third shorter than another, so
        that a model with a random walk compiles once for both. The results then have those rows,
        so predict from the batch's `data`. It does not suit a model that places anything by the
        last row, such as given shares of `completeness`.
    sampler, chains, warmup, draws, ess, thin, target_acceptance, start, device, progress
        As in `fit`.

    Returns
    -------
    A mapping from names to results, with the table `summary` and the dict `failures`.
    """
    seed = Seeds(seed).value
    options = Options(
        sampler=sampler,
        chains=chains,
        warmup=warmup,
        draws=draws,
        ess=ess,
        thin=thin,
        start=start,
        seed=seed,
        device=device,
        checkpoint=checkpoint,
        progress=progress,
        target_acceptance=target_acceptance,
    )
    method_for(options)
    if not callable(model):
        raise ModelError(f"The model must be a function of the data, not {type(model).__name__}.")
    keys = _by_text(data)
    data = of_few_lengths(data) if same_length else dict(data)
    is_local = isinstance(as_executor(executor), ThreadPoolExecutor | None)
    if checkpoint and is_local:  # other machines may see a folder that this one does not
        writable_folder(checkpoint)
    folder = None if out is None else Folder(out, keys)
    stored = {name: folder.record(name) if folder else None for name in keys}
    tasks = [Task(name, _unless_blank(data[keys[name]]), record) for name, record in stored.items()]
    fits = Fits(keys, folder, data)
    with (
        logged(progress, "fits"),
        progress_bar(progress, "fits", len(tasks)) as bar,
        folder.summarised(lambda: fits.summary) if folder else nullcontext(),
    ):
        try:
            with closing(outcomes(model, tasks, options, executor, out is not None)) as finishing:
                for name, outcome in finishing:
                    fits._add(name, outcome, stored[name])
                    bar.update()
        except KeyboardInterrupt:
            if not fits:
                raise
            fits.interrupted = True
    fits._warn()
    return fits


def _unless_blank(data: Any) -> Any:
    """Without a value, a fit would pass its prior off as an estimate."""
    if isinstance(data, Observations) and all(np.isnan(data[name]).all() for name in data.names):
        return DataError(f"There is no value of {listing(data.names)}, so there is nothing to fit.")
    return data


def _by_text(data: Any) -> dict[str, Hashable]:
    """The names of the data sets, by the text that gives each its seed and its file."""
    if not isinstance(data, Mapping) or not data:
        raise EpijaxError(
            '`fit_many` needs a dict of data sets by name, such as {"north": north}. '
            "`ej.read_data(..., split=)` gives one, and so does `dict(enumerate(data_sets))`."
        )
    keys: dict[str, Hashable] = {}
    for key in data:
        if keys.setdefault(str(key), key) is not key:
            raise EpijaxError(f"The names {keys[str(key)]!r} and {key!r} read alike. Change one.")
    return keys
