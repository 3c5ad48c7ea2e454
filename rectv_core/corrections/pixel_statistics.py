"""How each detector pixel behaves over the whole scan.

The views sampled depend on the scan alone, so every part of a job reaches the same findings.
"""

from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Array, Floats, Indices, golden_fractions
from rectv_core.corrections.blocked import blocked_rays
from rectv_core.corrections.flat_field import FlatField
from rectv_core.corrections.memo import remembered
from rectv_core.corrections.pixels import along_rows
from rectv_core.corrections.robust import median, running_median
from rectv_core.scans.scan import Scan

SECTORS = 8

_VIEWS = 256
_VIEWS_AT_ONCE = 8
_STUCK = 0.1  # of its neighbours' variation


@dataclass(frozen=True)
class PixelStatistics:
    profiles: Floats  # (sector, row, column): the mean line integral over each range of angles
    opposed: bool  # the later half of the sectors hold the opposites of the earlier half's views
    noise: Floats  # (row, column): the scatter of one value about its neighbours in the row
    stuck: Array  # (row, column): the pixel hardly changes, although its neighbours do


def pixel_statistics(scan: Scan, rows: slice) -> PixelStatistics | None:
    """Of a band of rows, unless the scan is too small to tell the detector from the sample."""
    count, _, columns = scan.projections.shape
    if count < 3 * SECTORS or columns < 16:
        return None
    if "sectors" not in scan.memo:
        scan.memo["sectors"] = _opposed_sectors(scan)
    opposed = scan.memo["sectors"]
    sectors = opposed or _split_by_angle(scan, np.arange(count), _VIEWS, SECTORS)

    def learn(rows: slice) -> Floats:
        field = FlatField(scan, rows)
        profiles, variation, roughness = np.stack([_measure(field, s) for s in sectors], axis=1)
        # A second difference of a difference of white noise has a mean size of √(24/π) σ.
        noise = running_median(roughness.mean(0), 9) / (24 / np.pi) ** 0.5
        return np.stack([*profiles, median(variation), noise])

    layers = remembered(scan, "statistics", rows, learn)
    variation, noise = layers[SECTORS:]
    # Noise-free air does not change either, but it reaches the detector's edge.
    padded = np.pad(variation, [(0, 0), (4, 4)])
    around = np.minimum.reduce([padded[:, :-8], padded[:, 8:], running_median(variation, 9)])
    return PixelStatistics(layers[:SECTORS], bool(opposed), noise, variation < _STUCK * around)


def _opposed_sectors(scan: Scan) -> list[Indices] | None:
    """Sectors of a half-turn and then their opposites, if the scan makes a whole turn."""
    taken = scan.acquisition
    twins = taken.opposites()
    opposite = np.where(twins.weights[:, 0] >= 0.5, *twins.views.T)
    views = np.flatnonzero((_bearings(scan) < 1) & twins.found)
    if len(views) < 2 * SECTORS or taken.coverage(views) < 0.9:
        return None
    sectors = _split_by_angle(scan, views, _VIEWS // 2, SECTORS // 2)
    return [*sectors, *(np.unique(opposite[sector]) for sector in sectors)]


def _bearings(scan: Scan) -> Floats:
    """Each view's angle from the first, the way that the stage set out: 0 to 2 half-turns."""
    turned = (scan.angles - scan.angles[0]) / np.pi
    return (np.copysign(1, np.median(turned[:50])) * turned).round(6) % 2


def _split_by_angle(scan: Scan, views: Indices, most: int, sectors: int) -> list[Indices]:
    """At most `most` of `views`, from all angles and all over the scan."""
    by_angle = views[np.argsort(_bearings(scan)[views], kind="stable")]
    if len(views) > most:
        # An even stride could take every view from the same turn.
        places = np.arange(most) + golden_fractions(most)
        by_angle = by_angle[(places * len(views) / most).astype(int)]
    return [np.unique(sector) for sector in np.array_split(by_angle, sectors)]


def _measure(field: FlatField, views: Indices) -> Floats:
    """Each pixel's mean value, its mean change from view to view, and that change's roughness."""
    sums = []
    for batch in np.array_split(views, -(-len(views) // _VIEWS_AT_ONCE)):
        data, _ = field.read(batch)
        data[blocked_rays(field.scan, batch, data)] = np.nan
        if len(gaps := np.flatnonzero(np.isnan(data))):
            data.flat[gaps] = np.nan_to_num(along_rows(data, gaps)[0])
        change = data - np.roll(data, 1, axis=0)
        roughness = np.pad(np.abs(np.diff(change, 2)).sum(0), [(0, 0), (1, 1)], mode="edge")
        sums.append(np.stack([data.sum(0), np.abs(change).sum(0), roughness]))
    return np.sum(sums, axis=0) / len(views)
