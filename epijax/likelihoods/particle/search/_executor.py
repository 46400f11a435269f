"""Where a search's passes run: on the cores, side by side on a device, or on an executor."""

import threading
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from epijax.likelihoods.particle.search._moves import Estimate, Moved, Round, move
from epijax.likelihoods.particle.search._passes import Passes
from epijax.runtime import _devices
from epijax.runtime._compile import remembered
from epijax.runtime._cores import usable_cores
from epijax.runtime._executors import as_executor, pickled, sent_once
from epijax.runtime._progress import progress_bar
from epijax.runtime._waiting import result_of, thread_pool

_DEVICE_PARTICLES = 2**20  # of all blocks and starts in one program
_FILTERS_A_JOB = 3  # a small filter takes less time than handing it to a thread


class Job(NamedTuple):
    """`function` takes the passes, the `arguments`, and a function to tell of passes begun."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    passes: int


class SearchExecutor:
    """`recipe` makes the passes, here and once on each worker of `executor`."""

    def __init__(
        self, recipe: Callable[[], Passes], device: Any, executor: Any, progress: bool
    ) -> None:
        self.passes, self._progress, self._executor = recipe(), progress, as_executor(executor)
        if isinstance(self._executor, ThreadPoolExecutor | None):
            self._devices, self._sent = _devices.find_devices(device), None
        else:  # whose workers may have devices that this machine lacks
            self._sent = (
                uuid.uuid4().hex,
                sent_once(executor, pickled((recipe, device), "model or an option")),
            )

    def move(
        self, estimates: list[Estimate], plan: Round, seeds: list[Any], title: str
    ) -> list[Moved]:
        """A round of IF2 for each start."""
        jobs, work = [], plan.passes + plan.runs
        for group in self._groups(len(estimates), plan.particles):
            stacked = Estimate(*map(np.stack, zip(*estimates[group], strict=True)))
            jobs.append(Job(move, (stacked, plan, seeds[group]), work * len(stacked.point)))
        return [moved for each in self.run(jobs, title) for moved in each]

    def filters(
        self, particles: int, generator: np.random.Generator, title: str, points: np.ndarray
    ) -> np.ndarray:
        """The terms (point, row, block) of a fresh filter at each point."""
        seeds = generator.integers(2**64, size=len(points), dtype=np.uint64)
        groups = [(points[at], seeds[at]) for at in self._groups(len(points), particles)]
        count = _FILTERS_A_JOB if len(groups) == len(points) else 1
        jobs = [
            Job(_filters, (some, particles), sum(len(group[0]) for group in some))
            for some in (groups[first : first + count] for first in range(0, len(groups), count))
        ]
        return np.concatenate(self.run(jobs, title))

    def run(self, jobs: list[Job], title: str) -> list[Any]:
        stopped = threading.Event()

        def tick(passes: int) -> None:
            if stopped.is_set():
                raise CancelledError
            bar.update(passes)

        def submit(number: int, job: Job) -> Any:
            if self._sent:
                future = pool.submit(run_on_worker, *self._sent, cloudpickle.dumps(job))
                future.add_done_callback(lambda _: bar.update(job.passes))
                return future
            return pool.submit(run_on, self._devices[number % len(self._devices)], job)

        def run_on(device: Any, job: Job) -> Any:
            with jax.default_device(device):
                return job.function(self.passes, *job.arguments, tick)

        with (
            thread_pool(usable_cores()) as own,
            progress_bar(self._progress, title, sum(job.passes for job in jobs)) as bar,
        ):
            pool = self._executor or own
            futures = []
            try:
                for pair in enumerate(jobs):
                    futures.append(submit(*pair))
                return [result_of(future) for future in futures]
            finally:
                stopped.set()
                for future in futures:
                    future.cancel()

    def _groups(self, count: int, particles: int) -> list[slice]:
        """The passes that run side by side in one program."""
        size = 1
        if not self._sent and _devices.is_accelerator(self._devices[0]):
            fitting = max(_DEVICE_PARTICLES // (particles * self.passes.space.rows), 1)
            size = min(-(-count // len(self._devices)), fitting)
        return [slice(first, first + size) for first in range(0, count, size)]


def run_on_worker(search: str, sent: bytes, pickled_job: bytes) -> Any:
    recipe, device = remembered(search, partial(cloudpickle.loads, sent))
    job = cloudpickle.loads(pickled_job)
    with jax.default_device(_devices.find_devices(device)[0]):
        return job.function(remembered((search, "passes"), recipe), *job.arguments, lambda _: None)


def _filters(
    passes: Passes, groups: list[Any], particles: int, tick: Callable[[int], Any]
) -> np.ndarray:
    terms = []
    for points, seeds in groups:
        tick(len(points))
        terms.append(passes.filters(points, particles, seeds))
    return np.concatenate(terms)
