"""The one record of every job's state, in Redis. The operations themselves are in store.lua."""

import hashlib
import json
import uuid
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any, get_args

from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry

from rectv_core.errors import RectvError
from rectv_core.progress import Progress
from rectv_jobs.errors import BrokerError, ConflictError, UnknownJobError
from rectv_jobs.job import Job, JobPage, Result, Status
from rectv_jobs.submission import Submission
from rectv_jobs.validation import printable

FORMAT = 1
MOST_ATTEMPTS = 3
TIMEOUT_SECONDS = 2

_JSON_FIELDS = {"name", "parameters", "roots", "warnings", "result"}


@dataclass(frozen=True)
class Claim:
    """One attempt's right to run a job. It goes stale when the job is cancelled or requeued."""

    job: Job
    path: Path
    roots: list[Path]  # the folders that the job may read


class JobStore:
    """Any method raises `BrokerError`, within seconds, if Redis does not answer."""

    def __init__(self, url: str, lease_seconds: float) -> None:
        self.lease_seconds = lease_seconds
        self._redis = Redis.from_url(
            url,
            decode_responses=True,
            socket_timeout=TIMEOUT_SECONDS,
            socket_connect_timeout=TIMEOUT_SECONDS,
            retry=Retry(NoBackoff(), 0),
        )
        self._script = self._redis.register_script((files(__package__) / "store.lua").read_bytes())

    def close(self) -> None:
        self._redis.close()

    def time(self) -> float:
        """Redis's clock: the only one used, as those of the hosts may disagree."""
        return float(self._run("time"))

    def create(
        self,
        submission: Submission,
        roots: Sequence[Path],
        key: str | None,
        owner: str = "operator",
        path: Path = Path(),
    ) -> Job:
        """Record a new job, or return the one that the same idempotency `key` made."""
        fields = _encode(
            format=FORMAT,
            fingerprint=submission.fingerprint(),
            scan=submission.scan,
            name=submission.name,
            owner=owner,
            path=path,
            priority=submission.settled_priority,
            parameters=submission.parameters.model_dump(mode="json", exclude_unset=True),
            roots=[str(root) for root in roots],
        )
        deadline = self.time() + 0.9 * TIMEOUT_SECONDS
        reply = self._run("create", uuid.uuid4().hex, _digest(key), deadline, *fields)
        return _matching(_decode(reply), submission)

    def recall(self, submission: Submission, key: str) -> Job | None:
        """The job that this idempotency key has already made."""
        reply = self._run("recall", _digest(key))
        return _matching(_decode(reply), submission) if reply else None

    def get(self, job_id: str) -> Job:
        return _existing(job_id, self._run("get", job_id))

    def page(self, statuses: Collection[Status], limit: int, cursor: str | None) -> JobPage:
        """Jobs in any of `statuses`, or all. New jobs do not shift the later pages."""
        wanted = set(statuses or get_args(Status))
        total, more, replies = self._run("list", cursor or "inf", limit, *wanted)
        records = [_decode(reply) for reply in replies]
        return JobPage(
            jobs=[Job.model_validate(record) for record in records],
            total=total,
            next_cursor=records[-1]["serial"] if more else None,
        )

    def cancel(self, job_id: str) -> Job:
        """Dismiss the job, unless it has already ended."""
        return _existing(job_id, self._run("cancel", job_id))

    def delete(self, job_id: str) -> None:
        if not self._run("delete", job_id):
            raise UnknownJobError(job_id)

    def claim(self, job_id: str, worker: str) -> Claim | None:
        """Start an attempt, unless the job is no longer waiting."""
        if not (reply := self._run("claim", job_id, worker, self.lease_seconds)):
            return None
        record = _decode(reply)
        return Claim(
            Job.model_validate(record),
            Path(record["path"]),
            [Path(root) for root in record["roots"]],
        )

    def renew(self, claim: Claim, progress: Progress) -> bool:
        """Extend the lease and record progress. False, here and below, if the claim is stale."""
        known = asdict(progress)
        percent = round(known.pop("percent"), 2)
        fields = _encode(progress=percent, message=progress.stage.capitalize(), **known)
        return self._as_holder("renew", claim, self.lease_seconds, *fields)

    def succeed(self, claim: Claim, result: Result, warnings: Sequence[str]) -> bool:
        """Publish the file that this attempt wrote."""
        fields = _encode(
            progress=100,
            result=result.model_dump(mode="json"),
            warnings=[printable(warning) for warning in warnings],
        )
        return self._as_holder("finish", claim, "successful", "Finished", *fields)

    def fail(self, claim: Claim, cause: str) -> bool:
        return self._as_holder("finish", claim, "failed", printable(cause))

    def release(self, worker: str) -> None:
        """Hand back the jobs of a worker that is shutting down, and give it no more."""
        self._run("release", worker)

    def expire_leases(self) -> list[str]:
        """Requeue the jobs of silent workers. Returns those that failed, being out of attempts."""
        return self._run("expire", MOST_ATTEMPTS, self.lease_seconds / 2)

    def take_unannounced(self, queued_messages: int) -> list[str]:
        """Waiting jobs for which no message is on its way. The caller must send one."""
        return self._run("unannounced", self.lease_seconds / 4, queued_messages)

    def _as_holder(self, operation: str, claim: Claim, *arguments: str | float) -> bool:
        return bool(self._run(operation, claim.job.id, claim.job.attempt, *arguments))

    def _run(self, operation: str, *arguments: str | float) -> Any:
        try:
            return self._script(args=[operation, *arguments])
        except RedisError as error:
            raise BrokerError(error) from error


def _encode(**fields: Any) -> list[str]:
    """Names and values in turn, as HSET takes them. Empty text stands for None."""
    pairs = []
    for name, value in fields.items():
        plain = "" if value is None else str(value)
        pairs += [name, json.dumps(value) if name in _JSON_FIELDS else plain]
    return pairs


def _decode(reply: list[str]) -> dict[str, Any]:
    record = dict(zip(reply[::2], reply[1::2], strict=True))
    if int(record["format"]) > FORMAT:
        raise RectvError(f"Job {record['id']} was stored by a newer rectv. Upgrade this one.")
    return {
        name: json.loads(value) if name in _JSON_FIELDS else value or None
        for name, value in record.items()
    }


def _existing(job_id: str, reply: list[str]) -> Job:
    if not reply:
        raise UnknownJobError(job_id)
    return Job.model_validate(_decode(reply))


def _matching(record: dict[str, Any], submission: Submission) -> Job:
    if record["fingerprint"] != submission.fingerprint():
        raise ConflictError(
            f"This Idempotency-Key made job {record['id']} from another request. "
            "Use a new key for a new job."
        )
    return Job.model_validate(record)


def _digest(key: str | None) -> str:
    return hashlib.sha256(key.encode()).hexdigest() if key else ""
