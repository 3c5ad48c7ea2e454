"""Coarse back-projections of single cycles, in which a faint change stands out from the noise.

A small change is lost in the noise of any one view, but adds up at its place when all are
back-projected. The views are first filtered with a Laplacian of Gaussian (LoG), which is close to
the matched filter for a blob of its scale, and is blind to the beam's flicker.

Each half of a cycle's views gives an image. Their mean is its *snapshot*. Half their difference is
its *null*: the sample cancels in it, and as much noise and aliasing remain as the snapshot has.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from rectv_core.common.arrays import Floats, Indices
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.scan import Scan
from rectv_core.survey.pairs import read_band
from rectv_core.survey.repeats import Repeat

# Binned columns from the axis to the further edge, at most. More show smaller changes on a wide
# detector, at a cost that grows with the square.
_MAX_RADIUS = 128
# Binned columns between the pixels of each scale's images. Its LoG is `_SIGMA` pixels wide.
_PITCHES, _SIGMA = (2, 4, 8), 1.5
# About the radians at each end of a half-turn that are faded out. More waste views, and fewer leave
# streaks that differ between the cycles of an interlaced scan.
_TAPER = 0.35


@dataclass(frozen=True)
class Snapshots:
    """One slice at one scale, in each of several cycles."""

    images: Floats  # (cycle, y, x), centred on the axis
    nulls: Floats  # of the same shape
    pixel: float  # its width in unbinned columns


def take_snapshots(
    scan: Scan,
    parameters: CorrectionParameters,
    center: float,
    repeats: list[Repeat],
    bands: list[range],
) -> list[list[Snapshots]]:
    """Return the snapshots of `repeats` at each scale, for each slice that `read_band` gives."""
    width = scan.projections.shape[2]
    radius = max(center, width - 1 - center)
    binning = min(int(np.ceil(radius / _MAX_RADIUS)), width)
    views = np.unique(np.hstack([each.halves for each in repeats]))

    def read(band: range) -> Floats:
        lines = read_band(scan, parameters, views, band, center)[..., : width - width % binning]
        return lines.reshape(*lines.shape[:2], -1, binning).mean(-1)

    lines = np.concatenate([read(band) for band in bands], axis=1)
    axis = (center - (binning - 1) / 2) / binning

    def image_of(half: Indices, facing: float, pitch: int) -> Floats:
        angles = scan.angles[half]
        weights = _angular_weights(angles) * _taper(angles - facing)
        own = lines[np.searchsorted(views, half)]
        own -= np.average(own, 0, weights)  # stripes, which a drifting beam would change
        # The filter's truncated tails would let a trace of the flicker through.
        own -= own.mean(-1, keepdims=True)
        filtered = ndimage.gaussian_filter1d(own, _SIGMA * pitch, order=2)
        reach = int(radius / binning / pitch) + 1
        return _back_project(filtered, angles, weights, axis, pitch * np.arange(-reach, reach + 1))

    scales = []
    for pitch in _PITCHES:
        first, second = (
            np.stack([image_of(each.halves[i], each.facing, pitch) for each in repeats], 1)
            for i in (0, 1)
        )
        pairs = zip(first, second, strict=True)
        scales.append([Snapshots((a + b) / 2, (a - b) / 2, pitch * binning) for a, b in pairs])
    return [list(each) for each in zip(*scales, strict=True)]


def _angular_weights(angles: Floats) -> Floats:
    """Return each view's share of all directions. One beside a missing wedge gets little of it."""
    order = np.argsort(folded := angles % np.pi)
    gaps = np.diff(folded[order], append=folded[order[0]] + np.pi).clip(0, 3 * np.pi / len(angles))
    return (gaps + np.roll(gaps, 1))[np.argsort(order)] / (2 * gaps.sum())


def _taper(angles: Floats) -> Floats:
    """Return a window that falls to 0 at ±90°, so that it hardly matters where a cycle begins."""
    return np.sin(np.pi / 2 * np.minimum(np.abs(np.cos(angles)) / _TAPER, 1)) ** 2


def _back_project(
    lines: Floats, angles: Floats, weights: Floats, axis: float, across: Indices
) -> Floats:
    """Return images (row, y, x) of `lines` (view, row, column), at the offsets `across`."""
    views, rows, columns = lines.shape
    x, y = (np.outer(across, each).astype(np.float32) for each in (np.cos(angles), np.sin(angles)))
    # Rays that miss the detector read a column of zeros.
    places = (x - y[:, None] + np.float32(axis + 1)).clip(0, columns + 1).reshape(-1, views)
    padded = np.pad(lines * weights[:, None, None].astype(np.float32), ((0, 0), (0, 0), (1, 2)))
    values = padded.swapaxes(1, 2).reshape(-1, rows)
    left = np.floor(places)
    cells = (left.astype(np.int32) + np.arange(views, dtype=np.int32) * (columns + 3)).ravel()
    starts = np.arange(len(places) + 1, dtype=np.int32) * views
    share, shape = (places - left).ravel(), (len(places), len(values) - 1)
    images = sparse.csr_array((1 - share, cells, starts), shape) @ values[:-1]
    images += sparse.csr_array((share, cells, starts), shape) @ values[1:]
    return images.T.reshape(rows, len(across), len(across))
