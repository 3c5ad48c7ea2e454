"""Kernels of the registration, as `Device` specifies them."""

from typing import Any

import numpy as np

from rectv_core.common.arrays import Array
from rectv_core.devices.cpu.compiling import inline, kernel
from rectv_core.devices.cpu.simd import (
    between,
    fill,
    load,
    load_some,
    only,
    root,
    store,
    store_some,
)
from rectv_core.devices.cpu.thread_pool import take
from rectv_core.method.flow.field import SPACING
from rectv_core.method.projection.gridding import LANES

_LINES = 16  # of a turn
_BEFORE = SPACING // 2  # voxels of a node's box that lie before it
_EVEN_LANES = (2**LANES - 1) // 3
_BONDS, _REST = 9, 13  # in a node's equations
_Node = tuple[int, int, int, int]  # interval, z, y, x
_Vector = tuple[Any, Any, Any]


@kernel
def blur(source: Array, out: Array, taps: Array, in_plane: bool, turns: Array) -> None:
    """Along y and x, or else along the rows."""
    (rows, images, width, _), reach = source.shape, len(taps) // 2
    line, bands = np.zeros(width + 2 * reach + LANES, np.float32), -(-width // _LINES)
    while True:
        turn = take(turns, 1)
        if turn >= images * bands:
            return
        image, first = turn // bands, turn % bands * _LINES
        for row, offset in np.ndindex(rows, min(_LINES, width - first)):
            y = first + offset
            for x in range(0, width, LANES):
                inside, summed = between(0, width - x), fill(0)
                for tap in range(len(taps)):
                    if in_plane:
                        at = row, image, min(max(y + tap - reach, 0), width - 1), x
                    else:
                        at = min(max(row + tap - reach, 0), rows - 1), image, y, x
                    summed += fill(taps[tap]) * load_some(source, at, inside)
                if in_plane:
                    store(line, (reach + x,), summed)
                else:
                    store_some(out, (row, image, y, x), inside, summed)
            if not in_plane:
                continue
            for x in range(reach):
                line[x], line[reach + width + x] = line[reach], line[reach + width - 1]
            for x in range(0, width, LANES):
                summed = fill(0)
                for tap in range(len(taps)):
                    summed += fill(taps[tap]) * load(line, (x + tap,))
                store_some(out, (row, image, y, x), between(0, width - x), summed)


@kernel
def sum_moments(pair: Array, disc: Array, softness: float, sums: Array, turns: Array) -> None:
    """A turn is a line of nodes. Its voxels are summed down the columns first."""
    rows, width, (count, depth, height, nodes) = len(pair), len(disc), sums.shape
    columns = np.empty((count, SPACING * nodes + _BEFORE + LANES), np.float32)
    while True:
        turn = take(turns, 1)
        if turn >= depth * height:
            return
        k, j = turn // height, turn % height
        columns[:] = 0
        for row in range(max(SPACING * k - _BEFORE, 0), min(SPACING * k + _BEFORE, rows)):
            above, below = max(row - 1, 0), min(row + 1, rows - 1)
            per_row, half = fill(1 / max(below - above, 1)), fill(0.5)
            for y in range(max(SPACING * j - _BEFORE, 1), min(SPACING * j + _BEFORE, width - 1)):
                rim = max(disc[y], 1)
                for x in range(rim, width - rim, LANES):
                    inside = between(0, width - rim - x)
                    m = load_some(pair, (row, 0, y, x), inside)
                    d = load_some(pair, (row, 1, y, x), inside)
                    gz = per_row * _across(pair, (below, 0, y, x), (above, 0, y, x), inside)
                    gy = half * _across(pair, (row, 0, y + 1, x), (row, 0, y - 1, x), inside)
                    gx = half * _across(pair, (row, 0, y, x + 1), (row, 0, y, x - 1), inside)
                    miss = fill(softness) * d
                    w = only(inside, fill(1) / root(fill(1) + miss * miss))
                    wz, wy, wx, wm, wd = w * gz, w * gy, w * gx, w * m, w * d
                    tensor = wz * gz, wz * gy, wz * gx, wy * gy, wy * gx, wx * gx
                    terms = (*tensor, wz * d, wy * d, wx * d, wm * m, wm, wm * d, w, wd, wd * d)
                    for moment in range(len(terms)):
                        at = moment, x + _BEFORE
                        store(columns, at, load(columns, at) + terms[moment])
        for moment in range(count):
            for i in range(nodes):
                box = np.float32(0)
                for column in range(SPACING):
                    box += columns[moment, SPACING * i + column]
                sums[moment, k, j, i] = box


@inline
def _across(array: Array, ahead: Any, behind: Any, inside: int) -> Any:
    return load_some(array, ahead, inside) - load_some(array, behind, inside)


@kernel
def relax(nodes: Array, system: Array, span: int, parity: int, factor: float, turns: Array) -> None:
    """A turn is a plane of nodes. All lanes are solved, and those of the other colour dropped."""
    intervals, _, depth, height, count = nodes.shape
    while True:
        turn = take(turns, 1)
        if turn >= intervals * depth:
            return
        t, k = turn // depth, turn % depth
        for j in range(height):
            colour = _EVEN_LANES << (parity + t + k + j) % 2
            for i in range(0, count, LANES):
                at, some = (t, k, j, i), between(0, count - i)
                old, new = _three(nodes, 0, at, some), _solve(nodes, system, span, at, some)
                for axis in range(3):
                    move = only(colour, fill(factor) * (new[axis] - old[axis]))
                    store_some(nodes, (t, axis, k, j, i), some, old[axis] + move)


@inline
def _three(array: Array, first: int, at: _Node, some: int) -> _Vector:
    t, k, j, i = at
    return (
        load_some(array, (t, first, k, j, i), some),
        load_some(array, (t, first + 1, k, j, i), some),
        load_some(array, (t, first + 2, k, j, i), some),
    )


@inline
def _solve(nodes: Array, system: Array, span: int, at: _Node, some: int) -> _Vector:
    (intervals, _, depth, height, count), (t, k, j, i) = nodes.shape, at
    a = b = c = d = e = f = z = y = x = fill(0)
    for pair in range(max(t - span + 1, 0), min(t, intervals - span) + 1):
        zz, zy, zx = _three(system, 0, (pair, k, j, i), some)
        yy, yx, xx = _three(system, 3, (pair, k, j, i), some)
        bz, by, bx = _three(system, 6, (pair, k, j, i), some)
        a, b, c, d, e, f = a + zz, b + zy, c + zx, d + yy, e + yx, f + xx
        z, y, x = z + bz, y + by, x + bx
        if span == 2:
            vz, vy, vx = _three(nodes, 0, (2 * pair + 1 - t, k, j, i), some)
            z = z - (zz * vz + zy * vy + zx * vx)
            y = y - (zy * vz + yy * vy + yx * vx)
            x = x - (zx * vz + yx * vy + xx * vx)
    held = load_some(system, (t, _REST, k, j, i), some), z, y, x
    held = _bond(nodes, system, 0, at, (t + 1, k, j, i), some * (t + 1 < intervals), True, held)
    held = _bond(nodes, system, 0, at, (t - 1, k, j, i), some * (t > 0), False, held)
    held = _bond(nodes, system, 1, at, (t, k + 1, j, i), some * (k + 1 < depth), True, held)
    held = _bond(nodes, system, 1, at, (t, k - 1, j, i), some * (k > 0), False, held)
    held = _bond(nodes, system, 2, at, (t, k, j + 1, i), some * (j + 1 < height), True, held)
    held = _bond(nodes, system, 2, at, (t, k, j - 1, i), some * (j > 0), False, held)
    held = _bond(nodes, system, 3, at, (t, k, j, i + 1), between(0, count - i - 1), True, held)
    held = _bond(nodes, system, 3, at, (t, k, j, i - 1), some & between(1 - i, LANES), False, held)
    stiffness, z, y, x = held
    a, d, f = a + stiffness, d + stiffness, f + stiffness
    # Cramer's rule.
    zz, zy, zx = d * f - e * e, c * e - b * f, b * e - c * d
    yy, yx, xx = a * f - c * c, b * c - a * e, a * d - b * b
    inverse = fill(1) / (a * zz + b * zy + c * zx)
    return (
        inverse * (zz * z + zy * y + zx * x),
        inverse * (zy * z + yy * y + yx * x),
        inverse * (zx * z + yx * y + xx * x),
    )


@inline
def _bond(
    nodes: Array,
    system: Array,
    axis: int,
    at: _Node,
    other: _Node,
    some: int,
    is_next: bool,
    held: tuple[Any, Any, Any, Any],
) -> tuple[Any, Any, Any, Any]:
    """Add a neighbour to the stiffness and the three sides that are `held`."""
    if not some:
        return held
    (t, k, j, i), (z, y, x) = at if is_next else other, _three(nodes, 0, other, some)
    bond = load_some(system, (t, _BONDS + axis, k, j, i), some)
    return held[0] + bond, held[1] + bond * z, held[2] + bond * y, held[3] + bond * x
