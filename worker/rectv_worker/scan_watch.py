"""Opening a job's scan for a step, and making sure that it is the scan that was planned for."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Indices
from rectv_core.common.errors import ScanError
from rectv_core.scans.opening import open_scan
from rectv_core.scans.roots import locate
from rectv_core.scans.scan import Scan
from rectv_jobs.awaited.stamps import Stamp, stamp_of
from rectv_worker.attempt import Attempt

_SAMPLE_IMAGES = 8
_SAMPLE_ROWS = 3


@dataclass(frozen=True)
class Identity:
    """Only the content decides: a beamline often adds metadata to a scan that is complete."""

    content: str
    stamp: Stamp | None

    def require(self, scan: Scan) -> None:
        if content_of(scan) != self.content:
            raise ScanError(
                "The scan changed while it was being reconstructed. Submit it again once it is "
                "complete, or set wait_for_scan."
            )


@contextmanager
def opened(attempt: Attempt) -> Iterator[Scan]:
    """The job's scan. Every read of it is a chance to stop."""
    record = attempt.claim.record
    with open_scan(record.scan, attempt.parameters, record.roots) as scan:
        yield scan.interruptible(attempt.lease.check)


def current_stamp(attempt: Attempt) -> Stamp | None:
    with suppress(ScanError):
        return stamp_of(locate(attempt.claim.record.scan, attempt.claim.record.roots))
    return None


def content_of(scan: Scan) -> str:
    """A digest of the scan's shapes, its angles, and a few rows of a few of its images."""
    digest = hashlib.sha256(scan.angles.tobytes())
    for stack in (scan.projections, *(each.images for each in (*scan.flats, *scan.darks))):
        images, rows, _ = stack.shape
        digest.update(repr(stack.shape).encode())
        for row in _spread(rows, _SAMPLE_ROWS).tolist():
            digest.update(
                stack.read(_spread(images, _SAMPLE_IMAGES), slice(row, row + 1)).tobytes()
            )
    return digest.hexdigest()


def _spread(total: int, most: int) -> Indices:
    return np.unique(np.linspace(0, total - 1, most).astype(int))
