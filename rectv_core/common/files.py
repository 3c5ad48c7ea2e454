"""Writing files so that a reader never sees half of one."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rectv_core.common.errors import RectvError


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a draft beside `path` that replaces it on success and vanishes on failure."""
    if path.is_dir():
        raise RectvError(f"Cannot write {path}: it is a folder. Name a file.")
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise RectvError(
            f"Cannot write {path}: {error.strerror}. Choose a folder that exists and is writable."
        ) from error
    try:
        yield draft
        if durable:
            with draft.open("r+b") as written:  # Windows syncs only what is open for writing
                os.fsync(written.fileno())
        draft.replace(path)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise RectvError(f"Cannot write {path}: the disk is full. Free some space.") from error
    finally:
        draft.unlink(missing_ok=True)
