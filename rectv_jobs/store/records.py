"""The record of each job on disk, from which Redis can be rebuilt.

A job exists once ID.accepted.json is written, and has ended once ID.ended.json is.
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
from rectv_jobs.submission import HOME_SCAN_PREFIXES, Callback, Submission

log = logging.getLogger(__name__)

FORMAT = 1

# Which workers may take a job: all of them, or only those with a GPU.
QueueName = Literal["any", "cuda"]
QUEUE_NAMES: tuple[QueueName, ...] = "any", "cuda"

_FILE_NAME = re.compile(r"([0-9a-f]{32})\.(accepted|ended)\.json")


def queue_for(device: str | None) -> QueueName:
    """Return the queue of a job whose parameters name this `device`."""
    return "cuda" if device == "cuda" else "any"


def encode_path(path: Path) -> str:
    """Return the path percent-encoded, since JSON cannot hold every name that a file can have."""
    return quote(os.fsencode(path))


def decode_path(stored: str | Path) -> Path:
    return stored if isinstance(stored, Path) else Path(os.fsdecode(unquote_to_bytes(stored)))


StoredPath = Annotated[Path, PlainValidator(decode_path), PlainSerializer(encode_path)]


class NewerFormatError(RectvError):
    def __init__(self) -> None:
        super().__init__("This job was stored by a newer rectv. Upgrade this one.")


class Record(BaseModel):
    """A job as it was accepted or as it ended, with the facts that its owner is not shown.

    The names of the fields are stored.
    """

    format: int = FORMAT
    serial: int  # orders the jobs: about the millisecond at which it was made
    job: Job
    scan: StoredPath
    roots: list[StoredPath]  # the folders that it may read
    request: str  # a digest of the submitter and the idempotency key; empty with no key
    fingerprint: str  # see `Submission.fingerprint`
    wait_for_scan: float | None = None
    callback_secret: str | None = None
    most_bytes: int | None = None  # the limit on the size of all its owner's results
    output: StoredPath | None = None  # the real path of a file or folder
    expected: StoredPath | None = None  # the real path at or under which an absent scan will lie
    reference: StoredPath | None = None  # the real path that the parameter of this name leads to
    reference_roots: list[StoredPath] = []

    @classmethod
    def parse(cls, document: dict[str, Any]) -> "Record":
        if document["format"] > FORMAT:
            raise NewerFormatError
        return cls.model_validate(document)

    @property
    def queue_name(self) -> QueueName:
        return queue_for(self.job.parameters.get("device"))

    @property
    def scan_deadline(self) -> float:
        """The time on Redis's clock until which the scan may be incomplete, or 0 if it may not."""
        return self.job.created.timestamp() + self.wait_for_scan if self.wait_for_scan else 0

    @property
    def scan_location(self) -> Path | None:
        """The path in the data roots at or under which the scan lies, if that is known."""
        if (
            self.job.scan.startswith(HOME_SCAN_PREFIXES)
            or ".." in (self.expected or self.scan).parts
        ):
            return None
        return self.expected or (self.scan if self.scan.is_absolute() else None)

    def submission(self) -> Submission:
        """Return a request for the same job again."""
        job, secret = self.job, self.callback_secret
        return Submission(
            **job.model_dump(include=set(Submission.model_fields) - {"callback"}),
            wait_for_scan=self.wait_for_scan,
            callback=Callback(url=job.callback.url, secret=secret or "") if job.callback else None,
        )

    def with_job(self, changes: dict[str, Any]) -> "Record":
        """Return a copy in which these fields of the job are changed."""
        return self.model_copy(update={"job": Job.model_validate(dict(self.job) | changes)})


class Records:
    """The folder of records."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def listing(self) -> dict[str, bool]:
        """Return every job's id, with whether it has ended."""
        names = sorted(path.name for path in self._folder.iterdir())  # "ended" comes last
        return {
            found[1]: found[2] == "ended" for found in map(_FILE_NAME.fullmatch, names) if found
        }

    def read(self, job_id: str) -> Record | None:
        """Return the job's latest record that is not damaged, if it has one."""
        accepted, ended = self._paths(job_id)
        return _read(ended) or _read(accepted)

    def accept(self, record: Record) -> None:
        write_once(self._paths(record.job.id)[0], record.model_dump_json())

    def end(self, record: Record) -> Record:
        """Store a job's final record, and return the one that is on disk afterwards.

        The first to be written stays, unless it is damaged or this adds how the callback ended.
        """
        path, text = self._paths(record.job.id)[1], record.model_dump_json()
        write_once(path, text)
        stored, callback = _read(path), record.job.callback
        if stored is None or (
            callback and callback.status != "pending" and callback != stored.job.callback
        ):
            rewrite(path, text)
            return record
        return stored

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
