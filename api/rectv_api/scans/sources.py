"""Confining the reading of a scan to its roots, and keeping the home's own files out of them."""

from dataclasses import dataclass
from pathlib import Path

from rectv_core.common.errors import OutsideRootsError, ScanError
from rectv_core.common.files import atomic_write
from rectv_core.parameters import Parameters
from rectv_core.scans.roots import PRIVATE_LIST, Location, Place
from rectv_jobs.home import Home

# The names in the home that no request may read as a scan, or list.
_PRIVATE = (
    "api-key",
    "broker",
    "jobs",
    "presets",
    "records",
    "sessions",
    "tenants",
    "throughput.json",
    "tokens",
    "uploads",
    "watched",
)


@dataclass(frozen=True)
class Source:
    """A scan's path, and the folders that it and the files which it refers to must lie in."""

    path: Path
    roots: tuple[Path, ...]
    reference: Location | None = None  # which has roots of its own, if either is an upload

    @classmethod
    def isolated(cls, file: Path) -> "Source":
        """Return the source of a scan that has its own folder, and may refer to nothing outside."""
        return cls(file, (file.parent,))

    def require_inside(self, parameters: Parameters) -> None:
        """Refuse now, rather than once the job runs, any named file that is outside the roots."""
        if not (self.path.is_absolute() and self.path.exists()):
            return  # it is awaited, and where relative names start from is not yet known
        beside = (self.path, self.path.parent) if self.path.is_dir() else (self.path.parent,)
        place = Place(beside, self.roots)
        for named in (
            parameters.angles,
            parameters.flats,
            parameters.flats_after,
            parameters.darks,
        ):
            if named and named.file:
                try:
                    place.locate(named.file)
                except OutsideRootsError:
                    raise
                except ScanError:  # a pattern, or not written yet: the reader will say
                    continue


def hide_home(home: Home) -> None:
    """List the home's private names, in case a data root holds the home with its keys and jobs."""
    listing, names = home.path / PRIVATE_LIST, "".join(f"{name}\n" for name in _PRIVATE).encode()
    # Only if need be: on a full disk the API must still start, so that jobs can be deleted.
    if not listing.exists() or listing.read_bytes() != names:
        with atomic_write(listing) as draft:
            draft.write_bytes(names)
