"""Opening a job's scan for a step, and making sure that it is the scan that was planned for."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from rectv_core.common.errors import ScanError
from rectv_core.common.provenance import Provenance
from rectv_core.scans.opening import open_scan
from rectv_core.scans.provenance.fingerprint import fingerprint
from rectv_core.scans.roots import locate
from rectv_core.scans.scan import Scan
from rectv_jobs.awaited.stamps import Stamp, stamp_of
from rectv_worker.attempt import Attempt


@dataclass(frozen=True)
class Identity:
    """Only the content decides: a beamline often adds metadata to a scan that is complete."""

    content: str
    stamp: Stamp | None

    def require(self, scan: Scan) -> None:
        if fingerprint(scan) != self.content:
            raise ScanError(
                "The scan changed while it was being reconstructed. Submit it again once it is "
                "complete, or set wait_for_scan."
            )


@contextmanager
def opened(attempt: Attempt) -> Iterator[Scan]:
    """The job's scan. Every read of it is a chance to stop."""
    record = attempt.claim.record
    known = Provenance(
        scan=record.job.scan,
        job_id=record.job.id,
        job_name=record.job.name,
        metadata=record.job.metadata,
    )
    with open_scan(record.scan, attempt.parameters, record.roots, known) as scan:
        yield scan.interruptible(attempt.lease.advance)


def current_stamp(attempt: Attempt) -> Stamp | None:
    with suppress(ScanError):
        return stamp_of(locate(attempt.claim.record.scan, attempt.claim.record.roots))
    return None
