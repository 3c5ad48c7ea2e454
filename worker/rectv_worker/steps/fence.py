"""Keeping stale attempts out of a published result.

All parts write in one file, and nothing can take an open file from a process that is frozen. So a
writer first leaves a mark, and only then asks whether its claim holds. Whoever finishes the job
therefore sees the mark of everyone who could still write, and if there is one, publishes a copy.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rectv_core.results.draft import Draft
from rectv_core.results.file import require_disk
from rectv_worker.attempt import Attempt
from rectv_worker.hardware import machine_id

_BLOCK = 2**24


@contextmanager
def admitted(attempt: Attempt, draft: Draft) -> Iterator[None]:
    """The right to write in the draft. Its file must be closed again within the block."""
    _clear_marks_of_the_dead(draft)
    unlocked, mark = attempt.scratch / "mark", _mark_of(attempt, draft)
    with unlocked.open("wb") as held:
        with suppress(OSError):  # without locks, no writer will ever pass for dead
            fcntl.flock(held, fcntl.LOCK_EX)
        unlocked.replace(mark)
        try:
            attempt.lease.confirm()
            yield
        finally:
            mark.unlink(missing_ok=True)


def take_over(attempt: Attempt, draft: Draft, path: Path) -> None:
    """Give the draft's contents the name `path`, in a file that no other attempt can write."""
    if {*draft.folder.glob("writer-*")} == {_mark_of(attempt, draft)}:
        with suppress(OSError):  # this file system has no hard links
            return os.link(draft.file, path)
    require_disk(draft.layout.arrays["volume"].shape, path.parent)
    with draft.file.open("rb") as source, path.open("wb") as copy:
        while block := source.read(_BLOCK):
            attempt.lease.advance()
            copy.write(block)
    return None


def _mark_of(attempt: Attempt, draft: Draft) -> Path:
    return draft.folder / f"writer-{machine_id()}-{attempt.claim.token}"


def _clear_marks_of_the_dead(draft: Draft) -> None:
    """A lock ends with its process. On some file systems only its own machine can see it."""
    for mark in draft.folder.glob(f"writer-{machine_id()}-*"):
        with suppress(OSError), mark.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            mark.unlink()
