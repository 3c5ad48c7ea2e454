"""Chores that are done again and again, beside a process's real work."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rectv_core.common.errors import RectvError
from rectv_jobs.store.script import TIMEOUT_SECONDS

log = logging.getLogger(__name__)


@contextmanager
def repeating(chore: Callable[[], None], seconds: float) -> Iterator[None]:
    """Do the chore on a thread of its own for as long as the block lasts, whatever it raises."""
    done = threading.Event()

    def repeat() -> None:
        complaint = None
        while not done.is_set():
            try:
                chore()
                complaint = None
            except Exception as error:
                if str(error) != complaint:  # an outage is worth one line
                    log.warning("%s", error, exc_info=not isinstance(error, RectvError))
                complaint = str(error)
            done.wait(seconds)

    thread = threading.Thread(target=repeat, name=getattr(chore, "__name__", None), daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(TIMEOUT_SECONDS)  # it may be stuck on a file system that has gone away
