"""The shapes of the CUDA kernels' working arrays, and how many images or views go in one launch.

This module needs no CuPy, so that the memory of a job can be estimated on a machine without it.
"""

import math
from dataclasses import dataclass

from rectv_core.numerics.projection.gridding import LANES, PHASE_BITS, TAPS, Grid

BLOCK = 128  # threads in a block. Larger blocks leave more threads idle at the end of each item
# Threads that share each cell near the spectrum's centre, where all spokes meet. More shorten the
# slowest thread, but leave more partial sums to store and add.
CENTER_THREADS = 32
# Bins in the table that finds spokes by their angle, for each cell along a side of the spectrum.
# More leave fewer spokes to test in vain, but take more of the cache.
ANGLE_BINS = 8
# For a thread of `mix` or `unmix`. More read the tables less often, but take more registers.
FREQUENCIES_PER_THREAD = 4
PACK = 4  # pixels that a thread of the iteration loads at once: 16 bytes, the widest load

# Bytes of working arrays for one launch: of images, and of views. Smaller launches take less memory
# but more calls. These are hundreds of microseconds of the fastest GPU's work, which hides a call.
_IMAGE_BYTES_AT_ONCE, _VIEW_BYTES_AT_ONCE = 2**30, 2**27
_SECTOR = 4  # complex values in a sector of 32 bytes


def round_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit


def powers_of_two(count: int) -> list[int]:
    """1, 2, 4 and so on, up to `count`."""
    return [2**power for power in range(count.bit_length())]


def center_cells(cells: int) -> tuple[int, int]:
    """The radius of the square whose cells take `CENTER_THREADS` each, and the cells in half of it.

    The square is centred on zero frequency, in a spectrum that is `cells` across. A small spectrum
    has too little other work to hide its slowest threads, so there the square takes a larger share.
    """
    radius = max(cells // 64, min(cells // 20, 20))
    return radius, (radius + 1) * (2 * radius + 1)


@dataclass(frozen=True)
class RadonLayout:
    """The arrays of `CudaRadonTransform` for so many `directions`. gridding.cu describes them."""

    grid: Grid
    directions: int

    @property
    def radius(self) -> int:
        """The cells of `halves` on each side of zero: half the spectrum, and half the kernel."""
        return round_up((self.grid.cells + TAPS + 1) // 2, _SECTOR)

    @property
    def pitch(self) -> int:
        """The values from one spoke's samples to the next's, so that each begins on a sector."""
        return round_up(self.grid.frequencies, _SECTOR)

    @property
    def table_bytes(self) -> int:
        """The bytes of the tables: the kernel's weights, the bins of angles, and the spokes."""
        return 32 * 2**PHASE_BITS + 4 * ANGLE_BINS * self.grid.cells + 24 * self.directions

    def shapes(self, batches: int, spokes: int) -> dict[str, tuple[int, ...]]:
        """The shape of each complex working array, for `batches` that each have so many spokes."""
        cells, radius = self.grid.cells, self.radius
        return {
            "grids": (batches * LANES // 2, cells, cells),
            "halves": (batches, radius + TAPS // 2 + 1, 2 * radius, LANES),
            "samples": (batches, spokes, LANES * self.pitch),
            "center_sums": (batches, CENTER_THREADS, center_cells(cells)[1] * LANES),
        }

    def batches_at_once(self, images: int) -> int:
        """The batches in one launch: all that the `images` fill, or else a power of two."""
        fitting = _IMAGE_BYTES_AT_ONCE // (self._array_bytes(1) + 2 * self._grid_bytes)
        return min(math.ceil(images / LANES), powers_of_two(max(fitting, 1))[-1])

    def peak_bytes(self, images: int) -> int:
        """The most bytes in use while so many `images` are projected.

        There is a cuFFT plan for each power of two of batches, with a work area as large as those.
        """
        batches = self.batches_at_once(images)
        return self._array_bytes(batches) + sum(powers_of_two(batches)) * self._grid_bytes

    @property
    def _grid_bytes(self) -> int:
        return 4 * LANES * self.grid.cells**2

    def _array_bytes(self, batches: int) -> int:
        return 8 * sum(map(math.prod, self.shapes(batches, self.directions).values()))


def view_bytes(period: int) -> int:
    """The bytes to transform one view: complex, padded to twice its length, and cuFFT's work."""
    return 2 * 8 * 2 * period


def max_views(period: int) -> int:
    """The most views that are transformed along the detector in one launch."""
    return _VIEW_BYTES_AT_ONCE // view_bytes(period)


def threads_per_row(width: int, values: int) -> int:
    """The threads that share a row of the slab in the iteration's kernels. Each leaves a sum.

    There is one for each `PACK` of an image's pixels, or for each 32 of the `values` in the row's
    spectra if that is more.
    """
    return round_up(max(width**2 // PACK, values // 32, 1), BLOCK)
