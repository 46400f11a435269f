"""Progress: a bar where it would be seen, and in a log file a plain line now and then."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from epijax.runtime._heartbeat import Heartbeat

_heartbeat = Heartbeat()


def shows_bar(progress: bool) -> bool:
    return progress and (sys.stderr.isatty() or "ipykernel" in sys.modules)


def progress_bar(progress: bool, phase: str, total: int | None = None) -> Any:
    """With a `total`, it shows the time left."""
    if progress and not shows_bar(progress):
        return _LoggedBar(phase, total)
    return tqdm(desc=phase, total=total, leave=False, delay=0.5, disable=not progress)


@contextmanager
def logged(progress: bool, phase: str) -> Iterator[None]:
    """Around a whole task, so that a log file hears of `phase` while no bar is open."""

    def stage() -> str:
        return phase

    if progress and not shows_bar(progress):
        _heartbeat.open(stage, whole=True)
    try:
        yield
    finally:
        _heartbeat.close(stage, whole=True)


class _LoggedBar(tqdm):
    """It draws nothing, and counts for the heartbeat."""

    def __init__(self, phase: str, total: int | None) -> None:
        super().__init__(total=total, disable=True)
        self.desc = phase
        _heartbeat.open(self._describe)

    def update(self, n: float = 1) -> None:
        self.n += n

    def close(self) -> None:
        _heartbeat.close(self._describe)

    def _describe(self) -> str:
        phase, done, total = self.desc.removesuffix(": "), self.n, self.total
        if total:
            return f"{phase}: {done:,.0f} of {total:,.0f} ({done / total:.0%})"
        return f"{phase}: step {done:,.0f}" if done else phase
