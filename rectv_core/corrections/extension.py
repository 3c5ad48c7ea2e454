"""Bringing every view to zero at the rim of the modelled slice.

A sinogram that is not zero there reconstructs with a bright rim and a cupped middle. Where an edge
sees air its level is an error of the flats, which we subtract. Where the sample sticks out, we
continue the view: with what its opposite saw, and beyond that as a cylinder's shadow.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse
from scipy.ndimage import shift, uniform_filter1d

from rectv_core.common.arrays import Array, Floats
from rectv_core.common.resources import thread_count
from rectv_core.method.projection.spectra import Geometry
from rectv_core.scans.angles.acquisition import Acquisition

Air = tuple[bool, bool]  # whether the left and the right edge see past the sample in every view

EDGE_COLUMNS = 3  # that give the level at an edge
FAINT = 0.02  # of the sinogram's peak: too little to be worth modelling

_OFFSET = 1 / 16  # of the width; with the axis nearer the middle, what is borrowed hardly blurs
_ROWS_A_THREAD = 5  # whose copies of one row then take no more memory than the output
_SUDDEN = 6  # times the usual disagreement of the edges, which makes four standard deviations
_AIR_VIEWS = 65  # averaged for the level in air, so that its noise is not added to a whole view


def extend(sinograms: Floats, times: Floats, geometry: Geometry, air: Air) -> Floats:
    """Sinograms (row, view, column), moved from the detector's columns to `geometry.columns`."""
    width, wanted, rim = sinograms.shape[2], geometry.columns, geometry.grid.width / 2
    left, right = max(0, -wanted.start), max(0, wanted.stop - width)
    out = np.empty((*sinograms.shape[:2], len(wanted)), np.float32)
    opposites = None if all(air) else _opposites(Acquisition(geometry.angles, times, width))

    def extend_row(row: int) -> None:
        sinogram = sinograms[row]
        padded = np.pad(sinogram - _background(sinogram, geometry, air), ((0, 0), (left, right)))
        for inward, edge, axis, is_air in (
            (padded, left, left + geometry.center, air[0]),
            (padded[:, ::-1], right, right + width - 1 - geometry.center, air[1]),
        ):
            if not is_air:
                known = _borrow_from_opposite(inward, opposites, range(edge, edge + width), axis)
                _taper(inward, known, axis, rim)
        out[row] = padded[:, left + wanted.start : left + wanted.stop]

    threads = min(thread_count(), 1 + len(out) // _ROWS_A_THREAD)
    with ThreadPoolExecutor(threads, "rectv-extend") as pool:
        list(pool.map(extend_row, range(len(out))))
    return out


def blind_side(width: int, times: Floats, geometry: Geometry, air: Air) -> Array:
    """Marks the `geometry.columns` past the edge near an offset axis, if opposite views saw them.

    The taper beyond what those saw is marked too, or it would meet a refilled view with a step.
    """
    columns, offset = np.array(geometry.columns), geometry.center - (width - 1) / 2
    beyond, is_air = (columns < 0, air[0]) if offset < 0 else (columns >= width, air[1])
    if is_air or abs(offset) < _OFFSET * width:
        return np.zeros_like(beyond)
    return beyond & Acquisition(geometry.angles, times, width).sees_both_sides


def edge_level(inward: Floats) -> Floats:
    """The value (line, 1) about which each line begins."""
    return np.median(inward[:, :EDGE_COLUMNS], axis=1, keepdims=True)


def air_level(inward: Floats) -> Floats:
    """The same, but of the outermost column alone if the sample starts right after it."""
    mean = inward.mean(0)
    return inward[:, :1] if mean[1] - mean[0] > FAINT * mean.max() else edge_level(inward)


def _background(sinogram: Floats, geometry: Geometry, air: Air) -> Floats | float:
    """What each view reads in air: a line between its two edges, or the level at one."""
    width = sinogram.shape[1]
    sides = (sinogram, geometry.center + 0.5), (sinogram[:, ::-1], width - 0.5 - geometry.center)
    read = [
        air_level(inward)
        for (inward, distance), is_air in zip(sides, air, strict=True)
        if is_air or distance >= geometry.grid.width / 2  # past the rim, it is air by definition
    ]
    if not read:
        return 0
    levels = np.array([uniform_filter1d(each, _AIR_VIEWS, axis=0) for each in read])
    if len(read) == 2:
        # A refill or a dip of the beam is too sudden for that, but both edges show it.
        left, right = read - levels
        shared = np.abs(left + right) > _SUDDEN * np.median(np.abs(left - right))
        levels += (
            np.where(shared & (np.abs(left - right) < np.abs(left + right) / 2), left + right, 0)
            / 2
        )
    return levels[0] + (levels[-1] - levels[0]) * np.linspace(0, 1, width, dtype=np.float32)


def _borrow_from_opposite(
    inward: Floats, opposites: sparse.csr_array | None, measured: range, axis: float
) -> int:
    """Fill in, before the `measured` columns, what their far side saw from the opposite direction.

    That is possible when the axis is off the middle. Returns the first column that is now known.
    """
    first = max(0, math.ceil(2 * axis - measured[-1]))
    if measured.start - first < EDGE_COLUMNS or opposites is None:
        return measured.start
    far_side = inward[:, max(measured.start, int(2 * axis) - measured.start - 8) : measured.stop]
    mirrored = shift(far_side[:, ::-1], (0, 2 * axis - measured[-1] - first), mode="nearest")
    inward[:, first : measured.start] = opposites @ mirrored[:, : measured.start - first]
    return first


def _taper(inward: Floats, known: int, axis: float, rim: float) -> None:
    """Continue views outward from column `known` as the shadow of a cylinder of radius `rim`."""
    anchor = axis - known - (EDGE_COLUMNS - 1) / 2
    if abs(anchor) < rim:
        squared = np.maximum(rim**2 - (axis - np.arange(known)) ** 2, 0) / (rim**2 - anchor**2)
        inward[:, :known] = edge_level(inward[:, known:]) * np.sqrt(squared)


def _opposites(taken: Acquisition) -> sparse.csr_array | None:
    """The matrix that takes the views to their opposites, if those were seen."""
    if not taken.sees_both_sides:
        return None
    views = np.arange(len(taken.times))
    # One before and one after, so that steady motion cancels; at the ends, the one there is.
    before, after = taken.opposites(-1), taken.opposites(1)
    after = after.unless(~after.found, before)
    after = after.unless(~after.found, taken.twins(views, taken.poses, mirrored=True))
    before = before.unless(~before.found, after)
    weights = np.hstack([before.weights, after.weights]).ravel() / 2
    places = views.repeat(4), np.hstack([before.views, after.views]).ravel()
    return sparse.csr_array((weights, places), shape=(len(views), len(views)))
