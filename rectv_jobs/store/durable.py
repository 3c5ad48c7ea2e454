"""Small files that appear whole, and are still there after a power cut."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rectv_core.common.files import draft_beside


def write_once(path: Path, text: str, mode: int = 0o666) -> None:
    """Make the file unless it exists. Of processes that race, one wins and all read its text."""
    if path.exists():
        return
    with _drafted(path, text, mode) as draft:
        try:
            os.link(draft, path)
        except OSError:  # another was first, or this file system has no hard links
            if not path.exists():
                draft.replace(path)


def rewrite(path: Path, text: str) -> None:
    with _drafted(path, text, 0o666) as draft:
        draft.replace(path)


def sync_folder(folder: Path) -> None:
    """Make a new name in the folder durable, on the file systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def _drafted(path: Path, text: str, mode: int) -> Iterator[Path]:
    with draft_beside(path) as draft:
        draft.touch(mode, exist_ok=False)
        with draft.open("w", encoding="utf-8") as file:
            print(text, file=file, flush=True)
            os.fsync(file.fileno())
        yield draft
        sync_folder(path.parent)
