"""The kernels of the primal-dual iteration. `Device` has their equations.

A thread claims a few views at a time, or a few lines y of every image. It takes those lines through
all key frames and rows, which keeps each voxel's neighbours in the cache. A vector holds `LANES`
voxels along x, and a mask says which of them are inside the disc.

`dual` holds p and any q in fixed point. `unit` and `change_unit` are the values of their 1.
"""

from typing import Any

import numpy as np

from rectv_core.common.arrays import Array
from rectv_core.devices.cpu.compiling import inline, kernel
from rectv_core.devices.cpu.simd import (
    ALL_LANES,
    fill,
    horizontal_sum,
    lane_mask,
    load_masked,
    masked,
    maximum,
    prefetch,
    sqrt,
    store_masked,
)
from rectv_core.devices.cpu.thread_pool import shared_range
from rectv_core.numerics.device import DUAL_UNIT, GRADIENT_COMPONENTS, FixedPointDual
from rectv_core.numerics.projection.gridding import LANES

# What a thread claims at once. More share the work less evenly. Fewer lines fetch their neighbours
# along y more often.
_VIEWS_AT_ONCE, _LINES_AT_ONCE = 32, 16
_single = np.float32  # a Python float in a kernel would turn the arithmetic to double precision
_Q = GRADIENT_COMPONENTS  # the first component of q
_Voxel = tuple[int, int, int, int]  # (row, frame, y, x) of a vector's first lane
_Masks = tuple[int, int, int]  # as `_masks` gives them
_Scalars = tuple[float, float, float]  # σ, ρ and the time scale
_Components = tuple[Any, Any, Any, Any]  # a vector of lanes for each of x, y, row and time


@kernel
def clear(values: Array, counter: Array) -> None:
    """Set a flat array to 0, on all threads."""
    for first in shared_range(counter, len(values), step=2**16):
        values[first : first + 2**16] = 0


@kernel
def update_data_dual(
    predicted: Array,
    measured: Array,
    residual: Array,
    dual: Array,
    by_view: Array,
    by_frequency: Array,
    weights: Array,
    relaxation: float,
    sums: Array,
    counter: Array,
) -> None:
    """Do `Device.update_data_dual`, a few views of every row at a time."""
    rho, half_rho = _single(relaxation), _single(relaxation / 2)
    rows, views, _ = dual.shape
    for first in shared_range(counter, views, step=_VIEWS_AT_ONCE):
        for row, offset in np.ndindex(rows, min(_VIEWS_AT_ONCE, views - first)):
            view = first + offset
            squares = _single(0)
            for k in range(len(by_frequency)):
                sigma, w = by_view[view] * by_frequency[k], weights[k]
                error = predicted[row, view, k] - measured[row, view, k]
                dual[row, view, k] += rho * sigma / (w + sigma) * (w * error - dual[row, view, k])
                relaxed = residual[row, view, k] + half_rho * (error - residual[row, view, k])
                residual[row, view, k] = relaxed
                squares += w * relaxed * relaxed
            sums[row, view] = squares


@inline
def _masks(disc: Array, y: int, x: int) -> _Masks:
    """The lanes in the disc, those whose neighbour at x + 1 is too, and likewise at y + 1."""
    width, next_rim = len(disc), disc[min(y + 1, len(disc) - 1)]
    inside = lane_mask(0, width - disc[y] - x)
    has_next_x = lane_mask(0, width - disc[y] - x - 1)
    return inside, has_next_x, inside & lane_mask(next_rim - x, width - next_rim - x)


@inline
def _gradient(volume: Array, at: _Voxel, masks: _Masks, time_scale: Any) -> _Components:
    """Forward differences (x, y, row, time) of a vector of voxels, 0 where they leave the disc."""
    (rows, frames, width, _), (row, frame, y, x) = volume.shape, at
    # Past the last line, row or frame, a voxel is its own neighbour.
    next_y, next_row = min(y + 1, width - 1), min(row + 1, rows - 1)
    next_frame = min(frame + 1, frames - 1)
    inside, has_next_x, has_next_y = masks
    here = load_masked(volume, at, inside)
    return (
        masked(has_next_x, load_masked(volume, (row, frame, y, x + 1), has_next_x) - here),
        masked(has_next_y, load_masked(volume, (row, frame, next_y, x), inside) - here),
        load_masked(volume, (next_row, frame, y, x), inside) - here,
        time_scale * (load_masked(volume, (row, next_frame, y, x), inside) - here),
    )


@inline
def _length(x: Any, y: Any, z: Any, t: Any) -> Any:
    return sqrt(x * x + y * y + z * z + t * t)


@inline
def _load_dual(dual: Array, at: _Voxel, inside: int) -> _Components:
    row, frame, y, x = at
    return (
        load_masked(dual, (row, frame, 0, y, x), inside),
        load_masked(dual, (row, frame, 1, y, x), inside),
        load_masked(dual, (row, frame, 2, y, x), inside),
        load_masked(dual, (row, frame, 3, y, x), inside),
    )


@inline
def _prefetch(volume: Array, extrapolated: Array, dual: Array, at: _Voxel) -> None:
    """Prefetch two lines on. The disc's lines are too short for the processor to foresee them."""
    row, frame, y, x = at
    for axis in range(4):
        prefetch(dual, (row, frame, axis, y + 2, x))
    prefetch(volume, (row + 1, frame, y + 2, x))
    prefetch(extrapolated, (row + 1, frame, y + 2, x))


@inline
def _update_dual_vector(
    arrays: tuple[Array, Array, Array, Array],
    is_warped: bool,
    at: _Voxel,
    masks: _Masks,
    scalars: _Scalars,
) -> Any:
    """Update p for a vector of voxels, and return their |∇f|."""
    (row, frame, y, x), inside, (step, relaxation, time_scale) = at, masks[0], scalars
    volume, extrapolated, time_differences, dual = arrays
    sigma, rho, scale = fill(step), fill(relaxation), fill(time_scale)
    dx, dy, dz, dt = _gradient(extrapolated, at, masks, scale)
    if is_warped:
        dt = scale * load_masked(time_differences, at, inside)
    px, py, pz, pt = _load_dual(dual, at, inside)
    _prefetch(volume, extrapolated, dual, at)
    qx, qy, qz, qt = px + sigma * dx, py + sigma * dy, pz + sigma * dz, pt + sigma * dt
    shrink = fill(DUAL_UNIT) / maximum(_length(qx, qy, qz, qt), fill(DUAL_UNIT))
    store_masked(dual, (row, frame, 0, y, x), inside, px + rho * (shrink * qx - px))
    store_masked(dual, (row, frame, 1, y, x), inside, py + rho * (shrink * qy - py))
    store_masked(dual, (row, frame, 2, y, x), inside, pz + rho * (shrink * qz - pz))
    store_masked(dual, (row, frame, 3, y, x), inside, pt + rho * (shrink * qt - pt))
    dx, dy, dz, static_dt = _gradient(volume, at, masks, scale)
    return _length(dx, dy, dz, dt if is_warped else static_dt)


@inline
def _gradient_of_change(volume: Array, at: _Voxel, masks: _Masks) -> tuple[Any, Any, Any]:
    """∇ₛD of a vector of voxels, for a key frame that has a next one and is not warped."""
    row, frame, y, x = at
    ax, ay, az, _ = _gradient(volume, at, masks, fill(0))
    bx, by, bz, _ = _gradient(volume, (row, frame + 1, y, x), masks, fill(0))
    return bx - ax, by - ay, bz - az


@inline
def _update_change_vector(
    arrays: tuple[Array, Array, Array, Array],
    is_warped: bool,
    at: _Voxel,
    masks: _Masks,
    step: float,
    relaxation: float,
) -> Any:
    """Update q for a vector of voxels, and return their |∇ₛD f|."""
    (row, frame, y, x), inside = at, masks[0]
    volume, extrapolated, time_differences, dual = arrays
    if is_warped:
        dx, dy, dz, _ = _gradient(time_differences, at, masks, fill(0))
        fx, fy, fz = dx, dy, dz
    else:
        dx, dy, dz = _gradient_of_change(extrapolated, at, masks)
        fx, fy, fz = _gradient_of_change(volume, at, masks)
    at_x, at_y, at_z = (
        (row, frame, _Q, y, x),
        (row, frame, _Q + 1, y, x),
        (row, frame, _Q + 2, y, x),
    )
    qx, qy = load_masked(dual, at_x, inside), load_masked(dual, at_y, inside)
    qz, sigma, rho = load_masked(dual, at_z, inside), fill(step), fill(relaxation)
    for axis in range(_Q, _Q + 3):
        prefetch(dual, (row, frame, axis, y + 2, x))
    rx, ry, rz = qx + sigma * dx, qy + sigma * dy, qz + sigma * dz
    shrink = fill(DUAL_UNIT) / maximum(sqrt(rx * rx + ry * ry + rz * rz), fill(DUAL_UNIT))
    store_masked(dual, at_x, inside, qx + rho * (shrink * rx - qx))
    store_masked(dual, at_y, inside, qy + rho * (shrink * ry - qy))
    store_masked(dual, at_z, inside, qz + rho * (shrink * rz - qz))
    return sqrt(fx * fx + fy * fy + fz * fz)


@kernel
def update_gradient_dual(
    volume: Array,
    extrapolated: Array,
    time_differences: Array,
    warped: Array,
    dual: Array,
    disc: Array,
    p: FixedPointDual,
    q: FixedPointDual,
    relaxation: float,
    time_scale: float,
    sums: Array,
    counter: Array,
) -> None:
    """Do `Device.update_gradient_dual`. It takes each line for p, and then for q."""
    arrays, scalars = (
        (volume, extrapolated, time_differences, dual),
        (p.step, relaxation, time_scale),
    )
    (rows, frames, components, width, _), unmasked = dual.shape, (ALL_LANES, ALL_LANES, ALL_LANES)
    for first in shared_range(counter, width, step=_LINES_AT_ONCE):
        for row, frame in np.ndindex(rows, frames):
            is_warped, has_change = warped[frame] != 0, components > _Q and frame + 1 < frames
            for y in range(first, min(first + _LINES_AT_ONCE, width)):
                variation, rim = fill(0), max(disc[y], disc[min(y + 1, width - 1)])
                for x in range(disc[y], width - disc[y], LANES):
                    at = row, frame, y, x
                    if rim <= x < width - rim - LANES:  # compiled separately, without masks
                        variation += _update_dual_vector(arrays, is_warped, at, unmasked, scalars)
                    else:
                        masks = _masks(disc, y, x)
                        variation += _update_dual_vector(arrays, is_warped, at, masks, scalars)
                of_change = fill(0)
                for x in range(disc[y], width - disc[y] if has_change else 0, LANES):
                    at = row, frame, y, x
                    if rim <= x < width - rim - LANES:
                        of_change += _update_change_vector(
                            arrays, is_warped, at, unmasked, q.step, relaxation
                        )
                    else:
                        of_change += _update_change_vector(
                            arrays, is_warped, at, _masks(disc, y, x), q.step, relaxation
                        )
                weighted = fill(p.unit) * variation + fill(q.unit) * of_change
                sums[row, frame * width + y] = DUAL_UNIT * horizontal_sum(weighted)


@inline
def _minus_divergence(dual_above: Array, dual: Array, first: int, at: _Voxel, inside: int) -> Any:
    """∇ₛᵀ of the dual's three components from the `first` on, by backward differences.

    A dual is 0 wherever its gradient leaves the volume, so only each axis's first voxel is special.
    """
    row, frame, y, x = at
    total = load_masked(dual, (row, frame, first, y, x - 1), inside & lane_mask(1 - x, LANES))
    for axis in range(first, first + 3):
        total -= load_masked(dual, (row, frame, axis, y, x), inside)
        prefetch(dual, (row, frame, axis, y + 2, x))
    if y:
        total += load_masked(dual, (row, frame, first + 1, y - 1, x), inside)
    if row:
        total += load_masked(dual, (row - 1, frame, first + 2, y, x), inside)
    elif len(dual_above):
        total += load_masked(dual_above, (0, frame, first + 2, y, x), inside)
    return total


@kernel
def extract_time_dual(
    dual_above: Array,
    dual: Array,
    warped: Array,
    disc: Array,
    time_unit: float,
    change_unit: float,
    out: Array,
    counter: Array,
) -> None:
    """Do `Device.extract_time_dual`, an image at a time. `time_unit` includes the time scale."""
    rows, frames, components, width, _ = dual.shape
    for image in shared_range(counter, rows * frames):
        row, frame = image // frames, image % frames
        for y in range(width if warped[frame] else 0):
            for x in range(disc[y], width - disc[y], LANES):
                at, inside = (row, frame, y, x), lane_mask(0, width - disc[y] - x)
                values = fill(time_unit) * load_masked(dual, (row, frame, 3, y, x), inside)
                if components > _Q:
                    values += fill(change_unit) * _minus_divergence(
                        dual_above, dual, _Q, at, inside
                    )
                store_masked(out, at, inside, values)


@kernel
def update_volume(
    volume: Array,
    extrapolated: Array,
    warped: Array,
    dual_above: Array,
    dual: Array,
    disc: Array,
    step: float,
    relaxation: float,
    unit: float,
    change_unit: float,
    time_scale: float,
    sums: Array,
    counter: Array,
) -> None:
    """Do `Device.update_volume`. `step` is τ."""
    minus_tau, rho, time_unit = fill(-step), fill(relaxation), fill(unit * time_scale)
    rows, frames, components, width, _ = dual.shape
    for first in shared_range(counter, width, step=_LINES_AT_ONCE):
        for row, frame in np.ndindex(rows, frames):
            has_next = frame + 1 < frames and not warped[frame]
            for y in range(first, min(first + _LINES_AT_ONCE, width)):
                squares = fill(0)
                for x in range(disc[y], width - disc[y], LANES):
                    at, inside = (row, frame, y, x), lane_mask(0, width - disc[y] - x)
                    prefetch(volume, (row, frame, y + 2, x))
                    prefetch(extrapolated, (row, frame + 1, y + 2, x))
                    prefetch(dual, (row, frame, 3, y + 2, x))
                    direction = load_masked(extrapolated, at, inside)
                    direction += fill(unit) * _minus_divergence(dual_above, dual, 0, at, inside)
                    if has_next:  # Dᵀ takes from this frame what it gives to the next
                        given = time_unit * load_masked(dual, (row, frame, 3, y, x), inside)
                        if components > _Q:
                            of_q = _minus_divergence(dual_above, dual, _Q, at, inside)
                            given += fill(change_unit) * of_q
                        later = row, frame + 1, y, x
                        so_far = load_masked(extrapolated, later, inside)
                        store_masked(extrapolated, later, inside, so_far + given)
                        direction -= given
                    old, update = load_masked(volume, at, inside), minus_tau * direction
                    store_masked(extrapolated, at, inside, old + update + update)
                    store_masked(volume, at, inside, old + rho * update)
                    squares += update * update
                sums[row, frame * width + y] = horizontal_sum(squares)
