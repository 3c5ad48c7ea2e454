"""Where a result came from: its scan, its job, and what was logged during the scan."""

from typing import Any, Literal

from pydantic import BaseModel

Timing = Literal["frames", "time stamps", "start time"]


class Log(BaseModel, frozen=True):
    """A quantity, such as a temperature or a load, at the time of each frame of a result."""

    values: list[float | None]  # none outside the time that was logged
    units: str
    source: str  # its path in the scan
    matched_by: Timing


class Provenance(BaseModel, frozen=True):
    scan: str | None = None  # the path, as it was given
    scan_fingerprint: str | None = None
    reference: str | None = None  # likewise, if the job used one
    reference_fingerprint: str | None = None
    job_id: str | None = None
    job_name: str | None = None
    metadata: dict[str, Any] = {}
    sample: dict[str, str] = {}
    experiment: dict[str, str] = {}
    frame_seconds: list[float] = []  # by the scan's time stamps, if it has any
    logs: dict[str, Log] = {}


def printable(text: str) -> str:
    """Escape what UTF-8 cannot hold, such as the stray bytes of a file's name."""
    return text.encode(errors="backslashreplace").decode()
