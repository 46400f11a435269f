"""A plain line of progress at intervals, for a log file, where a bar cannot redraw itself.

A thread writes it, as the caller may spend minutes inside one compiled call.
"""

import math
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

INTERVAL = 20.0  # seconds, which leaves slack for a line every half minute


class Heartbeat:
    """Reports the newest of the stages that are open. Its thread lives only while there is one."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._stages: dict[Callable[[], str], int] = {}  # each with the thread that opened it
        self._stop = threading.Event()
        self._began = self._due = 0.0
        self._ended = -math.inf

    def open(self, stage: Callable[[], str], whole: bool = False) -> None:
        """Short stages in succession share one clock. A `whole` task starts its own."""
        with self._lock:
            if not self._stages:
                now = time.monotonic()
                if whole or now - self._ended > INTERVAL:
                    self._began, self._due = now, now + INTERVAL
                self._stop = threading.Event()
                threading.Thread(
                    None, self._run, "epijax-progress", [self._stop], daemon=True
                ).start()
            self._stages[stage] = threading.get_ident()
            self._report_if_due()

    def close(self, stage: Callable[[], str], whole: bool = False) -> None:
        """A `whole` task ends those within it too, which an error can leave open."""
        with self._lock:
            if stage not in self._stages:
                return
            order, thread = list(self._stages), self._stages[stage]
            for each in order[order.index(stage) :] if whole else [stage]:
                if self._stages.get(each) == thread:
                    del self._stages[each]
            if not self._stages:
                self._stop.set()
                self._ended = -math.inf if whole else time.monotonic()

    def _run(self, stop: threading.Event) -> None:
        while not stop.wait(self._due - time.monotonic()):
            self._report_if_due()

    def _report_if_due(self) -> None:
        with self._lock:
            if not self._stages or (now := time.monotonic()) < self._due:
                return
            self._due = now + INTERVAL
            minutes, seconds = divmod(round(now - self._began), 60)
            line = f"After {minutes}:{seconds:02}, {next(reversed(self._stages))()}.\n"
            with suppress(OSError, ValueError):  # a full or closed log must not end a fit
                sys.stderr.write(line)
                sys.stderr.flush()
