"""A folder of TIFFs that came as a zip or a tar. Only plain files come out, and only inside it."""

import errno
import io
import os
import re
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

from rectv_core.common.errors import ScanError

_MOST_FILES = 200_000
_MOST_DEPTH = 8
_LEAST_BYTES = 4096  # that a file or a folder takes on a disk
_MOST_READ = 2**26  # zipfile and tarfile read an index or a header whole, however large it says
_DAMAGE = (
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
    EOFError,
    ValueError,
    OverflowError,
    NotImplementedError,  # zipfile's answer to a version or a flag that it does not know
)
_CLASHES = (errno.EEXIST, errno.ENOTDIR, errno.EISDIR, errno.ENAMETOOLONG)


@dataclass(frozen=True)
class _Member:
    path: str
    size: int
    plain: bool
    open: Callable[[], IO[bytes] | None]


@dataclass(frozen=True)
class Archive:
    name: str
    files: list[tuple[tuple[str, ...], _Member]]

    @property
    def size(self) -> int:
        folders = {steps[:depth] for steps, _ in self.files for depth in range(1, len(steps))}
        sizes = (max(member.size, _LEAST_BYTES) for _, member in self.files)
        return sum(sizes) + _LEAST_BYTES * len(folders)

    def unpack(self, folder: Path) -> None:
        for steps, member in self.files:
            try:
                (path := folder.joinpath(*steps)).parent.mkdir(parents=True, exist_ok=True)
                with path.open("xb") as file:
                    content = member.open()
                    assert content
                    shutil.copyfileobj(content, file, 2**20)
                    file.flush()
                    os.fsync(file.fileno())  # the archive is deleted next
            except OSError as error:
                if error.errno not in _CLASHES:
                    raise
                cause = "its name is too long, or is there twice. Rename it"
                raise _refusal(self.name, member, cause) from error


def is_archive(name: str) -> bool:
    return name.lower().endswith((".zip", ".tar"))


@contextmanager
def open_archive(path: Path, name: str) -> Iterator[Archive]:
    """Less hidden files, and less any folders that hold nothing but the next one."""
    members = _in_zip if name.lower().endswith(".zip") else _in_tar
    try:
        with _Guarded(io.FileIO(path)) as file:
            yield Archive(name, _files(members(file, name), name))
    except _DAMAGE as error:
        raise ScanError(
            f"{name} is damaged, or is not what its name says: {error}. Pack it again."
        ) from error


class _Guarded(io.BufferedReader):
    def read(self, size: int | None = -1, /) -> bytes:
        if size and size > _MOST_READ:
            raise ValueError("its index is too large")
        return super().read(size)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        if whence == os.SEEK_SET and offset < 0:
            raise ValueError("its index points outside it")
        return super().seek(offset, whence)


def _in_zip(file: IO[bytes], name: str) -> Iterator[_Member | None]:
    archive = zipfile.ZipFile(file)
    for each in archive.infolist():
        plain = stat.S_IFMT(each.external_attr >> 16) in (0, stat.S_IFREG)
        member = _Member(each.filename, each.file_size, plain, partial(archive.open, each))
        if each.flag_bits & 1:
            raise _refusal(name, member, "it has a password. Zip it without one")
        # The other methods may swell without bound before the first byte comes out.
        if each.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            remedy = "Zip it with Deflate, or drop the folder itself on the page"
            raise _refusal(name, member, f"it is compressed in an unusual way. {remedy}")
        yield None if each.filename.endswith(("/", "\\")) else member


def _in_tar(file: IO[bytes], name: str) -> Iterator[_Member | None]:
    archive = tarfile.TarFile(fileobj=file)
    for each in archive:
        member = _Member(each.name, each.size, each.isreg(), partial(archive.extractfile, each))
        yield None if each.isdir() else member


def _files(members: Iterator[_Member | None], name: str) -> list[tuple[tuple[str, ...], _Member]]:
    files = []
    for count, member in enumerate(members):
        if count >= _MOST_FILES:
            raise ScanError(f"{name} holds more than {_MOST_FILES:,} files. Send one scan in each.")
        if member is None:
            continue
        steps = tuple(step for step in re.split(r"[/\\]", member.path) if step not in ("", "."))
        if not steps or ".." in steps or len(steps) > _MOST_DEPTH:
            cause = "it lies outside the folder, or too deep in it. Pack the scan's own folder"
            raise _refusal(name, member, cause)
        if any(step.startswith(".") or step == "__MACOSX" for step in steps):
            continue
        if not member.plain:
            raise _refusal(name, member, "it is a link, or no plain file. Pack the file itself")
        files.append((steps, member))
    if not files:
        raise ScanError(f"{name} holds no files. Pack the scan's folder again.")
    shared = len(os.path.commonprefix([steps[:-1] for steps, _ in files]))  # noqa: RUF071
    return [(steps[shared:], member) for steps, member in files]


def _refusal(name: str, member: _Member, cause: str) -> ScanError:
    return ScanError(f"{member.path!r:.200} in {name} cannot be unpacked: {cause}.")
