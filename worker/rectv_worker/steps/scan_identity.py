"""Opening a job's scan for a step, and making sure that it is the scan that was planned for."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from rectv_core.common.errors import ScanError, blaming_reference
from rectv_core.common.provenance import Provenance
from rectv_core.scans.opening import open_scan
from rectv_core.scans.provenance.fingerprint import fingerprint
from rectv_core.scans.roots import Roots, locate
from rectv_core.scans.scan import Scan
from rectv_jobs.awaited.stat_summary import StatSummary, stat_summary
from rectv_worker.attempt import Attempt

# The `stat_summary` of a job's scan and of its reference, or None where there is none to be found.
Stamps = tuple[StatSummary | None, StatSummary | None]


@dataclass(frozen=True)
class ScanIdentity:
    """What a scan was when its job was planned. The field names are stored, in scan.json.

    Only a change of `content` fails the job, since a beamline often adds metadata to a scan that is
    complete. A change of `stamp` alone earns a warning.
    """

    content: str  # the scan's fingerprint
    stamp: StatSummary | None  # its files' count, size and modification time
    reference: "ScanIdentity | None" = None  # the same of the job's reference

    @classmethod
    def of(cls, scan: Scan, stamps: Stamps) -> "ScanIdentity":
        """`stamps` are the `current_stamps` from before the scan was opened."""
        reference = cls(fingerprint(scan.reference), stamps[1]) if scan.reference else None
        return cls(fingerprint(scan), stamps[0], reference)

    @property
    def contents(self) -> tuple[str, str | None]:
        return self.content, self.reference.content if self.reference else None

    def require(self, scan: Scan) -> None:
        """Raise unless the contents of the scan and of its reference are what they were."""
        if fingerprint(scan) != self.content:
            raise ScanError(
                "The scan changed while it was being reconstructed. Submit it again once it is "
                "complete, or set wait_for_scan."
            )
        if self.reference and scan.reference:
            with blaming_reference():
                if fingerprint(scan.reference) != self.reference.content:
                    raise ScanError("it changed while the job ran. Submit the job again.")


@contextmanager
def open_job_scan(attempt: Attempt) -> Iterator[Scan]:
    """Open the job's scan. Every read of it counts as progress, and is a chance to stop."""
    record = attempt.claim.record
    provenance = Provenance(
        scan=record.job.scan,
        job_id=record.job.id,
        job_name=record.job.name,
        metadata=record.job.metadata,
    )
    reference = (record.reference, record.reference_roots) if record.reference else None
    with open_scan(record.scan, attempt.parameters, record.roots, provenance, reference) as scan:
        advance = attempt.lease.advance
        before = scan.reference and scan.reference.interruptible(advance)
        yield replace(scan, reference=before).interruptible(advance)


def current_stamps(attempt: Attempt) -> Stamps:
    record = attempt.claim.record
    return _stamp(record.scan, record.roots), _stamp(record.reference, record.reference_roots)


def _stamp(path: Path | None, roots: Roots) -> StatSummary | None:
    with suppress(ScanError):
        return stat_summary(locate(path, roots)) if path else None
    return None
