"""Catmull-Rom interpolation of a vector of voxels, each at a shift of its own along one axis.

The field is smooth, so the lanes nearly always lie within a voxel of one whole step. Five plain
loads around that step then serve them all, with no gather. Lanes that stray get another round.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from rectv_core.common.arrays import Array
from rectv_core.devices.cpu.compiling import inline
from rectv_core.devices.cpu.simd import at_most, by_sign, fill, load, size

Taps = tuple[Any, Any, Any, Any, Any]  # at −2 to 2 voxels from a step


@inline
def next_round(
    work: Array, line: int, x: int, share: np.float32, pending: int
) -> tuple[int, Any, int]:
    """For shifts of `share` times a line of `work`: a step, the rests, and the lanes it serves."""
    lane = trailing_zeros(pending)
    step = np.rint(share * work[np.uintp(line), np.uintp(x + lane)])
    rest = fill(share) * load(work, (line, x)) - fill(step)
    return int(step), rest, pending & at_most(size(rest), fill(1)) | 1 << lane


@inline
def interpolate(taps: Taps, rest: Any) -> Any:
    ahead, behind = by_sign(rest, taps[3], taps[1]), by_sign(rest, taps[1], taps[3])
    beyond, rise, t = by_sign(rest, taps[4], taps[0]), ahead - taps[2], size(rest)
    slope = fill(0.5) * (ahead - behind)
    cubic = fill(0.5) * (beyond - behind) - fill(1.5) * rise
    return taps[2] + t * (slope + t * (rise - slope - cubic + t * cubic))


@inline
def distribute(value: Any, rest: Any) -> Taps:
    """The adjoint of `interpolate`."""
    t = size(rest)
    part = t * value
    bend = fill(0.5) * (part * t - part)
    beyond = bend * t
    behind = bend - beyond
    ahead = part + behind - (beyond + beyond)
    return (
        by_sign(rest, fill(0), beyond),
        by_sign(rest, behind, ahead),
        value - ahead - bend,
        by_sign(rest, ahead, behind),
        by_sign(rest, beyond, fill(0)),
    )
