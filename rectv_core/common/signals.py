"""Stopping at a signal by unwinding, so that drafts are removed and children ended."""

import _thread
import os
import signal
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from queue import SimpleQueue

from rectv_core.common.files import discard_drafts


class Stopped(SystemExit):
    """A signal asked the program to stop. The exit status is 128 plus its number, as in a shell."""


@contextmanager
def stopped_by(*numbers: int, patience: float | None = None) -> Iterator[None]:
    """Raise `Stopped` in the block at any of these signals, and again if it is swallowed.

    A handler raises wherever the main thread happens to be. Python drops what is raised in a
    finalizer or in a callback from C, as Numba's compiler makes, and some libraries catch
    everything. So a `Stopped` that is freed while the block lasts has its signal sent again.

    Raised just after a lock is taken, it leaves the lock held and other threads waiting for good.
    So after `patience` seconds the drafts are removed and the process ends, wherever it is.
    """
    swallowed: SimpleQueue[int | None] = SimpleQueue()  # the one queue that a finalizer may use

    def tracked(number: int) -> Stopped:
        stopped = Stopped(128 + number)
        weakref.finalize(stopped, swallowed.put, number)
        return stopped

    def stop(number: int, _: object) -> None:
        if patience is not None:  # `threading` would take locks
            _thread.start_new_thread(_exit_after, (patience, 128 + number))
        raise tracked(number)  # a variable here would keep it alive, through its traceback

    def send_again() -> None:
        while (number := swallowed.get()) is not None:
            _interrupt_main_thread(number)

    sender = threading.Thread(target=send_again, daemon=True)
    sender.start()
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        swallowed.put(None)
        sender.join()
        for number, handler in before.items():
            if signal.getsignal(number) is stop:  # unless the block has set its own
                signal.signal(number, handler)


def _exit_after(seconds: float, status: int) -> None:
    time.sleep(seconds)
    discard_drafts()
    os._exit(status)


def _interrupt_main_thread(number: int) -> None:
    if sys.platform == "win32":
        _thread.interrupt_main(signal.Signals(number))
    else:  # a real signal also ends a sleep or a read
        signal.pthread_kill(threading.main_thread().ident or 0, number)
