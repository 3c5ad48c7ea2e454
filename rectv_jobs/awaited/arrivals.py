"""Watching for the scans that jobs wait for. A job takes no worker until its scan lies still."""

from contextlib import suppress
from dataclasses import dataclass

from rectv_core.common.errors import ScanError
from rectv_core.scans.roots import MissingFileError, locate
from rectv_jobs.awaited.stamps import Stamp, has_writer, stamp_of
from rectv_jobs.errors import UnknownJobError
from rectv_jobs.store.jobs import JobStore
from rectv_jobs.store.records import Record
from rectv_jobs.store.script import Script


@dataclass
class _Watch:
    record: Record
    stamp: Stamp | None = None
    looked: float | None = None
    still_since: float = 0


class Arrivals:
    def __init__(self, run: Script, settle_seconds: float) -> None:
        self._run, self._store, self._settle_seconds = run, JobStore(run), settle_seconds
        self._watches: dict[str, _Watch] = {}

    def look(self) -> None:
        earlier, watches = self._watches, {}
        for job_id in self._run("awaited"):
            with suppress(UnknownJobError):
                watch = earlier.get(job_id) or _Watch(self._store.record(job_id))
                if self._still_waits(watch, self._store.time()):
                    watches[job_id] = watch
        self._watches = watches

    def _still_waits(self, watch: _Watch, now: float) -> bool:
        record = watch.record
        overdue = now > record.scan_deadline
        try:
            scan = locate(record.scan, record.roots)
        except MissingFileError:
            watch.stamp = None
            return not overdue or self._give_up(record, "did not appear within")
        except ScanError:  # a worker will say what is wrong with it
            return self._release(record)
        stamp, before = stamp_of(scan), watch.stamp
        # A change since a look before the deadline may have been the last, and in time.
        late = watch.looked is not None and watch.looked > record.scan_deadline
        watch.stamp, watch.looked = stamp, now
        if stamp is None or stamp != before:
            watch.still_since = now
            return not late or self._give_up(record, "was still being written after")
        if now - watch.still_since < self._settle_seconds:
            return True
        if has_writer(scan):
            watch.still_since = now
            return not overdue or self._give_up(record, "was still open for writing after")
        return self._release(record)

    def _release(self, record: Record) -> bool:
        self._run("scan_arrived", record.job.id)
        return False

    def _give_up(self, record: Record, fault: str) -> bool:
        message = (
            f"The scan {record.job.scan} {fault} {record.wait_for_scan:g} s. "
            "Check its path, or raise wait_for_scan."
        )
        self._run("scan_overdue", record.job.id, message)
        return False
