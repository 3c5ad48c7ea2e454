"""From the `scan` of a request to a path, and the roots that reading it must stay inside."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from rectv_api.access.users import User, Users
from rectv_api.scans.demo import DEMO, demo_file
from rectv_api.uploads.quotas import Quotas
from rectv_api.uploads.store import SCHEME, Uploads
from rectv_core.common.errors import OutsideRootsError, ScanError
from rectv_core.common.files import replacing
from rectv_core.parameters import Parameters
from rectv_core.scans.roots import PRIVATE_LIST, MissingFileError, Place, locate
from rectv_jobs.home import Home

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
    path: Path
    roots: tuple[Path, ...]

    @classmethod
    def alone(cls, file: Path) -> "Source":
        """A scan that has a folder to itself, and may refer to nothing outside it."""
        return cls(file, (file.parent,))

    def require_inside(self, parameters: Parameters) -> None:
        """Refuse now the named files that the reader would refuse only once the job had begun."""
        if not (self.path.is_absolute() and self.path.exists()):
            return  # it is awaited, and where relative names start from is not yet known
        beside = (self.path, self.path.parent) if self.path.is_dir() else (self.path.parent,)
        place = Place(beside, self.roots)
        for part in (parameters.angles, parameters.flats, parameters.flats_after, parameters.darks):
            if part and part.file:
                try:
                    place.locate(part.file)
                except OutsideRootsError:
                    raise
                except ScanError:  # a pattern, or not written yet: the reader will say
                    continue


def hide_home(home: Home) -> None:
    """A data root that happens to hold the home must not give away keys or others' files."""
    listing, names = home.path / PRIVATE_LIST, "".join(f"{name}\n" for name in _PRIVATE).encode()
    # Only if need be: on a full disk the API must still start, so that jobs can be deleted.
    if not listing.exists() or listing.read_bytes() != names:
        with replacing(listing) as draft:
            draft.write_bytes(names)


class Sources:
    def __init__(self, home: Home, uploads: Uploads, quotas: Quotas, users: Users) -> None:
        self._home = home
        self._uploads = uploads
        self._quotas = quotas
        self._users = users

    def find(self, scan: str, user: User, awaited: bool = False) -> Source:
        """An `awaited` scan need not exist yet."""
        if scan == DEMO:
            return Source.alone(demo_file(self._home))
        if scan.startswith(SCHEME):
            upload = self._uploads.finished(scan, user)
            owner = self._users.named(upload.owner) or user
            admit = partial(self._quotas.admit_unpacking, owner, upload)
            return Source.alone(self._uploads.scan_of(upload, admit))
        try:
            return Source(locate(scan, user.roots), user.roots)
        except MissingFileError:
            if not awaited:
                raise
            return Source(Path(scan), user.roots)  # if relative, it may appear under any root
