"""Which rows the beam reaches. It is often lower than the detector."""

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.corrections.flat_field import BAND_PIXELS
from rectv_core.scans.scan import Scan, Stack

_WELL_LIT = 0.1  # of the brightest row


def lit_rows(scan: Scan, rows: range) -> range:
    """`rows` without the dim ones at either end, which would mislead whatever is estimated."""
    if not scan.flats or len(rows) < 2:
        return rows
    light = _levels(scan.flats[0].images, rows)
    if scan.darks:
        light -= _levels(scan.darks[0].images, rows)
    lit = np.flatnonzero(light > _WELL_LIT * light.max())
    return rows[lit[0] : lit[-1] + 1] if len(lit) else rows


def _levels(stack: Stack, rows: range) -> Floats:
    """The level of each row's brighter pixels, in one image from the middle of the stack."""
    image, step = np.array([stack.shape[0] // 2]), max(1, BAND_PIXELS // stack.shape[2])
    bands = (slice(top, min(top + step, rows.stop)) for top in rows[::step])
    pixels = (np.nan_to_num(stack.read(image, band)[0], posinf=0, neginf=0) for band in bands)
    return np.concatenate([np.quantile(each.astype(float), 0.9, axis=1) for each in pixels])
