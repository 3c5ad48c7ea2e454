"""The one gate through which every file of a scan is opened."""

import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from rectv_core.common.errors import OutsideRootsError, ScanError

Roots = Sequence[Path] | None

# A file that lists, one a line, the entries of its folder that no root above them admits.
PRIVATE_LIST = ".rectv-private"


class MissingFileError(ScanError):
    """Nothing is at a path that may be read."""


def locate(path: str | Path, roots: Roots) -> Path:
    """The real path of a readable file or folder inside `roots`; `None` allows any.

    A relative path is tried under each root, or under the current directory if there are none.
    """
    candidates = [Path(path)] if roots is None else [root / path for root in roots]
    return locate_first(str(path), candidates, roots)


def locate_first(name: str, candidates: Sequence[Path], roots: Roots) -> Path:
    """The first of `candidates` that exists inside `roots`. Messages call it `name`."""
    try:
        reals = {candidate: _real(candidate) for candidate in candidates}
    except ValueError as error:
        raise ScanError(f"{name!r} is not a valid path. Check its spelling.") from error
    # Nothing outside is looked for, so that the answer says nothing of what is there.
    allowed = {candidate: real for candidate, real in reals.items() if _inside(real, roots)}
    for real in allowed.values():
        if _exists(real, name):
            return real
    links = [
        each
        for each in candidates
        if _inside(_real(each.parent), roots) and os.path.islink(each)  # noqa: PTH114
    ]
    if not allowed or any(each not in allowed for each in (candidates[0], *links)):
        raise OutsideRootsError(
            f"{name} leads outside the folders that may be read. Put it inside a data root."
        )
    if links:
        raise MissingFileError(
            f"{name} is a dangling link: its target {links[0].readlink()} is missing. "
            "Restore the target or mend the link."
        )
    raise MissingFileError(f"{name} is missing: there is no such file or folder. Check the path.")


def reopen(located: Path) -> BinaryIO:
    """Open a file that was located some time ago, unless a link has since taken its place."""
    if _real(located) != located:
        raise ScanError(f"{located.name} was replaced while it was being read. Start again.")
    return located.open("rb")


@dataclass(frozen=True)
class Place:
    """The folders from which relative paths start, and the roots that they must stay in."""

    folders: tuple[Path, ...]
    roots: Roots

    def locate(self, name: str) -> Path:
        fallbacks = [Path()] if self.roots is None else self.roots
        return locate_first(name, [each / name for each in (*self.folders, *fallbacks)], self.roots)


def _real(path: Path) -> Path:
    # Unlike Path.resolve, this never raises on a loop of links.
    return Path(os.path.realpath(path))


def _inside(real: Path, roots: Roots) -> bool:
    return roots is None or any(_admits(_real(root), real) for root in roots)


def _admits(root: Path, real: Path) -> bool:
    if not real.is_relative_to(root):
        return False
    steps = real.relative_to(root).parts
    return not any(_private(root.joinpath(*steps[:i]), name) for i, name in enumerate(steps))


def _private(folder: Path, name: str) -> bool:
    if not os.path.isfile(folder / PRIVATE_LIST):  # noqa: PTH113  (Path.is_file can raise)
        return False
    try:
        listed = (folder / PRIVATE_LIST).read_text(errors="replace")
    except OSError:
        return True
    return name.casefold() in listed.casefold().splitlines()  # some file systems ignore case


def _exists(real: Path, name: str) -> bool:
    # A loop of links stops resolution short, and a `..` after it can leave a link in the path.
    if _real(real) != real:
        raise ScanError(f"{name} is unreadable: its links form a loop. Mend them.")
    try:
        mode = real.stat().st_mode
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError as error:
        raise ScanError(f"{name} is unreadable: {error.strerror}. Check the path.") from error
    if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
        raise ScanError(f"{name} is unreadable: it is not a file or a folder. Check the path.")
    if not os.access(real, os.R_OK):
        raise ScanError(f"{name} is unreadable: permission denied. Grant read access to it.")
    return True
