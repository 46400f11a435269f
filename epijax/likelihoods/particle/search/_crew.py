"""Where the starts of a round run: on the cores, side by side on a device, or on an executor."""

import threading
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from typing import Any

import cloudpickle
import jax
import numpy as np

from epijax.likelihoods.particle.search._moves import Climber, Moved, Round, move
from epijax.likelihoods.particle.search._passes import Passes
from epijax.runtime import _devices
from epijax.runtime._compile import remembered
from epijax.runtime._cores import usable_cores
from epijax.runtime._executors import as_executor, pickled, sent_once
from epijax.runtime._progress import progress_bar
from epijax.runtime._waiting import result_of, thread_pool

_DEVICE_PARTICLES = 2**20  # of all blocks and starts in one program


class Crew:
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

    def run(
        self, climbers: list[Climber], plan: Round, seeds: list[Any], title: str
    ) -> list[Moved]:
        count, size = len(climbers), 1
        if not self._sent and _devices.is_accelerator(self._devices[0]):
            fitting = max(_DEVICE_PARTICLES // (plan.particles * self.passes.space.rows), 1)
            size = min(-(-count // len(self._devices)), fitting)
        groups = [slice(first, first + size) for first in range(0, count, size)]
        stopped, work = threading.Event(), plan.passes + plan.runs

        def tick(passes: int) -> None:
            if stopped.is_set():
                raise CancelledError
            bar.update(passes)

        def submit(number: int, group: slice) -> Any:
            job = Climber(*map(np.stack, zip(*climbers[group], strict=True))), plan, seeds[group]
            if self._sent:
                future = pool.submit(move_on_worker, *self._sent, cloudpickle.dumps(job))
                future.add_done_callback(lambda _: bar.update(work))
                return future
            return pool.submit(move_on, self._devices[number % len(self._devices)], job)

        def move_on(device: Any, job: Any) -> list[Moved]:
            with jax.default_device(device):
                return move(self.passes, job[0], plan, job[2], tick)

        with (
            thread_pool(usable_cores()) as own,
            progress_bar(self._progress, title, count * work) as bar,
        ):
            pool = self._executor or own
            futures = []
            try:
                for pair in enumerate(groups):
                    futures.append(submit(*pair))
                return [moved for future in futures for moved in result_of(future)]
            finally:
                stopped.set()
                for future in futures:
                    future.cancel()


def move_on_worker(search: str, sent: bytes, job: bytes) -> list[Moved]:
    recipe, device = remembered(search, partial(cloudpickle.loads, sent))
    group, plan, seeds = cloudpickle.loads(job)
    with jax.default_device(_devices.find_devices(device)[0]):
        return move(remembered((search, "passes"), recipe), group, plan, seeds, lambda _: None)
