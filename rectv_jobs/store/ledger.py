"""Keeping Redis and the disk in agreement.

Redis puts changes in order, and the disk makes them last. So a job's beginning and its end each
take three moves: Redis decides, the record is written, and Redis shows it. Any process may finish
the moves of one that died, and repeating one does no harm.
"""

import logging
import threading

from rectv_jobs.errors import BrokerError, HomeError
from rectv_jobs.home import Home
from rectv_jobs.job import ENDED, LIVE
from rectv_jobs.store.jobs import JobStore
from rectv_jobs.store.records import NewerFormatError, Record, Records
from rectv_jobs.store.script import TIMEOUT_SECONDS, Script

log = logging.getLogger(__name__)

_BATCH = 100
_RETRY_SECONDS = 5
_ABANDONED_SECONDS = 30  # a reservation with no record by then was answered with an error


class Ledger:
    def __init__(self, run: Script, home: Home) -> None:
        self._run, self._store, self._home = run, JobStore(run), home
        self._records = Records(home.records)
        self._restoring = threading.Lock()

    def accept(self, record: Record) -> None:
        """Write a reserved job's record. From then on it exists, whether Redis hears or not."""
        try:
            self._records.accept(record)
        except OSError as error:
            raise HomeError(error) from error

    def admit(self, record: Record) -> None:
        job = record.job
        match self._store.admit(record):
            case "deleted":
                self._remove(job.id)
            case "new":
                level = logging.ERROR if job.status == "failed" else logging.INFO
                log.log(level, "job %s: %s. %s", job.id, job.status, job.message)

    def settle(self, job_id: str) -> None:
        """If the job is over, bring its record and its files up to date and show how it ended."""
        ending = self._store.ending(job_id)
        if isinstance(ending, Record):
            self._end(ending)
        elif ending == "deleted":
            self._remove(job_id)

    def catch_up(self) -> None:
        """Finish what other processes began."""
        for job_id in self._run("take", "unsettled", _BATCH, _RETRY_SECONDS):
            self.settle(job_id)
        abandoned = self._run("older", "reserved", _BATCH, _ABANDONED_SECONDS)
        for job_id in self._run("older", "reserved", _BATCH, 0):
            if record := self._records.read(job_id):
                self.admit(record)
            elif job_id in abandoned:
                self._run("abandon", job_id)

    def restore(self) -> None:
        """Make a Redis that is new, emptied or restarted agree with the records."""
        if not self._restoring.acquire(timeout=TIMEOUT_SECONDS):
            raise BrokerError("its jobs are being read back from the home")
        try:
            if ticket := self._run("begin_restoring"):
                self._reconcile()
                self._run("restored", ticket)
        finally:
            self._restoring.release()

    def _reconcile(self) -> None:
        live, ended = (set(self._run("ids", *statuses).split()) for statuses in (LIVE, ENDED))
        stored, restored = self._records.listing(), 0
        for job_id in (live | ended) - stored.keys():
            self._run("forget", job_id)
        for job_id, has_ended in stored.items():
            if job_id in ended or (job_id in live and not has_ended):
                continue
            try:
                record = self._records.read(job_id)
            except (NewerFormatError, OSError) as error:
                log.error("job %s: not restored: %s", job_id, error)
                continue
            if record is not None:
                if record.job.ended:  # whoever ended it may have died before clearing its parts
                    self._tidy(record)
                restored += self._store.admit(record) == "new"
        if restored:
            log.warning("Redis lacked %d jobs, which were restored from their records", restored)

    def _end(self, record: Record) -> None:
        job_id, written = record.job.id, True
        try:
            record = self._records.end(record)
        except OSError as error:  # a full disk must not hide the failure that it caused
            log.error("job %s: its record will be written later: %s", job_id, error)
            written = False
        self._tidy(record)
        self.admit(record)
        if written:
            self._run("settled", job_id, 0)

    def _tidy(self, record: Record) -> None:
        self._home.job(record.job.id).tidy(keep_result=record.job.status == "successful")

    def _remove(self, job_id: str) -> None:
        self._records.remove(job_id)
        self._home.job(job_id).discard()
        self._run("settled", job_id, 1)
