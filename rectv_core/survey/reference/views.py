"""A few slices of a scan, and what those of a reference predict of the scan's at some pose."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.corrections.reference import slice_weights
from rectv_core.corrections.sinograms import read_sinograms
from rectv_core.parameters import Parameters
from rectv_core.scans.scan import Scan
from rectv_core.survey.sampling import clear_of_posts

TURN = 2 * np.pi
# Columns, as standard deviations, between which detail is compared. Finer is mostly noise, and
# coarser has the errors of the flats.
_FINEST, _COARSEST = 1, 6
_WIDE_GAP = 3.5  # usual steps between views, across which nothing is interpolated
_EDGE = 3  # columns at each edge that are not compared, so that a fit has room to move


class Pose(NamedTuple):
    """A `ReferencePose` as it is fitted. The turn is in radians, and lengths are unbinned."""

    turn: float
    row: float
    y: float
    x: float
    center: float


@dataclass(frozen=True)
class Views:
    """Some slices of a scan at some of its angles."""

    sinograms: Floats  # (slice, view, column)
    angles: Floats  # ascending, within one turn from 0
    band: range  # the unbinned rows that were read
    pitch: int  # unbinned columns in each of these

    @classmethod
    def read(cls, scan: Scan, parameters: Parameters, views: Indices, band: range) -> "Views":
        sinograms, _ = read_sinograms(scan, parameters, views, band, parameters.center)
        order = np.argsort(angles := scan.angles[views] % TURN)
        return cls(sinograms[:, order], angles[order], band, parameters.binning)

    @property
    def binning(self) -> int:
        """Unbinned rows in a slice."""
        return len(self.band) // len(self.sinograms)

    @property
    def heights(self) -> Floats:
        """The unbinned row at the middle of each slice."""
        return np.array(self.band[:: self.binning]) + (self.binning - 1) / 2

    @property
    def columns(self) -> Floats:
        """The unbinned column at the middle of each of these."""
        return self.pitch * np.arange(self.sinograms.shape[2]) + (self.pitch - 1) / 2

    def coarser(self, factor: int) -> "Views":
        """The same with `factor` columns averaged into each."""
        slices, views, columns = self.sinograms.shape
        whole = self.sinograms[..., : columns - columns % factor]
        averaged = whole.reshape(slices, views, -1, factor).mean(axis=3)
        return replace(self, sinograms=averaged, pitch=self.pitch * factor)

    def some_views(self, views: slice) -> "Views":
        return replace(self, sinograms=self.sinograms[:, views], angles=self.angles[views])

    def some_slices(self, first: int, count: int) -> "Views":
        band = self.band[first * self.binning : (first + count) * self.binning]
        return replace(self, sinograms=self.sinograms[first : first + count], band=band)

    def index_of(self, angles: Floats) -> Floats:
        """The fractional number of the view at each angle."""
        closed = np.r_[self.angles, self.angles[0] + TURN]
        return np.interp((angles - closed[0]) % TURN + closed[0], closed, np.arange(len(closed)))

    def has(self, angles: Floats) -> Array:
        """Whether there are views on both sides of each angle, with no wide gap near."""
        return ~self._near_gap[self.index_of(angles).astype(int) % len(self.angles)]

    @cached_property
    def _near_gap(self) -> Array:
        gaps = np.diff(self.angles, append=self.angles[0] + TURN)
        return ndimage.maximum_filter1d(gaps > _WIDE_GAP * np.percentile(gaps, 80), 3, mode="wrap")


def spread_views(scan: Scan, views: Indices, most: int) -> Indices:
    """Of `views`, the first in each of `most` sectors of a turn that shows no load frame's post."""
    views = views[clear_of_posts(scan, views)]
    sectors = np.rint(scan.angles[views] * most / TURN).astype(int) % most
    return np.sort(views[np.unique(sectors, return_index=True)[1]])


def detail(sinograms: Floats) -> Floats:
    """The sinograms with a band-pass filter along the detector."""
    fine = ndimage.gaussian_filter1d(sinograms, _FINEST, mode="nearest")
    return fine - ndimage.gaussian_filter1d(sinograms, _COARSEST, mode="nearest")


class Comparison:
    """The rays of a scan that its reference has too, near some pose. `center` is the scan's."""

    def __init__(self, scan: Views, center: float, reference: Views, near: Pose) -> None:
        self._scan, self._reference, self._offsets = scan, reference, scan.columns - center
        # A ray that no view of the reference has may be in the opposite one, mirrored.
        direct, opposite = (self._is_seen(near, np.array(side)) for side in (1, -1))
        self._side = np.where(direct, 1, -1)
        self.shared = direct | opposite  # (view, column)
        self.measured = scan.sinograms * self.shared
        mask = self.shared.astype(np.float32)
        self._gains = {
            sigma: mask / (ndimage.gaussian_filter1d(mask, sigma, mode="constant") + 1e-9)
            for sigma in (_FINEST, _COARSEST)
        }

    def predicted(self, pose: Pose) -> Floats:
        """What the reference gives for `measured`, but for the scale.

        Views and columns are blended by a cubic B-spline, which smooths a little. It does so alike
        at any fraction of a step, so the reference's noise does not draw a fit towards half steps.
        """
        reference = self._reference
        weights = slice_weights(self._scan.heights - pose.row, reference.band, reference.binning)
        views = (reference.index_of(self._scan.angles - pose.turn + by) for by in (0, np.pi))
        view = np.where(self._side > 0, *(each[:, None] for each in views))
        places = np.stack([view, self._columns(pose, self._side)])
        slices = np.tensordot(weights, reference.sinograms, 1)
        rays = [
            ndimage.map_coordinates(s, places, mode="grid-wrap", prefilter=False) for s in slices
        ]
        return np.stack(rays) * self.shared

    def detail(self, sinograms: Floats) -> Floats:
        """The `detail` of shared rays. Each blur is of those alone, so their ends make no step."""
        fine, coarse = (
            ndimage.gaussian_filter1d(sinograms, sigma, mode="constant") * gain
            for sigma, gain in self._gains.items()
        )
        return fine - coarse

    def _columns(self, pose: Pose, side: Array) -> Floats:
        angles, reference = self._scan.angles[:, None], self._reference
        offsets = self._offsets - pose.x * np.cos(angles) - pose.y * np.sin(angles)
        return (pose.center + side * offsets - reference.columns[0]) / reference.pitch

    def _is_seen(self, pose: Pose, side: Array) -> Array:
        columns, last = self._columns(pose, side), len(self._reference.columns) - 1
        has_view = self._reference.has(self._scan.angles - pose.turn + np.pi * (side < 0))
        return has_view[:, None] & (columns >= _EDGE) & (columns <= last - _EDGE)
