"""Rays that the posts of a load frame block, in views that are otherwise of use."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.corrections.flat_field import FlatField
from rectv_core.corrections.pixels import along_rows
from rectv_core.scans.scan import Scan


def blocked_rays(scan: Scan, views: Indices, data: Floats) -> Array:
    """Marks them in line integrals (view, row, column), with the soft edges of each shadow."""
    if scan.blocked_above is None:
        return np.zeros(data.shape, bool)
    level = scan.blocked_above[views, None, None]
    blocked = data > level
    shadows = maximum_filter1d(blocked, 5 + 2 * (scan.post_fringe + data.shape[2] // 400), axis=2)
    # A row that is dark from end to end has been read as a gap.
    return shadows | (np.isnan(data).all(axis=2, keepdims=True) & np.isfinite(level))


def shadows_of_posts(scan: Scan, views: Indices, binning: int, columns: range) -> Array | None:
    """Marks (view, binned column) what is blocked in the middle row, if anything is."""
    if scan.blocked_above is None:
        return None
    if not len(touched := np.flatnonzero(np.isfinite(scan.blocked_above[views]))):
        return None
    _, height, width = scan.projections.shape
    data, _ = FlatField(scan, slice(height // 2, height // 2 + 1)).read(views[touched])
    rays = blocked_rays(scan, views[touched], data)[:, 0, : width - width % binning]
    binned = rays.reshape(len(touched), -1, binning).any(axis=2)
    shadows = np.zeros((len(views), len(columns)), bool)
    shadows[touched] = binned.take(columns, axis=1, mode="clip")
    return shadows


def bridge(data: Floats, blocked: Array, typical: Floats) -> None:
    """Fill each shadow with the pixels' `typical` values, raised to meet the view at its ends."""
    excess = data - typical
    # What runs off the detector comes down to the typical value there, as air must.
    inner = blocked.copy()
    for edge in 0, -1:
        excess[..., edge][blocked[..., edge]], inner[..., edge] = 0, False
    where = np.flatnonzero(inner)
    excess.flat[where] = np.nan_to_num(along_rows(excess, where)[0])
    data[blocked] = (excess + typical)[blocked]
