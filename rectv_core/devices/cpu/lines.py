"""Kernels between images and `lines`: the transform along x.

`images` is a volume as (row and frame, y, x). `lines` is (y, column, side, lane), where the two
sides of a column are the frequencies ±(column − `OVERHANG`): a sample needs both at once. The
adjoint of a transform is the same transform, read out at the opposite frequencies.

A thread takes a few lines at a time, and fetches the next from memory while it works on one.
"""

from rectv_core.common.arrays import Array
from rectv_core.devices.cpu.butterflies import Schedule, transform
from rectv_core.devices.cpu.compiling import inline, kernel
from rectv_core.devices.cpu.simd import (
    between,
    fill,
    load,
    load_some,
    prefetch,
    store,
    store_some,
    transpose,
)
from rectv_core.devices.cpu.thread_pool import take_in_runs
from rectv_core.method.projection.gridding import LANES, TAPS

OVERHANG = TAPS // 2  # columns that a kernel reaches past zero frequency, or past Nyquist

_RUN = 4  # lines
_TILE = 1  # the line of `work` in which pixels change between an image's order and the batch's


@inline
def wrap(cell: int, cells: int) -> int:
    """A cell from −`cells` on, as an index of the periodic grid."""
    return cell + cells if cell < 0 else cell


@kernel
def images_to_lines(
    images: Array,
    chosen: Array,
    taper: Array,
    disc: Array,
    lines: Array,
    plan: Schedule,
    work: Array,
    turns: Array,
) -> None:
    """Interleave the `chosen` images, taper them, and transform them along x."""
    width, cells, (radices, twiddles, place) = len(taper), len(plan.place), plan
    y = -1
    while True:
        y = take_in_runs(turns, y, _RUN)
        if y >= width:
            return
        stop = width - disc[y]
        for cell in range(cells):
            store(work, (0, cell), fill(0))
        for left in range(disc[y], stop, LANES):
            inside = between(0, stop - left)
            for lane in range(len(chosen)):
                store(work, (_TILE, lane), load_some(images, (chosen[lane], y, left), inside))
                prefetch(images, (chosen[lane], y + 1, left))
            for lane in range(len(chosen), LANES):
                store(work, (_TILE, lane), fill(0))
            transpose(work, (_TILE,))
            for x in range(left, min(left + LANES, stop)):
                prefetch(lines, (y, x // 2, x % 2))
                pixel = fill(taper[y] * taper[x]) * load(work, (_TILE, x - left))
                store(work, (0, wrap(x - width // 2, cells)), pixel)
        transform(work, 0, radices, twiddles)
        for column in range(lines.shape[1]):
            store(lines, (y, column, 0), load(work, (0, place[wrap(column - OVERHANG, cells)])))
            store(lines, (y, column, 1), load(work, (0, place[wrap(OVERHANG - column, cells)])))


@kernel
def lines_to_images(
    images: Array,
    chosen: Array,
    taper: Array,
    disc: Array,
    lines: Array,
    plan: Schedule,
    work: Array,
    turns: Array,
) -> None:
    """The adjoint of `images_to_lines`."""
    width, cells, (radices, twiddles, place) = len(taper), len(plan.place), plan
    y = -1
    while True:
        y = take_in_runs(turns, y, _RUN)
        if y >= width:
            return
        stop = width - disc[y]
        for cell in range(cells):
            store(work, (0, cell), fill(0))
        for column in range(lines.shape[1]):
            for side, frequency in enumerate((column - OVERHANG, OVERHANG - column)):
                at = 0, wrap(frequency, cells)
                store(work, at, load(work, at) + load(lines, (y, column, side)))
        transform(work, 0, radices, twiddles)
        for left in range(disc[y], stop, LANES):
            for x in range(left, min(left + LANES, stop)):
                prefetch(lines, (y + 1, x // 2, x % 2))
                pixel = load(work, (0, place[wrap(width // 2 - x, cells)]))
                store(work, (_TILE, x - left), fill(taper[y] * taper[x]) * pixel)
            transpose(work, (_TILE,))
            inside = between(0, stop - left)
            for lane in range(len(chosen)):
                store_some(images, (chosen[lane], y, left), inside, load(work, (_TILE, lane)))
                prefetch(images, (chosen[lane], y + 1, left))
