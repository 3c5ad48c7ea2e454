"""What can be done with jobs: the one door to Redis, the queues and the home."""

import hashlib
import logging
import os
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from rectv_core.common.errors import RectvError
from rectv_core.parameters import Parameters
from rectv_jobs.awaited.arrivals import Arrivals
from rectv_jobs.background import repeating
from rectv_jobs.callbacks.delivery import Courier
from rectv_jobs.errors import BrokerError, ConflictError, QueueFullError, UnknownJobError
from rectv_jobs.fleet import Fleet, Statistics
from rectv_jobs.home import Home
from rectv_jobs.job import Delivery, Job, JobPage
from rectv_jobs.queue import Queues
from rectv_jobs.settings import Settings
from rectv_jobs.store.jobs import JobStore, Reservation
from rectv_jobs.store.ledger import Ledger
from rectv_jobs.store.records import Record
from rectv_jobs.store.schedule import Schedule
from rectv_jobs.store.script import Script
from rectv_jobs.store.selection import Scope, Selection
from rectv_jobs.store.tenancy import tenancy
from rectv_jobs.submission import Submission

log = logging.getLogger(__name__)

# Of the keys in Redis. A version that changes it rebuilds them from the records as it starts.
_LAYOUT = 2

_RECOVERY_SECONDS = 3  # a Redis whose disk was full tries it again every second


class JobService:
    """Any method raises `BrokerError`, within seconds, if Redis does not answer."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.home = settings, Home(settings.home)
        self.tick_seconds = min(0.5, settings.lease_seconds / 10)
        self.prefix = prefix = f"rectv:{_LAYOUT}:{self.home.identity()}:"
        self._run = Script(settings.broker_url, prefix, restore=lambda: self.ledger.restore())
        self._store = JobStore(self._run)
        self.ledger: Ledger = Ledger(self._run, self.home)
        self.schedule = Schedule(self._run, settings.lease_seconds)
        self.queues = Queues(settings.broker_url, prefix)

    def close(self) -> None:
        self.queues.close()
        self._run.close()

    def healthy(self) -> bool:
        """Whether the broker answers, and takes changes."""
        with suppress(BrokerError):
            return bool(self._run("probe"))
        return False

    def require_broker(self) -> None:
        try:
            if shortcoming := self._run.shortcoming():
                raise RectvError(shortcoming)
        except BrokerError as error:
            raise RectvError(f"{error} Start it, or correct RECTV_REDIS_URL.") from error

    @contextmanager
    def in_charge(self) -> Iterator[None]:
        """For as long as a role runs. It does not start on a broker that will not do."""
        self.require_broker()
        with tenancy(self._run, self.home):
            with suppress(BrokerError):  # one whose disk is full: jobs must still be deletable
                self._run("doubt")  # the home may have been served by another broker since
            yield

    def recall(self, submission: Submission, submitter: str, key: str) -> Job | None:
        """The job that this idempotency key has already made."""
        earlier = self._store.recall(_request(submitter, key))
        return self._job_of(earlier, submission) if earlier else None

    def submit(
        self,
        submission: Submission,
        *,
        owner: str,
        scan: Path,
        roots: Sequence[Path],
        submitter: str | None = None,
        parameters: Parameters | None = None,
        output: Path | None = None,
        idempotency_key: str | None = None,
        most_queued: int | None = None,
        most_bytes: int | None = None,
    ) -> Job:
        """Queue a job that reads `scan`, and nothing outside `roots`. An error leaves no job.

        `parameters` are the submission's, with all that it takes from elsewhere.
        """
        submitter, parameters = submitter or owner, parameters or submission.parameters
        request, fingerprint = _request(submitter, idempotency_key), submission.fingerprint()
        place = self._store.reserve(uuid.uuid4().hex, submitter, request, fingerprint, most_queued)
        if place is None:
            raise QueueFullError(most_queued or 0)
        if earlier := self._job_of(place, submission):
            return earlier
        # Requests that race with one key hold the same reservation, and so write the same record.
        record = Record(
            serial=int(place.serial),
            job=_new_job(place, submission, parameters, owner, submitter),
            scan=scan,
            roots=list(roots),
            request=request,
            fingerprint=fingerprint,
            wait_for_scan=submission.wait_for_scan,
            callback_secret=submission.callback.secret if submission.callback else None,
            most_bytes=most_bytes,
            output=output,
            expected=_expected(scan, roots) if submission.wait_for_scan else None,
        )
        self.ledger.accept(record)
        with suppress(BrokerError, UnknownJobError):  # it is on record, so a sweep will see to it
            self.ledger.admit(record)
            job = self.get(place.id)
            self.wake_workers()
            return job
        return record.job

    def record(self, job_id: str) -> Record:
        return self._store.record(job_id)

    def get(self, job_id: str) -> Job:
        return self.record(job_id).job

    def page(self, selection: Selection, limit: int, cursor: str | None = None) -> JobPage:
        """New jobs do not shift the later pages."""
        return self._store.page(selection, limit, cursor)

    def owners(self, scope: Scope) -> list[str]:
        return self._store.owners(scope)

    def cancel(self, job_id: str) -> Job:
        self._store.cancel(job_id)
        self.ledger.settle(job_id)
        job = self.get(job_id)
        if job.status != "dismissed":
            raise ConflictError(f"Job {job.id} has already ended: its status is {job.status}.")
        return job

    def delete(self, job_id: str) -> None:
        try:
            self._store.delete(job_id)  # refuses any id that we did not make: it is safe in a path
        except BrokerError as error:
            if "MISCONF" not in str(error) or not self.get(job_id).ended:
                raise
            self._make_room_for_broker(job_id)
            self._store.delete(job_id)
        self.ledger.settle(job_id)
        log.info("job %s: deleted", job_id)

    def result_file(self, job_id: str) -> Path:
        job = self.get(job_id)
        if job.status != "successful":
            raise ConflictError(f"Job {job.id} has no result: it is {job.status}. {job.message}")
        return self.home.job(job.id).result

    def preview_file(self, job_id: str) -> Path:
        job = self.get(job_id)
        if job.preview is None:
            raise ConflictError(f"Job {job.id} has no preview: it is {job.status}. {job.message}")
        return self.home.job(job.id).preview

    def history(self, job_id: str) -> list[float]:
        """The objective after each iteration: of the part on show, and at the end of them all."""
        with suppress(ConflictError, FileNotFoundError), np.load(self.preview_file(job_id)) as file:
            return file["objective"].tolist()
        return []

    def workers(self) -> Fleet:
        return self.schedule.fleet()

    def statistics(self) -> Statistics:
        return self._store.statistics(self.workers(), self.home.free_bytes())

    def stored_bytes(self, owner: str) -> int:
        """Of the owner's results, counting those of jobs that are planned but not finished."""
        return self._store.stored_bytes(owner)

    def uses_scan(self, path: Path) -> bool:
        """Whether a job that has not ended reads this file, or a scan in this folder."""
        return any(scan.is_relative_to(path) for scan in self._store.scans_in_use())

    def wake_workers(self) -> None:
        for lane, slots in self.schedule.demand().items():
            if slots:
                self.queues.top_up(lane, slots)

    def sweep(self) -> None:
        """Rescue whatever lost its process or its message. Any number may sweep at once."""
        for job_id in self.schedule.expire_leases():
            log.warning("job %s: a worker has fallen silent, and its step is taken back", job_id)
        self.schedule.offer_room(self.home.free_bytes())
        self.wake_workers()  # first, as one job's files may be slow or impossible to settle
        self.ledger.catch_up()

    def expire_jobs(self) -> None:
        if days := self.settings.keep_days:
            for job_id in self._run("older", "ended", 100, 86_400 * days):
                with suppress(UnknownJobError):
                    self.delete(job_id)

    @contextmanager
    def sweeping(self) -> Iterator[None]:
        """Do the API's chores in the background, for as long as the block lasts."""
        arrivals = Arrivals(self._run, self.settings.settle_seconds)
        courier = Courier(self._run, self.settings.callback_hosts)
        with ExitStack() as stack:
            for chore in (self.sweep, arrivals.look, courier.dispatch, self.expire_jobs):
                stack.enter_context(repeating(chore, self.tick_seconds))
            yield

    def _make_room_for_broker(self, job_id: str) -> None:
        """A Redis whose disk is full takes no change, and that disk may be the home's."""
        self.home.job(job_id).discard()
        deadline = time.monotonic() + _RECOVERY_SECONDS
        while not self.healthy() and time.monotonic() < deadline:
            time.sleep(0.1)

    def _job_of(self, place: Reservation, submission: Submission) -> Job | None:
        if place.fingerprint != submission.fingerprint():
            raise ConflictError(
                f"This Idempotency-Key made job {place.id} from another request. "
                "Use a new key for a new job."
            )
        return self.get(place.id) if place.status else None


def _request(submitter: str, key: str | None) -> str:
    return hashlib.sha256(ascii((submitter, key)).encode()).hexdigest() if key else ""


def _expected(scan: Path, roots: Sequence[Path]) -> Path:
    """An absent scan with a relative path may appear under any root."""
    return Path(os.path.commonpath([os.path.realpath(root / scan) for root in roots]))


def _new_job(
    place: Reservation, submission: Submission, parameters: Parameters, owner: str, submitter: str
) -> Job:
    return Job(
        id=place.id,
        name=submission.name,
        owner=owner,
        scan=submission.scan,
        submitter=None if submitter == owner else submitter,
        parameters=parameters.model_dump(mode="json", exclude_unset=True),
        preset=submission.preset,
        metadata=submission.metadata,
        output=submission.output,
        sweep=submission.sweep,
        priority=submission.settled_priority(parameters),
        status="accepted",
        message="Waiting for a worker",
        created=datetime.fromtimestamp(float(place.created), UTC),
        callback=Delivery(url=submission.callback.url) if submission.callback else None,
    )
