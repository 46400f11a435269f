"""Where the slices of a batch run: in our own threads, or wherever an executor sends them."""

import itertools
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from queue import SimpleQueue
from typing import Any

import cloudpickle

from epijax.inference.batch._job import Failed, Job, Task, TaskResult
from epijax.inference.batch._sharing import Traces
from epijax.inference.batch._slices import slices_of
from epijax.program._method import Options
from epijax.program._target import Resources
from epijax.runtime import _devices
from epijax.runtime._compile import remembered
from epijax.runtime._cores import usable_cores
from epijax.runtime._errors import EpijaxError
from epijax.runtime._executors import as_executor, pickled, sent_once
from epijax.runtime._waiting import thread_pool, wait_for

Model = Callable[..., Any]
Submit = Callable[[list[Task]], Future[Any]]

_THREADS_A_DEVICE = 2  # so that one slice is checked on the host while the other runs
_FITS_A_CHECKER = 100  # whose checks take about as long as starting its process


def outcomes(
    model: Model, tasks: Sequence[Task], options: Options, given: Any, stored: bool
) -> Generator[tuple[str, TaskResult], None, None]:
    """Each task's name and outcome, as it finishes. Closing this drops the rest."""
    executor, cores = as_executor(given), usable_cores()
    is_local = executor is None or isinstance(executor, ThreadPoolExecutor)
    ended: SimpleQueue[tuple[str, TaskResult] | Future[Any]] = SimpleQueue()
    with ExitStack() as stack:
        if executor is not None and not is_local:
            # Another process finds its own devices, which this machine may lack.
            job, accelerated = (
                Job(Traces(model), options, Resources(), stored),
                options.device not in (None, "cpu"),
            )
            workers = sum(given.nthreads().values()) if hasattr(given, "nthreads") else cores
            payload = pickled((model, options, stored), "model or an option")
            submit = _sender(executor, sent_once(given, payload))
        else:
            # Libraries change the filters for a moment, which threads can make for good.
            stack.enter_context(warnings.catch_warnings())
            devices, stopped = _devices.find_devices(options.device), threading.Event()
            accelerated = _devices.is_accelerator(devices[0])
            workers = len(devices) * _THREADS_A_DEVICE if accelerated else max(cores, len(devices))
            if checkers := _checkers(len(tasks), cores, accelerated):
                stack.callback(checkers.shutdown, wait=False)
            own_cores = max(cores // min(len(tasks), workers), 1)
            # An executor of the user's own says how many cores are to be used.
            others = 0 if executor else cores - own_cores
            resources = Resources(own_cores, True, stopped, checkers, others)
            job = Job(Traces(model), options, resources, stored)
            pool = executor or stack.enter_context(thread_pool(workers))
            submit = _caller(pool, job, devices, ended.put)
            stack.callback(stopped.set)

        waiting: dict[Future[Any], list[Task]] = {}
        stack.callback(lambda: [future.cancel() for future in waiting])

        def send(own: list[Task]) -> None:
            try:
                future = submit(own)
            except (BrokenExecutor, EpijaxError) as error:
                (future := Future()).set_exception(error)
            waiting[future] = own
            future.add_done_callback(ended.put)

        for own in slices_of(job, tasks, max(workers, 1), accelerated, is_local):
            send(own)
        left = {task.name for task in tasks}
        while waiting:
            if not isinstance(news := wait_for(ended.get), Future):
                left.remove(news[0])
                yield news
                continue
            own = [task for task in waiting.pop(news) if task.name in left]
            if (error := news.exception()) is None:
                found = news.result()
                yield from ((task.name, job.received(task, found.pop(task.name))) for task in own)
            elif len(own) == 1:
                yield own[0].name, Failed.of(error)
            else:  # as when a worker died, which one data set may have caused
                for task in own:
                    send([task])


def _checkers(fits: int, cores: int, accelerated: bool) -> Executor | None:
    """Processes for ArviZ, where it would hold the other cores, or a device, back."""
    # On two cores, one thread runs compiled code while the other is in ArviZ.
    if fits < _FITS_A_CHECKER * 2 or cores <= (1 if accelerated else 2):
        return None
    # Unlike the standard library's, its workers do not run the user's script again.
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(min(cores, fits // _FITS_A_CHECKER))


def _caller(
    pool: Executor, job: Job, devices: tuple[Any, ...], report: Callable[[Any], None]
) -> Submit:
    """Each thread keeps to one device, and reports each fit as it ends."""
    in_turn, own = itertools.cycle(devices), threading.local()

    def run(tasks: list[Task]) -> None:
        own.device = getattr(own, "device", None) or next(in_turn)
        for outcome in job.run(tasks, own.device):
            report(outcome)

    return lambda tasks: pool.submit(run, tasks)


def _sender(executor: Executor, job: Any) -> Submit:
    # As bytes, lambdas reach any executor, and Dask does not look for its own tasks in the data.
    batch, numbers = uuid.uuid4().hex, itertools.count()

    def submit(tasks: list[Task]) -> Future[Any]:
        return executor.submit(fit_on_worker, batch, job, pickled(tasks, "data set"), next(numbers))

    return submit


def fit_on_worker(batch: str, job: bytes, tasks: bytes, number: int) -> dict[str, TaskResult]:
    """A worker keeps the job, with its traces and compiled code, for the batch's later slices.

    Of a machine's devices it takes the one that its first slice's `number` points to.
    """

    def unpacked() -> tuple[Job, Any]:
        model, options, stored = cloudpickle.loads(job)
        devices = _devices.find_devices(options.device)
        return Job(Traces(model), options, Resources(batch=True), stored), devices[
            number % len(devices)
        ]

    kept, device = remembered(batch, unpacked)
    found = kept.run(cloudpickle.loads(tasks), device, remote=True)
    # Not every error can be pickled.
    return {name: x._replace(error=None) if isinstance(x, Failed) else x for name, x in found}
