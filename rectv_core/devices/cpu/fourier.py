"""The 2-D transform of a batch of images on the CPU."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.fft

from rectv_core.arrays import Array
from rectv_core.devices.cpu import gridding
from rectv_core.devices.cpu.crew import Crew, shares
from rectv_core.devices.cpu.memory import aligned_zeros
from rectv_core.projection.folding import Batch
from rectv_core.projection.gridding import LANES, Grid, kernel_table

_BAND_BYTES = 2**19  # of the grid at a time: it stays in a core's own cache between two steps
_RING = 16  # frequencies; wider than a kernel, so that every other ring can be written at once

_forward = partial(scipy.fft.fft, norm="backward")
_adjoint = partial(scipy.fft.ifft, norm="forward")


class CpuFourierTransform:
    """Transforms along x only the lines that hold pixels, and while they are in the cache."""

    def __init__(self, grid: Grid, crew: Crew) -> None:
        self._crew = crew
        self._taper, self._disc, self._table = grid.taper(), grid.disc(), kernel_table()
        cells, width = grid.cells, grid.width
        # An odd length of line keeps the cells of a column out of each other's cache sets.
        self._grid = aligned_zeros((cells, cells | 1, LANES))
        self._complex = self._grid.view(np.complex64)[:, :cells]
        self._origin = origin = width // 2
        self._empty_lines = slice(width - origin, cells - origin)
        band = max(8, _BAND_BYTES // self._grid[0].nbytes)
        self._image_bands = shares(0, origin, band) + shares(origin, width, band)
        self._grid_bands = shares(0, cells, band)
        self._rings = shares(0, grid.frequencies, _RING)

    def sample(self, volume: Array, batch: Batch[Array], out: Array) -> None:
        images = volume.reshape(-1, *volume.shape[2:])

        def along_x(first: int, last: int) -> None:
            gridding.pad(images, batch.images, self._taper, self._disc, self._grid, first, last)
            _in_place(_forward, self._lines(first, last), axis=1)

        def along_y(first: int, last: int) -> None:
            self._complex[self._empty_lines, first:last] = 0
            _in_place(_forward, self._complex[:, first:last], axis=0)

        self._crew.run(along_x, self._image_bands)
        self._crew.run(along_y, self._grid_bands)
        interpolate = partial(gridding.sample, self._grid, self._table, batch.rays, out)
        self._crew.run(interpolate, shares(0, len(batch.rays), 32))

    def spread(self, samples: Array, batch: Batch[Array], out: Array) -> None:
        images = out.reshape(-1, *out.shape[2:])

        def along_y(first: int, last: int) -> None:
            _in_place(_adjoint, self._complex[:, first:last], axis=0)

        def along_x(first: int, last: int) -> None:
            _in_place(_adjoint, self._lines(first, last), axis=1)
            gridding.crop(self._grid, batch.images, self._taper, self._disc, images, first, last)

        self._crew.run(lambda first, last: self._grid[first:last].fill(0), self._grid_bands)
        scatter = partial(gridding.spread, samples, self._table, batch.rays, self._grid)
        self._crew.run(scatter, self._rings[0::2])
        self._crew.run(scatter, self._rings[1::2])
        self._crew.run(along_y, self._grid_bands)
        self._crew.run(along_x, self._image_bands)

    def _lines(self, first: int, last: int) -> Array:
        """Where lines `[first, last)` of the image, all on one side of its origin, lie."""
        start = (first - self._origin) % len(self._grid)
        return self._complex[start : start + last - first]


def _in_place(transform: Callable[..., Array], lines: Array, axis: int) -> None:
    result = transform(lines, axis=axis, overwrite_x=True, workers=1)
    if not np.may_share_memory(result, lines):  # SciPy does overwrite, but does not promise to
        lines[...] = result
