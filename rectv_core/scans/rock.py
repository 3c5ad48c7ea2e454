"""Simulated scans of a porous rock whose pores fill with a faint fluid, each at its own instant.

The pores, the minerals and their texture are cut from Gaussian random fields in three dimensions.
Within its slice each voxel is a Gaussian blob, which casts the same shadow at every angle. So a
projection is the voxels' masses, put where they fall on the detector and blurred by that shadow.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, sparse, special

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.scans.phantom import Phantom

# The standard deviation of a blob, in pixels. Narrower ones would let the grid show in projections.
_BLOB = 0.5
_REACH = 3  # pixels from a blob, beyond which less than a millionth of it lies
_SUBPIXELS = 8  # to a pixel of the detector, among which the masses are shared before the blur
_POROSITY = 0.25
_FILLED_SHARE = 0.75  # of the pores; the others stay empty


@dataclass(frozen=True, kw_only=True)
class Rock(Phantom):
    """A rock of three minerals, with texture in every voxel. Nothing in it moves."""

    contrast: float = 0.25  # the fluid's attenuation over the main mineral's; 0 for a still rock
    filling: tuple[float, float] = (
        0.2,
        0.8,
    )  # the shares of the scan between which pores fill

    def truth(self, time: float, row: int) -> Floats:
        """The slice (y, x) that a perfect reconstruction would give: the blobs in each pixel."""
        voxels = self._dry[row] + self._fluid * (self.fill_times[row] <= time)
        kernel = _blob_in_pixel(1)
        return ndimage.convolve(voxels, np.outer(kernel, kernel), mode="constant")

    @cached_property
    def fill_times(self) -> Floats:
        """When each voxel (row, y, x) fills, or infinity. The fluid spreads roughly along x."""
        voxels = self._is_pore & self._is_inside
        lowest, pore = np.unique(_watershed(self._grains)[voxels], return_inverse=True)
        rng = np.random.default_rng([self.seed, 2])
        arrival = lowest % self.columns + rng.normal(0, self.radius / 2, len(lowest))
        filled = rng.permutation(len(lowest))[: round(_FILLED_SHARE * len(lowest))]
        times = np.full(len(lowest), np.inf)
        times[filled[np.argsort(arrival[filled])]] = np.linspace(*self.filling, len(filled))
        out = np.full(voxels.shape, np.inf)
        out[voxels] = self.half_turns * times[pore]
        return out

    def _project(self, radians: Floats, times: Floats) -> Floats:
        i, j = np.nonzero(self._is_inside)
        x, y = j - (self.columns - 1) / 2, (self.columns - 1) / 2 - i
        dry, fill_times = self._dry[:, i, j].T.copy(), self.fill_times[:, i, j].T.copy()
        margin = int(self.radius + abs(self.center_offset)) + _REACH  # the sample may overhang
        length = _SUBPIXELS * (self.columns + 2 * margin)
        shadow = _blob_in_pixel(_SUBPIXELS)
        out = np.empty((len(radians), self.rows, self.columns), np.float32)
        for view, angle, time in zip(out, radians, times, strict=True):
            places = _SUBPIXELS * (margin + self.center + x * np.cos(angle) + y * np.sin(angle))
            line = _deposit(places, dry + self._fluid * (fill_times <= time), length)
            windows = sliding_window_view(line, len(shadow), axis=0)[::_SUBPIXELS]
            view[:] = (windows[margin - _REACH :][: self.columns] @ shadow).T
        return out

    @property
    def _fluid(self) -> float:
        return self.contrast * self.attenuation

    @cached_property
    def _dry(self) -> Floats:
        """The attenuation (row, y, x) before any pore has filled."""
        is_dense, is_light = self._field(4, 1.5) > 1.5, self._field(5, 3.5) > 0.8
        minerals = np.select([is_dense, is_light], [1.7, 0.75], 1)
        textured = minerals * (1 + 0.1 * self._field(6, 0.6))
        return self.attenuation * textured * (self._is_inside & ~self._is_pore)

    @cached_property
    def _grains(self) -> Floats:
        """A field (row, y, x) that is high within the grains, and low in the pores between them."""
        return self._field(3, 2.5)

    @property
    def _is_pore(self) -> Array:
        return self._grains < special.ndtri(_POROSITY)

    @property
    def _is_inside(self) -> Array:
        across = np.arange(self.columns) - (self.columns - 1) / 2
        return np.hypot(across, across[:, None]) < self.radius

    def _field(self, stream: int, sigma: float) -> Floats:
        """White noise (row, y, x) blurred by `sigma` pixels, and scaled to unit variance."""
        halo = int(3 * sigma)  # or the first and last rows would have a coarser grain
        shape = self.rows + 2 * halo, self.columns, self.columns
        white = np.random.default_rng([self.seed, stream]).standard_normal(shape, np.float32)
        field = ndimage.gaussian_filter(white, sigma, mode="wrap", radius=halo)[halo:-halo]
        return (field - field.mean()) / field.std()


def _watershed(heights: Floats) -> Indices:
    """For each voxel, the flat index of the local minimum to which steepest descent leads."""
    order = np.argsort(heights, axis=None, kind="stable")
    ranks = np.argsort(order).reshape(heights.shape)
    downhill = order[ndimage.minimum_filter(ranks, 3)]
    while not np.array_equal(further := downhill.take(downhill), downhill):
        downhill = further
    return downhill


def _deposit(places: Floats, masses: Floats, length: int) -> Floats:
    """The sums (cell, row) of `masses` (point, row), each shared between its two nearest cells."""
    left = places.astype(int)
    starts, shape = np.arange(len(places) + 1), (length, len(places))
    to_left = sparse.csc_array((left + 1 - places, left, starts), shape)
    to_right = sparse.csc_array((places - left, left + 1, starts), shape)
    return to_left @ masses + to_right @ masses


def _blob_in_pixel(steps: int) -> Floats:
    """The share of a blob's mass in a strip one pixel wide, at `steps` offsets to each pixel."""
    offsets = np.arange(-_REACH * steps, _REACH * steps + 1) / steps
    return special.ndtr((offsets + 0.5) / _BLOB) - special.ndtr((offsets - 0.5) / _BLOB)
