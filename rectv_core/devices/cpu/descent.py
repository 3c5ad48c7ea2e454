"""Kernels of the primal-dual iteration, as `Device` specifies them.

Each does the share `[first, last)` of the views, or of the lines y of every image. Walking a few
lines through all frames and rows keeps each voxel's neighbours in the cache.
"""

import numpy as np

from rectv_core.arrays import Array
from rectv_core.devices.cpu.compiling import inline, kernel

_single = np.float32  # a Python float in a kernel would turn the arithmetic to double precision


@kernel
def update_data_dual(
    predicted: Array,
    measured: Array,
    residual: Array,
    dual: Array,
    by_view: Array,
    by_frequency: Array,
    relaxation: float,
    sums: Array,
    first: int,
    last: int,
) -> None:
    rho, half_rho = _single(relaxation), _single(relaxation / 2)
    for row in range(len(dual)):
        for view in range(first, last):
            total = _single(0)
            for k in range(len(by_frequency)):
                sigma = by_view[view] * by_frequency[k]
                error = predicted[row, view, k] - measured[row, view, k]
                dual[row, view, k] += (
                    rho * sigma / (_single(1) + sigma) * (error - dual[row, view, k])
                )
                miss = residual[row, view, k] + half_rho * (error - residual[row, view, k])
                residual[row, view, k] = miss
                total += miss * miss
            sums[row, view] = total


@inline
def _differences(volume: Array, row: int, frame: int, y: int, disc: Array, out: Array) -> None:
    """Forward differences (x, y, row, frame) along the chord of the disc at line `y`."""
    rows, frames, width, _ = volume.shape
    start, stop = disc[y], width - disc[y]
    here = volume[row, frame, y, start:stop]
    # Past the last row or frame, a voxel is its own neighbour.
    below = volume[row, frame, min(y + 1, width - 1), start:stop]
    deeper = volume[min(row + 1, rows - 1), frame, y, start:stop]
    later = volume[row, min(frame + 1, frames - 1), y, start:stop]
    for x in range(len(here) - 1):
        out[0, x] = here[x + 1] - here[x]
    out[0, len(here) - 1] = 0
    for x in range(len(here)):
        out[1, x] = below[x] - here[x]
        out[2, x] = deeper[x] - here[x]
        out[3, x] = later[x] - here[x]
    for x in range(disc[min(y + 1, width - 1)] - start):  # where the next chord is shorter
        out[1, x] = out[1, len(here) - 1 - x] = 0


@kernel
def update_gradient_dual(
    volume: Array,
    ahead: Array,
    dual: Array,
    disc: Array,
    step: float,
    relaxation: float,
    tv_weight: float,
    time_scale: float,
    sums: Array,
    first: int,
    last: int,
) -> None:
    sigma, rho = _single(step), _single(relaxation)
    limit, scale = _single(tv_weight), _single(time_scale)
    rows, frames, width, _ = volume.shape
    change = np.empty((4, width), np.float32)
    dx, dy, dz, dt = change[0], change[1], change[2], change[3]
    for row in range(rows):
        for frame in range(frames):
            for y in range(first, last):
                start, stop = disc[y], width - disc[y]
                _differences(volume, row, frame, y, disc, change)
                total = _single(0)
                for x in range(stop - start):
                    total += np.sqrt(dx[x] ** 2 + dy[x] ** 2 + dz[x] ** 2 + (scale * dt[x]) ** 2)
                sums[row, frame, y] = total

                _differences(ahead, row, frame, y, disc, change)
                px, py = dual[row, frame, 0, y, start:stop], dual[row, frame, 1, y, start:stop]
                pz, pt = dual[row, frame, 2, y, start:stop], dual[row, frame, 3, y, start:stop]
                for x in range(stop - start):
                    qx, qy = px[x] + sigma * dx[x], py[x] + sigma * dy[x]
                    qz, qt = pz[x] + sigma * dz[x], pt[x] + sigma * scale * dt[x]
                    length = np.sqrt(qx * qx + qy * qy + qz * qz + qt * qt)
                    shrink = limit / length if length > limit else _single(1)
                    px[x] += rho * (shrink * qx - px[x])
                    py[x] += rho * (shrink * qy - py[x])
                    pz[x] += rho * (shrink * qz - pz[x])
                    pt[x] += rho * (shrink * qt - pt[x])


@kernel
def update_volume(
    volume: Array,
    ahead: Array,
    dual: Array,
    disc: Array,
    step: float,
    relaxation: float,
    time_scale: float,
    sums: Array,
    first: int,
    last: int,
) -> None:
    tau, rho, scale = _single(step), _single(relaxation), _single(time_scale)
    rows, frames, width, _ = volume.shape
    nothing = np.zeros(width, np.float32)
    inflow = np.empty(width, np.float32)
    # The dual is 0 wherever the gradient is, so only the first voxel of each axis is special.
    for row in range(rows):
        for frame in range(frames):
            for y in range(first, last):
                chord = slice(disc[y], width - disc[y])
                px, py = dual[row, frame, 0, y, chord], dual[row, frame, 1, y, chord]
                pz, pt = dual[row, frame, 2, y, chord], dual[row, frame, 3, y, chord]
                above = dual[row, frame, 1, y - 1, chord] if y else nothing
                shallower = dual[row - 1, frame, 2, y, chord] if row else nothing
                earlier = dual[row, frame - 1, 3, y, chord] if frame else nothing
                for x in range(len(px)):
                    across = above[x] - py[x] + shallower[x] - pz[x] - px[x]
                    inflow[x] = across + scale * (earlier[x] - pt[x])
                for x in range(len(px) - 1):
                    inflow[x + 1] += px[x]

                now, next_ = volume[row, frame, y, chord], ahead[row, frame, y, chord]
                total = _single(0)
                for x in range(len(now)):
                    old = now[x]
                    move = -tau * (next_[x] + inflow[x])
                    next_[x], now[x] = old + move + move, old + rho * move
                    total += move * move
                sums[row, frame, y] = total
