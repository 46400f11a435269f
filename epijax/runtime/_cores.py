"""Independent compiled jobs, in threads. XLA lets go of Python's lock while it runs."""

import os
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax

from epijax.runtime._private import default_device
from epijax.runtime._waiting import result_of, thread_pool

Job = TypeVar("Job")
T = TypeVar("T")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def across_cores(
    function: Callable[[Job], T], jobs: Iterable[Job], cores: int | None = None
) -> list[T]:
    """Each job's result, in order. An error or Ctrl-C drops the jobs that have not begun."""
    if cores == 1:
        return [function(job) for job in jobs]
    device = default_device()

    def placed(job: Job) -> T:
        with jax.default_device(device):  # a setting of each thread
            return function(job)

    with thread_pool(cores or usable_cores()) as pool:
        futures = [pool.submit(placed, job) for job in jobs]
        return [result_of(future) for future in futures]
