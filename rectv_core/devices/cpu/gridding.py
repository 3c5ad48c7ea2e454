"""Kernels of the projector. Each does the share `[first, last)` of its outermost loop.

`images` is a volume as (row and frame, y, x), and `grid` is (line, column, lane), with the image's
origin pixel and the zero frequency both at (0, 0).
"""

import numpy as np

from rectv_core.arrays import Array
from rectv_core.devices.cpu.compiling import inline, kernel
from rectv_core.devices.cpu.lanes import fill, load, store
from rectv_core.projection.gridding import CELL_BITS, LANES, PHASE_BITS, TAPS

_HALF_KERNEL = TAPS << (CELL_BITS - 1)
_index = np.uintp  # an unsigned index spares Numba's test for a negative one


@inline
def _wrap(cell: int, cells: int) -> int:
    return cell + cells if cell < 0 else cell


@inline
def _foot(position: int) -> tuple[int, int]:
    """The first cell under a kernel centred at `position`, and the row of the kernel's table."""
    foot = position - _HALF_KERNEL
    return (foot >> CELL_BITS) + 1, (foot >> (CELL_BITS - PHASE_BITS)) & (2**PHASE_BITS - 1)


@kernel
def pad(
    images: Array, chosen: Array, taper: Array, disc: Array, grid: Array, first: int, last: int
) -> None:
    """Interleave lines of the `chosen` images, tapered, in otherwise empty lines of the grid."""
    width, cells = len(taper), len(grid)
    for y in range(first, last):
        line = grid[_wrap(y - width // 2, cells)]
        line[:] = 0
        for lane, image in enumerate(chosen):
            pixels, scale = images[image, y], taper[y]
            for x in range(disc[y], width - disc[y]):
                column = _index(_wrap(x - width // 2, cells))
                line[column, lane] = scale * taper[_index(x)] * pixels[_index(x)]


@kernel
def crop(
    grid: Array, chosen: Array, taper: Array, disc: Array, images: Array, first: int, last: int
) -> None:
    """The adjoint of `pad`."""
    width, cells = len(taper), len(grid)
    for y in range(first, last):
        line = grid[_wrap(y - width // 2, cells)]
        for lane, image in enumerate(chosen):
            pixels, scale = images[image, y], taper[y]
            for x in range(disc[y], width - disc[y]):
                column = _index(_wrap(x - width // 2, cells))
                pixels[_index(x)] = scale * taper[_index(x)] * line[column, lane]


@kernel
def sample(grid: Array, table: Array, rays: Array, samples: Array, first: int, last: int) -> None:
    """Interpolate the spectrum along rays, at ξ and with the same weights at −ξ."""
    cells, half = len(grid), fill(0.5)
    for ray in range(first, last):
        for k in range(samples.shape[1]):
            top, phase_y = _foot((2 * k + 1) * rays[ray, 0])
            left, phase_x = _foot((2 * k + 1) * rays[ray, 1])
            here, opposite = fill(0), fill(0)
            for i in range(TAPS):
                y, minus_y = _wrap(top + i, cells), _wrap(-top - i, cells)
                line_here, line_opposite = fill(0), fill(0)
                for j in range(TAPS):
                    x, minus_x = _wrap(left + j, cells), _wrap(-left - j, cells)
                    weight = fill(table[phase_x, j])
                    line_here += weight * load(grid, (y, x))
                    line_opposite += weight * load(grid, (minus_y, minus_x))
                here += fill(table[phase_y, i]) * line_here
                opposite += fill(table[phase_y, i]) * line_opposite
            store(samples, (ray, k, 0), half * (here + opposite))
            store(samples, (ray, k, 1), half * (here - opposite))


@kernel
def spread(samples: Array, table: Array, rays: Array, grid: Array, first: int, last: int) -> None:
    """The adjoint of `sample`, for a ring of frequencies: it adds to the grid."""
    cells, half = len(grid), fill(0.5)
    for ray in range(len(rays)):
        for k in range(first, last):
            top, phase_y = _foot((2 * k + 1) * rays[ray, 0])
            left, phase_x = _foot((2 * k + 1) * rays[ray, 1])
            even, odd = load(samples, (ray, k, 0)), load(samples, (ray, k, 1))
            here, opposite = half * (even + odd), half * (even - odd)
            for i in range(TAPS):
                y, minus_y = _wrap(top + i, cells), _wrap(-top - i, cells)
                line_here = fill(table[phase_y, i]) * here
                line_opposite = fill(table[phase_y, i]) * opposite
                for j in range(TAPS):
                    cell = y, _wrap(left + j, cells)
                    minus = minus_y, _wrap(-left - j, cells)
                    weight = fill(table[phase_x, j])
                    store(grid, cell, load(grid, cell) + weight * line_here)
                    store(grid, minus, load(grid, minus) + weight * line_opposite)


@kernel
def mix(
    samples: Array,
    starts: Array,
    lines: Array,
    weights: Array,
    spectra: Array,
    first: int,
    last: int,
) -> None:
    """Add rays to `spectra` (line, real and imaginary in turn). No two rays share a line."""
    own = np.empty(spectra.shape[1], np.float32)
    for ray in range(first, last):
        for lane in range(LANES):
            terms = range(starts[ray * LANES + lane], starts[ray * LANES + lane + 1])
            if len(terms) == 0:
                continue
            sign = np.float32(-1 if lane & 1 else 1)
            for k in range(samples.shape[1]):
                own[2 * k] = samples[ray, k, 0, lane]
                own[2 * k + 1] = sign * samples[ray, k, 1, lane ^ 1]
            for term in terms:
                line, weight = spectra[lines[term]], weights[term]
                for i in range(len(own)):
                    line[i] += weight * own[i]


@kernel
def unmix(
    spectra: Array,
    starts: Array,
    lines: Array,
    weights: Array,
    samples: Array,
    first: int,
    last: int,
) -> None:
    """The adjoint of `mix`."""
    own = np.empty(spectra.shape[1], np.float32)
    for ray in range(first, last):
        samples[ray] = 0
        for lane in range(LANES):
            terms = range(starts[ray * LANES + lane], starts[ray * LANES + lane + 1])
            if len(terms) == 0:
                continue
            own[:] = 0
            for term in terms:
                line, weight = spectra[lines[term]], weights[term]
                for i in range(len(own)):
                    own[i] += weight * line[i]
            sign = np.float32(-1 if lane & 1 else 1)
            for k in range(samples.shape[1]):
                samples[ray, k, 0, lane] = own[2 * k]
                samples[ray, k, 1, lane ^ 1] = sign * own[2 * k + 1]
