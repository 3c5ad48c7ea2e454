"""Which jobs a list takes. Redis shelves each job wherever a list may look for it, so that no list
or count has to go through them all."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from rectv_jobs.job import Status
from rectv_jobs.store.records import Record, encode_path


@dataclass(frozen=True)
class Scope:
    """The jobs that somebody may see: by default, all. At most one field is given."""

    owner: str | None = None
    submitter: str | None = None
    folders: Sequence[Path] | None = None  # real paths

    @property
    def names(self) -> list[str]:
        """Of shelves that have no job in common."""
        if self.folders is None:
            return [_name("of", self.owner) or _name("by", self.submitter) or "all"]
        outermost = {f for f in self.folders if not set(f.parents) & set(self.folders)}
        names = [_name("in", encode_path(folder)) for folder in outermost]
        return [*names, _among(outermost)] if len(outermost) > 1 else names

    def holds(self, record: Record) -> bool:
        return not set(self.names).isdisjoint(scopes_of(record))


@dataclass(frozen=True)
class Selection:
    scope: Scope = Scope()
    owner: str | None = None
    statuses: Collection[Status] = ()  # none: any
    text: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    warnings: bool | None = None


def scopes_of(record: Record) -> list[str]:
    job, place = record.job, record.place
    folders = [place, *place.parents] if place else []
    # An absent scan with a relative path may appear under any root, so a viewer needs them all.
    undecided = record.expected and len(record.roots) > 1 and set(folders).isdisjoint(record.roots)
    return [
        "all",
        _name("of", job.owner),
        _name("by", job.submitter or job.owner),
        *(_name("in", encode_path(folder)) for folder in folders),
        *([_among(record.roots)] if undecided else []),
    ]


def _among(folders: Collection[Path]) -> str:
    return _name("among", ":".join(sorted(map(encode_path, folders))))


def _name(kind: str, value: str | None) -> str:
    return f"{kind}={value}" if value else ""
