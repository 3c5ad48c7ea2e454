"""Kernels between `lines` and the samples on rays: the transform along y, and gridding.

The 2-D spectrum is never stored. A sweep along |x| keeps the last `TAPS` columns of either side in
`work`, where they stay in the cache, and meanwhile serves the samples that lie on them. A thread
sweeps `share` columns at a time, which are numbered as in `lines`.
"""

import numpy as np

from rectv_core.common.arrays import Array
from rectv_core.devices.cpu.butterflies import Schedule, transform
from rectv_core.devices.cpu.compiling import helper, inline, kernel
from rectv_core.devices.cpu.lines import OVERHANG, wrap
from rectv_core.devices.cpu.simd import fill, load, prefetch, store
from rectv_core.devices.cpu.thread_pool import take
from rectv_core.method.projection.gridding import CELL_BITS, PHASE_BITS, TAPS

_HALF_KERNEL = TAPS << (CELL_BITS - 1)


@kernel
def sweep(
    lines: Array,
    table: Array,
    rays: Array,
    samples: Array,
    share: int,
    adjoint: bool,
    plan: Schedule,
    work: Array,
    turns: Array,
) -> None:
    """Interpolate the spectrum along rays, at ξ and with the same weights at −ξ; or the adjoint."""
    while True:
        first = take(turns, share)
        if first >= lines.shape[1]:
            return
        last, reached = min(first + share, lines.shape[1]), _first_samples(rays, samples, first)
        if adjoint:
            _spread(lines, table, rays, samples, plan, work, reached, first, last)
        else:
            _sample(lines, table, rays, samples, plan, work, reached, first, last)


@helper
def _sample(
    lines: Array,
    table: Array,
    rays: Array,
    samples: Array,
    plan: Schedule,
    work: Array,
    reached: Array,
    first: int,
    last: int,
) -> None:
    (radices, twiddles, place), frequencies = plan, samples.shape[1]
    width, cells, half = len(lines), len(place), fill(0.5)
    for column in range(max(first - TAPS + 1, 0), last):
        for cell in range(width - width // 2, cells - width // 2):
            store(work, (_slot(column, 0), cell), fill(0))
            store(work, (_slot(column, 1), cell), fill(0))
        for y in range(width):
            for side in range(2):
                cell = wrap(y - width // 2, cells)
                store(work, (_slot(column, side), cell), load(lines, (y, column, side)))
        transform(work, _slot(column, 0), radices, twiddles)
        transform(work, _slot(column, 1), radices, twiddles)

        for ray in range(len(rays)):
            _prefetch_column(lines, column + 1, ray, len(rays))
            k, side = reached[ray], int(rays[ray, 1] < 0)
            while k < frequencies and _last_column(rays, ray, k) == column:
                top, phase_y = _foot((2 * k + 1) * rays[ray, 0])
                phase_x = _foot((2 * k + 1) * rays[ray, 1])[1]
                here, opposite = fill(0), fill(0)
                for i in range(TAPS):
                    y, minus_y = place[wrap(top + i, cells)], place[wrap(-top - i, cells)]
                    line_here, line_opposite = fill(0), fill(0)
                    for j in range(TAPS):
                        weight = fill(table[phase_x, j if side else TAPS - 1 - j])
                        line_here += weight * load(work, (_slot(column - j, side), y))
                        line_opposite += weight * load(work, (_slot(column - j, 1 - side), minus_y))
                    here += fill(table[phase_y, i]) * line_here
                    opposite += fill(table[phase_y, i]) * line_opposite
                store(samples, (ray, k, 0), half * (here + opposite))
                store(samples, (ray, k, 1), half * (here - opposite))
                k += 1
            reached[ray] = k
            prefetch(samples, (ray, k + 1, 0))
            prefetch(samples, (ray, k + 1, 1))


@helper
def _spread(
    lines: Array,
    table: Array,
    rays: Array,
    samples: Array,
    plan: Schedule,
    work: Array,
    reached: Array,
    first: int,
    last: int,
) -> None:
    """A column is complete once the sweep is `TAPS` − 1 past it."""
    (radices, twiddles, place), frequencies = plan, samples.shape[1]
    width, cells, half = len(lines), len(place), fill(0.5)
    for column in range(first, last + TAPS - 1):
        for cell in range(cells):
            store(work, (_slot(column, 0), cell), fill(0))
            store(work, (_slot(column, 1), cell), fill(0))

        for ray in range(len(rays)):
            _prefetch_column(lines, column - TAPS + 1, ray, len(rays))
            k, side = reached[ray], int(rays[ray, 1] < 0)
            while k < frequencies and _last_column(rays, ray, k) == column:
                top, phase_y = _foot((2 * k + 1) * rays[ray, 0])
                phase_x = _foot((2 * k + 1) * rays[ray, 1])[1]
                even, odd = load(samples, (ray, k, 0)), load(samples, (ray, k, 1))
                here, opposite = half * (even + odd), half * (even - odd)
                for i in range(TAPS):
                    y, minus_y = wrap(top + i, cells), wrap(-top - i, cells)
                    line_here = fill(table[phase_y, i]) * here
                    line_opposite = fill(table[phase_y, i]) * opposite
                    for j in range(TAPS):
                        weight = fill(table[phase_x, j if side else TAPS - 1 - j])
                        cell_here = _slot(column - j, side), y
                        mirrored = _slot(column - j, 1 - side), minus_y
                        store(work, cell_here, load(work, cell_here) + weight * line_here)
                        store(work, mirrored, load(work, mirrored) + weight * line_opposite)
                k += 1
            reached[ray] = k
            prefetch(samples, (ray, k + 1, 0))
            prefetch(samples, (ray, k + 1, 1))

        complete = column - TAPS + 1
        if complete >= first:
            transform(work, _slot(complete, 0), radices, twiddles)
            transform(work, _slot(complete, 1), radices, twiddles)
            for y in range(width):
                for side in range(2):
                    cell = place[wrap(width // 2 - y, cells)]
                    store(lines, (y, complete, side), load(work, (_slot(complete, side), cell)))


@inline
def _prefetch_column(lines: Array, column: int, ray: int, rays: int) -> None:
    """One ray's share of a column: the processor does not foresee strides as long as these."""
    y = ray
    while y < len(lines):
        prefetch(lines, (y, column, 0))
        prefetch(lines, (y, column, 1))
        y += rays


@inline
def _slot(column: int, side: int) -> int:
    """The line of `work` that holds one side of a column."""
    return 2 * (column % TAPS) + side


@inline
def _foot(position: int) -> tuple[int, int]:
    """The first cell under a kernel centred at `position`, and the row of the kernel's table."""
    foot = position - _HALF_KERNEL
    return (foot >> CELL_BITS) + 1, (foot >> (CELL_BITS - PHASE_BITS)) & (2**PHASE_BITS - 1)


@inline
def _last_column(rays: Array, ray: int, k: int) -> int:
    """The outermost column under the kernel of a sample. It rises with k."""
    left = _foot((2 * k + 1) * rays[ray, 1])[0]
    return OVERHANG + (-left if rays[ray, 1] < 0 else left + TAPS - 1)


@kernel
def _first_samples(rays: Array, samples: Array, column: int) -> Array:
    """For each ray, its first sample that reaches `column`: by bisection."""
    found = np.empty(len(rays), np.intp)
    for ray in range(len(rays)):
        low, high = 0, samples.shape[1]
        while low < high:
            middle = (low + high) // 2
            if _last_column(rays, ray, middle) < column:
                low = middle + 1
            else:
                high = middle
        found[ray] = low
    return found
