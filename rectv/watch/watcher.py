"""Submitting each new scan once it has settled."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from rectv.client.client import Job
from rectv.client.connection import ServiceError
from rectv.watch.finding import scans_under
from rectv.watch.journal import Journal
from rectv_core.common.errors import RectvError
from rectv_jobs.awaited.stamps import Stamp, has_writer, stamp_of

log = logging.getLogger(__name__)

_RETRY_SECONDS = 30


@dataclass
class _Sighting:
    stamp: Stamp | None
    due: float  # when to submit it, if it has not changed by then
    refusal: str | None = None


class Watcher:
    """`submit` must carry an idempotency key that follows from the scan: we may be killed after
    the service has a job, and before the journal does."""

    def __init__(
        self,
        folder: Path,
        patterns: Sequence[str],
        settle_seconds: float,
        journal: Journal,
        submit: Callable[[Path], Job],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._folder, self._patterns, self._settle_seconds = folder, patterns, settle_seconds
        self._journal, self._submit, self._clock = journal, submit, clock
        self._sightings: dict[Path, _Sighting] = {}

    @property
    def settling(self) -> int:
        return len(self._sightings) - self.refused

    @property
    def refused(self) -> int:
        return sum(sighting.refusal is not None for sighting in self._sightings.values())

    def new_scans(self) -> list[Path]:
        return list(scans_under(self._folder, self._patterns, self._journal.scans))

    def look(self) -> Iterator[Job]:
        """Submit what has settled since the last look."""
        earlier, self._sightings = self._sightings, {}
        for scan in self.new_scans():
            stamp, sighting = stamp_of(scan), earlier.get(scan)
            if sighting is None or stamp != sighting.stamp:
                sighting = _Sighting(stamp, self._clock() + self._settle_seconds)
            elif self._clock() >= sighting.due and (job := self._offer(scan, sighting)):
                yield job
            if scan not in self._journal.scans:
                self._sightings[scan] = sighting

    def _offer(self, scan: Path, sighting: _Sighting) -> Job | None:
        if has_writer(scan):
            sighting.due = self._clock() + self._settle_seconds
            return None
        try:
            job = self._submit(scan)
        except RectvError as error:
            status = error.status if isinstance(error, ServiceError) else None
            if status == 401:  # only a person can mend that
                raise
            if status == 409 and "Idempotency-Key" in str(error):
                self._note(scan)  # an earlier run gave it a job, with other options
                return None
            if str(error) != sighting.refusal:
                log.warning("%s is not submitted yet, and will be tried again: %s", scan, error)
            sighting.due, sighting.refusal = self._clock() + _RETRY_SECONDS, str(error)
            return None
        self._note(scan, job["id"])
        return job

    def _note(self, scan: Path, job_id: str | None = None) -> None:
        try:
            self._journal.add([scan], job_id)
        except RectvError as error:  # a full disk must not end the night
            log.warning("%s", error)
