"""A digest by which a scan is known again, though it was moved, recompressed or annotated."""

import hashlib

import numpy as np

from rectv_core.common.arrays import Indices
from rectv_core.scans.scan import Scan

_SAMPLE_IMAGES = 8
_SAMPLE_ROWS = 3


def fingerprint(scan: Scan) -> str:
    """SHA-256 of the scan's shapes, its angles, and a few rows of a few of its images."""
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
