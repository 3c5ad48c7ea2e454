"""The record of each job on disk, which outlives anything that befalls Redis.

A job exists once its first record is written, and has ended once its second is.
"""

import json
import logging
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import quote, unquote_to_bytes

from pydantic import BaseModel, PlainSerializer, PlainValidator

from rectv_core.common.errors import RectvError
from rectv_jobs.job import Job
from rectv_jobs.store.durable import rewrite, write_once
from rectv_jobs.submission import OWN_SCANS, Callback, Submission

log = logging.getLogger(__name__)

FORMAT = 1

Lane = Literal["any", "cuda"]  # which workers may take a job
LANES: tuple[Lane, ...] = "any", "cuda"

_NAME = re.compile(r"([0-9a-f]{32})\.(accepted|ended)\.json")


def encode_path(path: Path) -> str:
    """JSON cannot hold every name that a file can have."""
    return quote(os.fsencode(path))


def decode_path(stored: str | Path) -> Path:
    return stored if isinstance(stored, Path) else Path(os.fsdecode(unquote_to_bytes(stored)))


StoredPath = Annotated[Path, PlainValidator(decode_path), PlainSerializer(encode_path)]


class NewerFormatError(RectvError):
    def __init__(self) -> None:
        super().__init__("This job was stored by a newer rectv. Upgrade this one.")


class Record(BaseModel):
    """A job as it was accepted or as it ended, and what it needs that its owner is not shown."""

    format: int = FORMAT
    serial: int
    job: Job
    scan: StoredPath
    roots: list[StoredPath]  # the folders that it may read
    request: str  # a digest of the owner and the idempotency key, or nothing
    fingerprint: str
    wait_for_scan: float | None = None
    callback_secret: str | None = None
    most_bytes: int | None = None  # that its owner's results may take
    output: StoredPath | None = None  # the real path of a file or folder
    expected: StoredPath | None = None  # the real path at or under which an absent scan will lie

    @classmethod
    def parse(cls, document: dict[str, Any]) -> "Record":
        if document["format"] > FORMAT:
            raise NewerFormatError
        return cls.model_validate(document)

    @property
    def lane(self) -> Lane:
        return "cuda" if self.job.parameters.get("device") == "cuda" else "any"

    @property
    def scan_deadline(self) -> float:
        """Until when, on Redis's clock, the scan need not be complete."""
        return self.job.created.timestamp() + self.wait_for_scan if self.wait_for_scan else 0

    @property
    def place(self) -> Path | None:
        """Where in the data roots the scan lies, as far as that is certain."""
        if self.job.scan.startswith(OWN_SCANS) or ".." in (self.expected or self.scan).parts:
            return None
        return self.expected or (self.scan if self.scan.is_absolute() else None)

    def submission(self) -> Submission:
        """A request for the same job again."""
        job, secret = self.job, self.callback_secret
        return Submission(
            **job.model_dump(include=set(Submission.model_fields) - {"callback"}),
            wait_for_scan=self.wait_for_scan,
            callback=Callback(url=job.callback.url, secret=secret or "") if job.callback else None,
        )

    def with_job(self, changes: dict[str, Any]) -> "Record":
        return self.model_copy(update={"job": Job.model_validate(dict(self.job) | changes)})


class Records:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def listing(self) -> dict[str, bool]:
        """Every job's id, and whether it has ended."""
        names = sorted(path.name for path in self._folder.iterdir())  # "ended" comes last
        return {found[1]: found[2] == "ended" for found in map(_NAME.fullmatch, names) if found}

    def read(self, job_id: str) -> Record | None:
        """The job's latest record that is sound."""
        accepted, ended = self._paths(job_id)
        return _read(ended) or _read(accepted)

    def accept(self, record: Record) -> None:
        write_once(self._paths(record.job.id)[0], record.model_dump_json())

    def end(self, record: Record) -> Record:
        """Store an ending, unless the job has one already. Returns the one that stands."""
        path, text = self._paths(record.job.id)[1], record.model_dump_json()
        write_once(path, text)
        standing, callback = _read(path), record.job.callback
        if standing is None or (
            callback and callback.status != "pending" and callback != standing.job.callback
        ):
            rewrite(path, text)
            return record
        return standing

    def remove(self, job_id: str) -> None:
        for path in self._paths(job_id):  # in this order, so that a crash cannot run it again
            path.unlink(missing_ok=True)

    def _paths(self, job_id: str) -> tuple[Path, Path]:
        return self._folder / f"{job_id}.accepted.json", self._folder / f"{job_id}.ended.json"


def _read(path: Path) -> Record | None:
    try:
        return Record.parse(json.loads(path.read_bytes()))
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError) as error:
        log.error("%s is damaged, and is passed over: %s", path, error)
        return None
