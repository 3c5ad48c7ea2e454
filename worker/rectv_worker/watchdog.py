"""Ending a slot's process when its step stands still, as in a read from a dead file server."""

import faulthandler
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import psutil

_BULK_BYTES = 2**20  # written, which count as progress
_BUSY_SHARE = 0.1  # of a core
_BUSY_PATIENCE = 10  # a step that computes in silence has this many times as long


class Watchdog:
    """The timer needs no interpreter, which a hung library may hold. It logs where the step hung;
    the worker then sees the process die, and has the step retried."""

    def __init__(self, seconds: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._seconds, self._clock = seconds, clock
        self._advanced = self._looked = clock()
        self._computed, self._written = time.process_time(), _bytes_written()
        self._steps, self._counting = 0, threading.Lock()

    def watch(self) -> None:
        """A step begins. The slot stands still only when all of its steps do."""
        with self._counting:
            self._steps += 1
            self.look(advanced=True)

    def look(self, advanced: bool) -> None:
        """Called several times a second while a step runs."""
        now, computed = self._clock(), time.process_time()
        busy = computed - self._computed > _BUSY_SHARE * (now - self._looked)
        self._looked, self._computed = now, computed
        if (
            written := _bytes_written()
        ) - self._written > _BULK_BYTES:  # a slow disk is not a dead one
            advanced, self._written = True, written
        if advanced:
            self._advanced = now
        if advanced or (busy and now - self._advanced < (_BUSY_PATIENCE - 1) * self._seconds):
            faulthandler.dump_traceback_later(self._seconds, exit=True)

    def rest(self) -> None:
        with self._counting:
            self._steps -= 1
            if self._steps <= 0:
                faulthandler.cancel_dump_traceback_later()


def _bytes_written() -> int:
    """What this process has written to files, where the system says."""
    with suppress(AttributeError, psutil.Error, OSError):
        return psutil.Process().io_counters().write_chars
    return 0
