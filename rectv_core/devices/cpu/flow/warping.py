"""The CPU's kernels that warp two key frames along the flow, as `Warper` specifies them.

`shift_along_z` is the pass along z, which is skipped if nothing moves that way. `shift_and_mix`
does the passes along y and x, and mixes the two warped frames into the warp's instant and change.

A *line* is the voxels along x at one row and y, and a *strip* is the four lines between two lines
of nodes. Threads take numbered *tasks* from the counter `tasks`. For each, a thread copies lines of
both frames to its own *scratch*, with zeros outside the disc, and takes them through the passes a
strip at a time, while they are in the cache. `side` is 0 for the first frame and 1 for the second.

Each kernel also computes its own adjoint, on a flag. The two directions share all their indexing,
and differ only in which way the values go, as each kernel's table shows.
"""

from typing import Any, NamedTuple

import numpy as np

from rectv_core.common.arrays import Array
from rectv_core.devices.cpu.compiling import helper, inline, kernel
from rectv_core.devices.cpu.flow.strips import (
    Pass,
    Strip,
    field_at,
    interpolate_node_line,
    shift_strip,
)
from rectv_core.devices.cpu.simd import (
    fill,
    lane_mask,
    load,
    load_masked,
    maximum,
    minimum,
    store,
    store_masked,
)
from rectv_core.devices.cpu.thread_pool import shared_range
from rectv_core.numerics.flow.field import COMPONENTS, SPACING, TEMPORAL_TV_WEIGHT, X, Y, Z
from rectv_core.numerics.projection.gridding import LANES

FORWARD = -1  # the `parity` with which `shift_and_mix` runs forwards

# The fewest lines in a task of `shift_and_mix`, and the consecutive tasks that a thread takes
# together. More lines copy fewer halos, but may not fit the cache. Longer runs use more of what was
# prefetched, but share the work less evenly.
_BAND, _RUN = 32, 4
# The first line of each part of the scratch. The parts are: a strip of both frames after the pass
# along y, with a spare line on either side for taps that overrun; a strip of both after a kernel's
# last pass; and the lines copied from the first frame and then from the second, with their halos.
_AFTER_Y, _WARPED, _COPIED = 1, 2 + 2 * SPACING, 2 + 4 * SPACING


class Mixing(NamedTuple):
    """The fields of a `Warp` and its `Warps` that say how the two frames are mixed, for Numba."""

    instant: int  # the image to write, or −1 for none
    change: int
    phase: float
    weighted: bool
    top: int  # the row of the slab at which the arrays begin
    height: int  # of the slab


@kernel
def shift_along_z(
    volume: Array,
    frames: tuple[int, int],
    after_z: Array,
    nodes: Array,
    reach: int,
    mixing: Mixing,
    adjoint: bool,
    disc: Array,
    tasks: Array,
) -> None:
    """Shift two `frames` of `volume` along z, into images 0 and 1 of `after_z`; or the adjoint.

    A task is one strip in all rows. The end rows are repeated in a halo, as far as taps `reach`.

                    forward                          adjoint
        first       copy the frames to the scratch   clear that part of the scratch
        each row    shift a strip, write `after_z`   read `after_z`, add its adjoint shift
        last                                         add the scratch to the frames
    """
    rows, width, halo, is_halfway = len(volume), len(disc), reach + 1, mixing.phase == 0.5
    per_frame = SPACING * (rows + 2 * halo)  # lines of the scratch
    scratch, values, bounds = _new_scratch(2 * per_frame, width, LANES)
    for j in shared_range(tasks, -(-width // SPACING)):
        lines, x_range = (SPACING * j, SPACING * (j + 1)), _x_range(disc, j, 0)
        strip = Strip(values, bounds, j % 2)
        for side, z in np.ndindex(2, rows + 2 * halo):
            image = min(max(z - halo, 0), rows - 1), frames[side]
            _copy_in(
                volume,
                image,
                lines,
                disc,
                scratch,
                _COPIED + side * per_frame + SPACING * z,
                adjoint,
            )
        for row in range(rows):
            for line in j, j + 1:
                interpolate_node_line(nodes, (Z, Z + 1), mixing.top + row, line, strip)
            # To prefetch: the frames' next strip.
            ahead = (volume, row, frames[0], lines[1]), (volume, row, frames[1], lines[1])
            if adjoint:
                for side in range(2):
                    _copy_in(
                        after_z, (row, side), lines, disc, scratch, _WARPED + SPACING * side, False
                    )
            for side in range(1 if is_halfway else 2):  # halfway, one pass shifts both
                source = _COPIED + side * per_frame + SPACING * (row + halo)
                out, stride = _WARPED + SPACING * side, SPACING * scratch.shape[1]
                along_z = Pass(
                    source,
                    out,
                    Z,
                    stride,
                    np.float32(side - mixing.phase),
                    x_range,
                    is_halfway * per_frame,
                )
                shift_strip(scratch, along_z, strip, (ahead[side], ahead[1]), adjoint)
            if not adjoint:
                for side in range(2):
                    _copy_out(
                        after_z, (row, side), lines, disc, scratch, _WARPED + SPACING * side, False
                    )
        if adjoint:
            for side, z in np.ndindex(2, rows + 2 * halo):
                image = min(max(z - halo, 0), rows - 1), frames[side]
                _copy_out(
                    volume,
                    image,
                    lines,
                    disc,
                    scratch,
                    _COPIED + side * per_frame + SPACING * z,
                    True,
                )


@kernel
def shift_and_mix(
    volume: Array,
    frames: tuple[int, int],
    instants: Array,
    changes: Array,
    nodes: Array,
    reach: tuple[int, int, int],
    mixing: Mixing,
    parity: int,
    disc: Array,
    tasks: Array,
) -> None:
    """Shift two `frames` along y and x, and write their instant and change; or the adjoint.

    A task is a band of lines in one row, with a halo as far as taps `reach` along y.

                    forward                          adjoint
        first       copy the frames to the scratch   clear that part of the scratch
        each strip  shift along y, along x, `_mix`   the adjoints of those, in reverse
        last                                         add the scratch to the frames

    The adjoint adds to a band's halo too, which belongs to the next band. So that threads do not
    race, it is run twice: for the even bands, with `parity` 0, and for the odd ones, with 1. A band
    is at least two halos high, so no two bands of one parity reach the same line.
    """
    rows, width, halo, adjoint = len(volume), len(disc), reach[Y] + 1, parity != FORWARD
    height = max(_BAND, SPACING * -(-2 * halo // SPACING))
    per_frame, band_step, is_halfway = height + 2 * halo, 1 + adjoint, mixing.phase == 0.5
    bands = -(-width // (band_step * height))
    scratch, values, bounds = _new_scratch(2 * per_frame, width, reach[X] + LANES)
    for task in shared_range(tasks, rows * bands, run=1 if adjoint else _RUN):
        row, first = task // bands, (task % bands * band_step + max(parity, 0)) * height
        stop, slab_row = min(first + height, width), mixing.top + row
        lines = first - halo, first + height + halo
        # Near the slab's ends material may come from outside, and the mix needs v along z to tell.
        near_end = min(slab_row, mixing.height - 1 - slab_row) < reach[Z]
        components = Z if near_end else Y, TEMPORAL_TV_WEIGHT + mixing.weighted
        for side in range(2):
            _copy_in(
                volume,
                (row, frames[side]),
                lines,
                disc,
                scratch,
                _COPIED + side * per_frame,
                adjoint,
            )
        for j in range(first // SPACING, -(-stop // SPACING)):
            strip = Strip(values, bounds, j % 2)
            # The pass along x reads beyond the disc, so that along y must write there.
            disc_range, wider_range = _x_range(disc, j, 0), _x_range(disc, j, reach[X])
            for line in range(j + (SPACING * j > first), j + 2):  # line j is left from strip j − 1
                interpolate_node_line(nodes, components, slab_row, line, strip)
            if adjoint:
                _mix(instants, changes, row, j, mixing, near_end, strip, disc, scratch, adjoint)
                scratch[_AFTER_Y : _AFTER_Y + 2 * SPACING] = 0
            # To prefetch: the lines of the outputs and of the frames that will be touched next.
            y = SPACING * j
            mixed_y, frame_y = (y + SPACING, y) if adjoint else (y, y + height + halo)
            mixed = (instants, row, mixing.instant, mixed_y), (changes, row, mixing.change, mixed_y)
            ahead = (volume, row, frames[0], frame_y), (volume, row, frames[1], frame_y)
            for side in range(1 if is_halfway else 2):  # halfway, one pass shifts both
                copied, factor = (
                    _COPIED + side * per_frame + halo + y - first,
                    np.float32(side - mixing.phase),
                )
                after_y, warped = _AFTER_Y + SPACING * side, _WARPED + SPACING * side
                along_y = Pass(
                    copied,
                    after_y,
                    Y,
                    scratch.shape[1],
                    factor,
                    wider_range,
                    is_halfway * per_frame,
                )
                along_x = Pass(after_y, warped, X, 1, factor, disc_range, is_halfway * SPACING)
                passes = (along_y, ahead), (along_x, mixed)
                for how, upcoming in passes[::-1] if adjoint else passes:
                    shift_strip(scratch, how, strip, (upcoming[side], upcoming[1]), adjoint)
            if not adjoint:
                _mix(instants, changes, row, j, mixing, near_end, strip, disc, scratch, adjoint)
        if adjoint:
            for side in range(2):
                _copy_out(
                    volume,
                    (row, frames[side]),
                    lines,
                    disc,
                    scratch,
                    _COPIED + side * per_frame,
                    True,
                )


@kernel
def _new_scratch(copied: int, width: int, margin: int) -> tuple[Array, Array, Array]:
    """A thread's scratch with room for this many `copied` lines, and the two arrays of a `Strip`.

    Lines are padded so that a vector may overrun one by `margin` voxels.
    """
    vectors = -(-width // LANES)
    pitch = (vectors + -(-margin // LANES)) | 1  # odd, to keep lines out of each other's cache sets
    return (
        np.zeros((_COPIED + copied, pitch * LANES), np.float32),
        np.zeros((2, COMPONENTS, (vectors + 1) * LANES), np.float32),
        np.empty((2, COMPONENTS, vectors, 2), np.float32),
    )


@inline
def _x_range(disc: Array, j: int, reach: int) -> tuple[int, int]:
    """The range of x within `reach` of the disc in strip j, widened to begin at a whole vector."""
    width = len(disc)
    rim = max(
        disc[min(max(width // 2, SPACING * j), SPACING * j + SPACING - 1, width - 1)] - reach, 0
    )
    return rim - rim % LANES, width - rim


@helper
def _copy_in(
    volume: Array,
    image: tuple[int, int],
    lines: tuple[int, int],
    disc: Array,
    scratch: Array,
    first: int,
    blank: bool,
) -> None:
    """Copy a range of `lines` of an `image` (row, number) to the scratch, from its line `first`.

    What is outside the disc becomes 0. If `blank`, everything does.
    """
    width = len(disc)
    for y in range(lines[0], lines[1]):
        rim = disc[y] if 0 <= y < width and not blank else width
        for x in range(0, width, LANES):
            inside = lane_mask(rim - x, width - rim - x)
            value = load_masked(volume, (*image, y, x), inside) if inside else fill(0)
            store(scratch, (first + y - lines[0], x), value)


@helper
def _copy_out(
    volume: Array,
    image: tuple[int, int],
    lines: tuple[int, int],
    disc: Array,
    scratch: Array,
    first: int,
    adds: bool,
) -> None:
    """Write or add scratch lines from `first` to a range of `lines` of an `image`, in its disc."""
    width = len(disc)
    for y in range(max(lines[0], 0), min(lines[1], width)):
        for x in range(disc[y], width - disc[y], LANES):
            inside, value = (
                lane_mask(0, width - disc[y] - x),
                load(scratch, (first + y - lines[0], x)),
            )
            if adds:
                value += load_masked(volume, (*image, y, x), inside)
            store_masked(volume, (*image, y, x), inside, value)


@inline
def _mixing_factors(
    mixing: Mixing, row: int, near_end: bool, strip: Strip, line: int, x: int
) -> tuple[Any, Any]:
    """The second frame's weight in the instant, and the factor of the change, for one vector."""
    scale = field_at(strip, TEMPORAL_TV_WEIGHT, line, x) if mixing.weighted else fill(1)
    if not near_end:
        return fill(mixing.phase), scale
    axial = field_at(strip, Z, line, x)
    first = _visibility(fill(mixing.top + row) - fill(mixing.phase) * axial, mixing.height)
    second = _visibility(fill(mixing.top + row) + fill(1 - mixing.phase) * axial, mixing.height)
    earlier = fill(1 - mixing.phase) * maximum(first, fill(0.01))
    later = fill(mixing.phase) * maximum(second, fill(0.01))
    return later / (earlier + later), scale * minimum(first, second)


@inline
def _visibility(row: Any, rows: int) -> Any:
    """1 for a fractional `row` within the slab's `rows`, falling to 0 one row outside."""
    return maximum(fill(0), minimum(fill(1), minimum(row + fill(1), fill(rows) - row)))


@helper
def _mix(
    instants: Array,
    changes: Array,
    row: int,
    j: int,
    mixing: Mixing,
    near_end: bool,
    strip: Strip,
    disc: Array,
    scratch: Array,
    adjoint: bool,
) -> None:
    """Write the instant and the change of strip j, from the two warped frames in the scratch.

    The adjoint writes those two frames from the instant and the change, with zeros beyond the disc.
    """
    width, (start, stop) = len(disc), _x_range(disc, j, 0)
    for line in range(SPACING):
        y = SPACING * j + line
        rim = disc[y] if y < width else width
        for x in range(start, stop, LANES):
            inside = lane_mask(rim - x, width - rim - x)
            first, second = (_WARPED + line, x), (_WARPED + SPACING + line, x)
            instant, change = (row, mixing.instant, y, x), (row, mixing.change, y, x)
            weight, scale = _mixing_factors(mixing, row, near_end, strip, line, x)
            if adjoint:
                mixed = load_masked(instants, instant, inside) if mixing.instant >= 0 else fill(0)
                changed = load_masked(changes, change, inside) if mixing.change >= 0 else fill(0)
                difference = scale * changed + weight * mixed
                store(scratch, first, mixed - difference)
                store(scratch, second, difference)
            else:
                earlier = load(scratch, first)
                difference = load(scratch, second) - earlier
                if mixing.instant >= 0:
                    store_masked(instants, instant, inside, earlier + weight * difference)
                if mixing.change >= 0:
                    store_masked(changes, change, inside, scale * difference)
