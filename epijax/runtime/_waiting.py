"""Waiting for other threads and processes, in a way that Ctrl-C can end.

On Windows, Ctrl-C wakes no wait for a future, a queue or a thread: Python sees it only once the
wait is over. So each wait is made of short ones.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import Empty
from typing import Any, TypeVar

T = TypeVar("T")

_SECONDS = 0.1  # a delay that nobody notices after Ctrl-C


def wait_for(wait: Callable[..., T]) -> T:
    """What a method such as `queue.get` returns. It must take a `timeout`, and raise after it."""
    while True:
        with suppress(TimeoutError, Empty):
            return wait(timeout=_SECONDS)


def result_of(future: Future[T]) -> T:
    # Unlike `result`, this does not raise a job's own `TimeoutError`, which would pass for ours.
    wait_for(future.exception)
    return future.result()


class _Pool(ThreadPoolExecutor):
    """Keeps the futures that have not ended."""

    def __init__(self, threads: int) -> None:
        super().__init__(threads)
        self.unfinished: set[Future[Any]] = set()

    def submit(self, function: Callable[..., T], /, *arguments: Any, **named: Any) -> Future[T]:
        future = super().submit(function, *arguments, **named)
        self.unfinished.add(future)
        future.add_done_callback(self.unfinished.discard)
        return future


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Leaving it drops the jobs that have not begun, and waits for the others."""
    pool = _Pool(threads)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for future in pool.unfinished.copy():
            with suppress(CancelledError):
                wait_for(future.exception)
