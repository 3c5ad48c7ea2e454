"""Copying a result to where its facility keeps processed data: inside its folders, over nothing."""

import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from rectv_core.common.errors import ParameterError, RectvError
from rectv_jobs.errors import ConflictError
from rectv_jobs.file_names import readable_name, scan_stem

RESULT_MARK = "_rectv"  # ends the name of a result that was given only a folder

_HDF5_SUFFIXES = ".h5", ".hdf5", ".hdf", ".nxs", ".nx"
_LONGEST_NAME = 200  # bytes, which leaves room for a job's id


class OutputRefusedError(RectvError):
    """An output leads outside the folders that may be written."""


def destination(output: str, roots: Sequence[Path], home: Path) -> Path:
    """The real path of the file or folder that `output` names. It need not exist yet."""
    if not roots:
        raise OutputRefusedError(
            "There is no folder that this job may write to. Leave out `output`, or ask the "
            "operator for an --output-root."
        )
    path = _real(roots[0] / output)
    if path.is_relative_to(_real(home)) or not any(path.is_relative_to(_real(r)) for r in roots):
        raise OutputRefusedError(
            f"{output} leads outside the folders that may be written. "
            f"Put it inside {' or '.join(map(str, roots))}."
        )
    if any(len(os.fsencode(name)) > _LONGEST_NAME for name in path.parts):
        raise ParameterError("output", f"has a name of over {_LONGEST_NAME} bytes. Shorten it.")
    is_folder = output.endswith("/") or os.path.isdir(path)  # noqa: PTH112 (Path.is_dir can raise)
    if names_a_file(path) == is_folder and (is_folder or scan_stem(path.name) != path.name):
        raise ParameterError("output", "must be an HDF5 file such as result.h5, or a folder/.")
    if names_a_file(path) and os.path.lexists(path):
        raise ConflictError(f"{output} exists, and is left alone. Choose another `output`.")
    nearest = next(each for each in (path, *path.parents) if os.path.lexists(each))
    if not os.path.isdir(nearest):  # noqa: PTH112
        raise ParameterError("output", f"{nearest} is not a folder. Choose another place.")
    return path


def names_a_file(output: Path) -> bool:
    return output.suffix.lower() in _HDF5_SUFFIXES


def candidates(output: Path, scan: str, job_id: str) -> tuple[Path, Path]:
    """The name that a result should get, and the one that it gets if that is taken."""
    if not names_a_file(output):
        stem = re.sub(r"[\x00-\x1f]", "_", scan_stem(scan)).lstrip(".")
        if len(os.fsencode(stem)) > _LONGEST_NAME:
            stem = readable_name(stem)
        output /= f"{stem or 'scan'}{RESULT_MARK}.h5"
    return output, output.with_stem(f"{output.stem}-{job_id}")


def write_new(blocks: Iterable[bytes], names: Sequence[Path], job_id: str) -> Path:
    """Write under the first of some `names`, in one folder, that is free. Whole or not at all."""
    draft = f".{job_id}.{secrets.token_hex(4)}.partial"
    with _entered(names[0].parent) as folder:
        for name in os.listdir(folder):  # noqa: PTH208 (by its descriptor)
            if name.startswith(f".{job_id}."):  # of an attempt that died, or is stale
                _remove(name, folder)
        try:
            opener = partial(os.open, mode=0o666, dir_fd=folder)
            with open(draft, "xb", opener=opener) as file:
                file.writelines(blocks)
                file.flush()
                os.fsync(file.fileno())
            if path := next((each for each in names if _link(draft, each.name, folder)), None):
                with suppress(OSError):
                    os.fsync(folder)
                return path
            raise FileExistsError(0, "Its name is taken")
        finally:
            _remove(draft, folder)


@contextmanager
def _entered(folder: Path) -> Iterator[int]:
    """Make and open a folder by its real path. A link that has since got into it is refused."""
    passing = getattr(os, "O_PATH", os.O_RDONLY)  # a folder above may be closed to reading
    descriptor = os.open(folder.anchor, passing)
    try:
        for name, mode in [*((name, passing) for name in folder.parts[1:]), (".", os.O_RDONLY)]:
            with suppress(FileExistsError):
                os.mkdir(name, dir_fd=descriptor)
            inner = os.open(name, mode | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=descriptor)
            os.close(descriptor)
            descriptor = inner
        yield descriptor
    finally:
        os.close(descriptor)


def _link(draft: str, name: str, folder: int) -> bool:
    try:
        os.link(draft, name, src_dir_fd=folder, dst_dir_fd=folder)
    except OSError:  # the name is taken, or this file system has no hard links
        try:
            os.close(os.open(name, os.O_CREAT | os.O_EXCL, dir_fd=folder))
        except FileExistsError:
            return False
        os.rename(draft, name, src_dir_fd=folder, dst_dir_fd=folder)
    return True


def _remove(name: str, folder: int) -> None:
    with suppress(FileNotFoundError):
        os.unlink(name, dir_fd=folder)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))
