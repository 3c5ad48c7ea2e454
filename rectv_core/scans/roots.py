"""Confining the files that a scan may read to the data roots.

The service reads files for its users, and a scan can name further files, by links or in its
parameters. So every path is *located* here before it is opened: its symbolic links are resolved,
and the real path must lie inside a root. Roots of None allow any path.
"""

import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from rectv_core.common.errors import OutsideRootsError, ScanError

Roots = Sequence[Path] | None
Location = tuple[Path, Roots]  # of a scan, and the folders that its files must lie in

# A file of this name lists, one a line, entries of its folder that may not be read through any root
# above them. A root at or inside such an entry still admits it.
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
    """The real path of the first of `candidates` that exists inside `roots`.

    Messages call the file `name`.
    """
    try:
        real_paths = {candidate: _real_path(candidate) for candidate in candidates}
    except ValueError as error:
        raise ScanError(f"{name!r} is not a valid path. Check its spelling.") from error
    # Paths outside the roots are never tested, so that an error does not reveal what exists there.
    allowed = {
        candidate: real for candidate, real in real_paths.items() if _inside_roots(real, roots)
    }
    for real in allowed.values():
        if _exists(real, name):
            return real
    links = [
        each
        for each in candidates
        if _inside_roots(_real_path(each.parent), roots) and os.path.islink(each)  # noqa: PTH114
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
    if _real_path(located) != located:
        raise ScanError(f"{located.name} was replaced while it was being read. Start again.")
    return located.open("rb")


@dataclass(frozen=True)
class Place:
    """The folders from which relative paths start, and the roots that they must stay in."""

    folders: tuple[Path, ...]
    roots: Roots

    def locate(self, name: str) -> Path:
        """The real path of `name`, tried in each of the folders and then under each root."""
        fallbacks = [Path()] if self.roots is None else self.roots
        return locate_first(name, [each / name for each in (*self.folders, *fallbacks)], self.roots)


def _real_path(path: Path) -> Path:
    # Unlike Path.resolve, this never raises on a loop of links.
    return Path(os.path.realpath(path))


def _inside_roots(real: Path, roots: Roots) -> bool:
    return roots is None or any(_admits(_real_path(root), real) for root in roots)


def _admits(root: Path, real: Path) -> bool:
    """Whether a real path lies under `root`, with no private entry on the way down to it."""
    if not real.is_relative_to(root):
        return False
    parts = real.relative_to(root).parts
    return not any(_is_private(root.joinpath(*parts[:i]), name) for i, name in enumerate(parts))


def _is_private(folder: Path, name: str) -> bool:
    """Whether the folder's `PRIVATE_LIST` names an entry. A list that cannot be read hides all."""
    if not os.path.isfile(folder / PRIVATE_LIST):  # noqa: PTH113  (Path.is_file can raise)
        return False
    try:
        listed = (folder / PRIVATE_LIST).read_text(errors="replace")
    except OSError:
        return True
    return name.casefold() in listed.casefold().splitlines()  # some file systems ignore case


def _exists(real: Path, name: str) -> bool:
    """Whether anything is at a real path. Raises if it is not a readable file or folder."""
    # A loop of links stops resolution short, and a `..` after it can leave a link in the path.
    if _real_path(real) != real:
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
