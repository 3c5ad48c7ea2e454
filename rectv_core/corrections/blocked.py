"""Rays that the posts of a load frame block, in views that are otherwise of use."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.corrections.pixels import along_rows
from rectv_core.scans.scan import Scan


def blocked_rays(scan: Scan, views: Indices, data: Floats) -> Array:
    """Marks them in line integrals (view, row, column), with the soft edges of each shadow."""
    if scan.blocked_above is None:
        return np.zeros(data.shape, bool)
    level = scan.blocked_above[views, None, None]
    blocked = (data > level) | (np.isnan(data) & np.isfinite(level))
    return maximum_filter1d(blocked, 5 + 2 * (data.shape[2] // 400), axis=2)


def bridge(data: Floats, blocked: Array, typical: Floats) -> None:
    """Fill each shadow with the pixels' `typical` values, raised to meet the view at its ends."""
    where = np.flatnonzero(blocked)
    excess = np.nan_to_num(along_rows(data - typical, where)[0])
    data.flat[where] = excess + typical.flat[where % typical.size]
