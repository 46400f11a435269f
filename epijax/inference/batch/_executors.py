"""Where the tasks of a batch run: in our own threads, or wherever an executor sends them."""

import uuid
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ThreadPoolExecutor,
)
from contextlib import ExitStack
from queue import SimpleQueue
from typing import Any

import cloudpickle

from epijax.inference.batch._job import Failed, Job, Outcome, Task
from epijax.inference.batch._sharing import Traces
from epijax.methods.lockstep._phases import suits_options
from epijax.methods.mcmc._engines import Lanes, engine_for
from epijax.program._method import Options
from epijax.runtime._compile import remembered
from epijax.runtime._cores import usable_cores
from epijax.runtime._devices import find_devices
from epijax.runtime._errors import EpijaxError
from epijax.runtime._executors import as_executor, pickled, sent_once

Model = Callable[..., Any]


_MOST_THREADS = 4  # for slices, which hold Python's lock for half of their time
# Data sets in one call, on a CPU and on a device. Results that are written are far larger.
_SLICES = {(True, False): 128, (True, True): 16, (False, False): 2048, (False, True): 256}
_LEAST_SLICE = 32


def outcomes(
    model: Model, tasks: Sequence[Task], options: Options, given: Any, stored: bool
) -> Generator[tuple[str, Outcome], None, None]:
    """Each task's name and outcome, as it finishes. Closing this drops the rest.

    Slices go through lockstep first, and each task that they leave is then sent by itself.
    """
    executor, cores = as_executor(given), usable_cores()
    with ExitStack() as stack:
        if executor is None or isinstance(executor, ThreadPoolExecutor):
            # Libraries change the filters for a moment, which threads can make for good.
            stack.enter_context(warnings.catch_warnings())
            engine = engine_for(find_devices(options.device), max(cores // len(tasks), 1))
            pools = {True: executor, False: executor}
            if executor is None:
                wide = isinstance(engine, Lanes) and -(-engine.most_lanes // options.chains)
                sliced = min(cores, _MOST_THREADS)
                pools = {
                    k: stack.enter_context(ThreadPoolExecutor(n))
                    for k, n in ((True, sliced), (False, wide or cores))
                }
            stack.callback(engine.stopped.set)
            job = Job(Traces(model), options, engine, stored)
            submit = _caller(pools, job)
        else:
            job = Job(Traces(model), options, engine_for(find_devices(None), 1), stored)
            payload = pickled((model, options, stored), "model or an option")
            submit = _sender(executor, sent_once(given, payload))
            cores = sum(given.nthreads().values()) if hasattr(given, "nthreads") else cores
        waiting: dict[Future[Any], Task | Sequence[Task]] = {}
        ended: SimpleQueue[Future[Any]] = SimpleQueue()
        stack.callback(lambda: [future.cancel() for future in waiting])

        def send(work: Task | Sequence[Task]) -> None:
            try:
                future = submit(work)
            except (BrokenExecutor, EpijaxError) as error:
                (future := Future()).set_exception(error)
            waiting[future] = work
            future.add_done_callback(ended.put)

        on_cpu = options.device in (None, "cpu")
        most = _SLICES[on_cpu, stored]
        share = -(-len(tasks) // max(cores, 1))
        # Dask hands out slices before it knows their cost, and can even out only small ones.
        size = min(most, share, max(share // 8, _LEAST_SLICE) if executor and on_cpu else share)
        slices = [list(tasks[first : first + size]) for first in range(0, len(tasks), size)]
        for first in slices if suits_options(options) else tasks:
            send(first)
        while waiting:
            work = waiting.pop(future := ended.get())  # which frees a result once that is written
            try:
                found = future.result()
            except Exception as error:  # such as a worker that died
                found = Failed.of(error) if isinstance(work, Task) else {}
            if isinstance(work, Task):
                yield work.name, found
                continue
            for task in work:
                if task.name in found:
                    yield task.name, job.received(task, found.pop(task.name))
                else:
                    send(task)


def _caller(pools: dict[bool, Any], job: Job) -> Callable[[Any], Future[Any]]:
    return lambda work: pools[isinstance(work, list)].submit(_do, job, work)


def _sender(executor: Executor, job: Any) -> Callable[[Any], Future[Any]]:
    # As bytes, lambdas reach any executor, and Dask does not look for its own tasks in the data.
    batch = uuid.uuid4().hex
    return lambda work: executor.submit(fit_on_worker, batch, job, pickled(work, "data set"))


def _do(job: Job, work: Task | Sequence[Task], remote: bool = False) -> Any:
    return job(work) if isinstance(work, Task) else job.quickly(work, remote)


def fit_on_worker(batch: str, job: bytes, work: bytes) -> Any:
    """A worker keeps the job, with its traces and compiled code, for the batch's later tasks."""

    def unpacked() -> Job:
        model, options, stored = cloudpickle.loads(job)
        return Job(
            Traces(model), options, engine_for(find_devices(options.device), cores=1), stored
        )

    return _do(remembered(batch, unpacked), cloudpickle.loads(work), remote=True)
