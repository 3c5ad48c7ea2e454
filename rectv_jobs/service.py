"""What can be done with jobs: the steps that span the store, the queue and the files."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rectv_core.scans.roots import locate
from rectv_jobs.errors import BrokerError, ConflictError
from rectv_jobs.home import Home
from rectv_jobs.job import Job, Submission
from rectv_jobs.queue import Queue
from rectv_jobs.settings import Settings
from rectv_jobs.store import JobStore

log = logging.getLogger(__name__)


class JobService:
    def __init__(self, settings: Settings) -> None:
        self.home = Home(settings.home)
        self.store = JobStore(settings.broker_url, settings.lease_seconds)
        self._queue = Queue(settings.broker_url)
        self._data_roots = settings.data_root

    def close(self) -> None:
        self._queue.close()
        self.store.close()

    def submit(self, submission: Submission, idempotency_key: str | None = None) -> Job:
        # A repeat gets its first answer even if the scan has since been moved.
        if idempotency_key and (job := self.store.recall(submission, idempotency_key)):
            return job
        roots = list(self._data_roots)
        if Path(submission.scan).is_relative_to(self.home.scans):
            roots.append(self.home.scans)
        locate(submission.scan, roots)
        job = self.store.create(submission, roots, idempotency_key)
        with suppress(BrokerError):  # the job is on record, so a sweep will announce it
            self._queue.announce(job.id)
        log.info("job %s: accepted", job.id)
        return job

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
