"""What can be done with jobs: the steps that span the store, the queue and the files."""

import logging
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import get_args

from rectv_core.errors import RectvError
from rectv_jobs.errors import BrokerError, ConflictError
from rectv_jobs.fleet import Backlog, Fleet, Statistics
from rectv_jobs.home import Home
from rectv_jobs.job import Job, JobPage, Status
from rectv_jobs.queue import Queue
from rectv_jobs.settings import Settings
from rectv_jobs.store import JobStore
from rectv_jobs.submission import Submission

log = logging.getLogger(__name__)


class JobService:
    def __init__(self, settings: Settings) -> None:
        self.home = Home(settings.home)
        self.store = JobStore(settings.broker_url, settings.lease_seconds)
        self._queue = Queue(settings.broker_url)
        self.settings = settings

    def close(self) -> None:
        self._queue.close()
        self.store.close()

    def healthy(self) -> bool:
        """Whether the broker answers."""
        with suppress(BrokerError):
            return bool(self.store.time())
        return False

    def require_broker(self) -> None:
        try:
            self.store.time()
        except BrokerError as error:
            raise RectvError(f"{error} Start it, or correct RECTV_REDIS_URL.") from error

    def recall(self, submission: Submission, owner: str, key: str) -> Job | None:
        """The job that this idempotency key has already made."""
        return self.store.recall(submission, f"{owner}\0{key}")

    def submit(
        self,
        submission: Submission,
        *,
        owner: str,
        scan: Path,
        roots: Sequence[Path],
        idempotency_key: str | None = None,
        most_queued: int | None = None,
    ) -> Job:
        """Queue a job that reads `scan` and nothing outside `roots`."""
        key = idempotency_key and f"{owner}\0{idempotency_key}"
        job = self.store.create(submission, roots, key, owner, scan)
        with suppress(BrokerError):  # the job is on record, so a sweep will announce it
            self._queue.announce(job.id)
        log.info("job %s: accepted", job.id)
        return job

    def get(self, job_id: str) -> Job:
        return self.store.get(job_id)

    def page(
        self,
        owner: str | None,
        statuses: Collection[Status],
        text: str | None,
        limit: int,
        cursor: str | None,
    ) -> JobPage:
        page = self.store.page(statuses, limit, cursor)
        page.jobs = [
            job
            for job in page.jobs
            if owner in (None, job.owner) and (text or "") in f"{job.name} {job.scan} {job.id}"
        ]
        return page

    def preview_file(self, job_id: str) -> Path:
        raise ConflictError(f"Job {self.get(job_id).id} has no preview yet.")

    def history(self, job_id: str) -> list[float]:
        self.get(job_id)
        return []

    def workers(self) -> Fleet:
        waiting = self.store.page(["accepted"], 1, None).total
        return Fleet(workers=[], queue=Backlog(jobs=waiting, parts=waiting))

    def statistics(self) -> Statistics:
        jobs = {status: self.store.page([status], 1, None).total for status in get_args(Status)}
        return Statistics(jobs, 0, self.workers(), {})

    def stored_bytes(self, owner: str) -> int:
        jobs = self.page(owner, ["successful"], None, 1000, None).jobs
        return sum(job.result.bytes for job in jobs if job.result)

    def uses_scan(self, path: Path) -> bool:
        jobs = self.store.page(["accepted", "running"], 1000, None).jobs
        return any(Path(job.scan).is_relative_to(path) for job in jobs)

    def cancel(self, job_id: str) -> Job:
        job = self.store.cancel(job_id)
        if job.status != "dismissed":
            raise ConflictError(f"Job {job.id} has already ended: its status is {job.status}.")
        self.home.discard_job(job.id)
        return job

    def delete(self, job_id: str) -> None:
        self.store.delete(job_id)  # refuses any id that we did not make, so it is safe in a path
        self.home.discard_job(job_id)

    def result_file(self, job_id: str) -> Path:
        job = self.store.get(job_id)
        if job.status != "successful":
            raise ConflictError(f"Job {job.id} has no result: it is {job.status}. {job.message}")
        return self.home.result(job.id, job.attempt)

    def sweep(self) -> None:
        """Rescue jobs whose worker or message was lost. Any number may sweep at once."""
        for job_id in self.store.expire_leases():
            log.error("job %s: failed, having lost its worker at every attempt", job_id)
            self.home.discard_job(job_id)
        for job_id in self.store.take_unannounced(self._queue.length()):
            log.info("job %s: queued again", job_id)
            self._queue.announce(job_id)

    @contextmanager
    def sweeping(self) -> Iterator[None]:
        """Sweep in the background for as long as the block lasts."""
        done = threading.Event()

        def repeat() -> None:
            while not done.wait(self.store.lease_seconds / 10):
                try:
                    self.sweep()
                except BrokerError as error:
                    log.warning("%s", error)
                except Exception:
                    log.exception("A sweep failed")

        thread = threading.Thread(target=repeat, name="sweep", daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
