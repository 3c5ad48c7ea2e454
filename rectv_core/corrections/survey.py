"""How each detector pixel behaves over the whole scan.

The views surveyed depend on the scan alone, so every part of a job reaches the same findings.
"""

from dataclasses import dataclass

import numpy as np

from rectv_core.arrays import Array, Floats, Indices
from rectv_core.corrections.flat_field import FlatField
from rectv_core.corrections.pixels import along_rows
from rectv_core.corrections.robust import median, running_median
from rectv_core.scans.scan import Scan

SECTORS = 8

_VIEWS = 256
_VIEWS_AT_ONCE = 8
_STUCK = 0.1  # of its neighbours' variation
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Survey:
    profiles: Floats  # (sector, row, column): the mean line integral over each range of angles
    noise: Floats  # (row, column): the scatter of one value about its neighbours in the row
    stuck: Array  # (row, column): the pixel hardly changes, although its neighbours do


def survey(field: FlatField) -> Survey | None:
    """Survey a band of rows, unless the scan is too small to tell the detector from the sample."""
    count, _, columns = field.scan.projections.shape
    if count < 3 * SECTORS or columns < 16:
        return None
    sectors = [_measure(field, views) for views in _sectors(field.scan)]
    profiles, variation, roughness = np.stack(sectors, axis=1)
    variation = median(variation)
    # Noise-free air does not change either, but it reaches the detector's edge.
    padded = np.pad(variation, [(0, 0), (4, 4)])
    around = np.minimum.reduce([padded[:, :-8], padded[:, 8:], running_median(variation, 9)])
    return Survey(
        profiles,
        # A second difference of a difference of white noise has a mean size of √(24/π) σ.
        noise=running_median(roughness.mean(0), 9) / (24 / np.pi) ** 0.5,
        stuck=variation < _STUCK * around,
    )


def _sectors(scan: Scan) -> list[Indices]:
    """Views from all over the scan, grouped by angle."""
    views = np.arange(len(scan.angles))
    if len(views) > _VIEWS:
        # An even stride could meet the same few angles in every turn.
        views = np.unique((np.arange(_VIEWS) * _GOLDEN % 1 * len(views)).astype(int))
    by_angle = views[np.argsort(scan.times[views].round(6) % 2, kind="stable")]
    return [np.sort(sector) for sector in np.array_split(by_angle, SECTORS)]


def _measure(field: FlatField, views: Indices) -> Floats:
    """Each pixel's mean value, its mean change from view to view, and that change's roughness."""
    sums = []
    for batch in np.array_split(views, -(-len(views) // _VIEWS_AT_ONCE)):
        data, _ = field.read(batch)
        if len(gaps := np.flatnonzero(np.isnan(data))):
            data.flat[gaps] = np.nan_to_num(along_rows(data, gaps)[0])
        change = data - np.roll(data, 1, axis=0)
        roughness = np.pad(np.abs(np.diff(change, 2)).sum(0), [(0, 0), (1, 1)], mode="edge")
        sums.append(np.stack([data.sum(0), np.abs(change).sum(0), roughness]))
    return np.sum(sums, axis=0) / len(views)
