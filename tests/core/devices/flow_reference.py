"""The kernels that follow the motion in plain NumPy, from what their protocols say of them.

Also the cases that every device is put to, and how to run them there. Functions come in pairs: one
that takes a `device` runs its kernel (`blurred`), and the other gives what is expected (`blur`).
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

from rectv_core.numerics.flow.field import SPACING, node_count
from rectv_core.numerics.flow.kernels import Rolled, Warp
from rectv_core.numerics.flow.warps import upload_warps
from rectv_core.numerics.projection.gridding import Grid

FRAMES, SCALE = (2, 0), 1.7


@dataclass(frozen=True)
class WarpCase:
    width: int = 21
    rows: int = 6
    top: int = 0
    below: int = 0  # rows of the slab after those of the arrays
    longest: tuple = (1.5, 3, 3)
    field: str = "rough"  # or `smooth`; or `even`, which is the longest everywhere
    phase: float = 0.5
    weighted: bool = True

    @property
    def height(self):
        return self.top + self.rows + self.below

    def nodes(self):
        rng = np.random.default_rng(0)
        shape = 4, node_count(self.height), node_count(self.width), node_count(self.width)
        nodes = {
            "rough": rng.uniform(-1, 1, shape),
            "smooth": np.sin(np.tensordot([2, 0.5, 0.2, 0.15], np.indices(shape), 1)),
            "even": np.ones(shape) * np.reshape([1, -1, 1, 1], (4, 1, 1, 1)),
        }[self.field]
        nodes = (nodes * np.reshape([*self.longest, 1], (4, 1, 1, 1))).astype(np.float32)
        nodes[3] = np.abs(nodes[3])
        return nodes

    def noise(self, seed, *images, corners=0):
        shape = self.rows, *images, self.width, self.width
        values = np.random.default_rng(seed).standard_normal(shape, np.float32)
        return np.where(Grid(self.width).mask(), values, np.float32(corners))


WARPS = [
    WarpCase(),
    WarpCase(width=3, rows=2),
    WarpCase(width=15, rows=1, phase=0.25, weighted=False),
    WarpCase(width=16, rows=1, longest=(0, 2, 2)),
    WarpCase(width=17, rows=5, top=3, below=6, phase=5 / 6),
    WarpCase(width=18, rows=4, top=6, longest=(5, 1, 1), field="smooth", phase=1 / 3),
    WarpCase(width=32, rows=9, longest=(4, 4, 4), field="even"),  # by whole voxels
    WarpCase(width=33, rows=3, longest=(9, 45, 45), phase=0.8),  # out of the image
    WarpCase(width=20, rows=2, top=1, below=1, longest=(0, 0, 0), phase=0.0),
    WarpCase(width=19, rows=3, longest=(2, 6, 6), field="even", phase=1.0),
    WarpCase(width=40, rows=5, field="smooth", weighted=False),
    WarpCase(width=101, rows=2, longest=(0, 9, 7), field="smooth", phase=0.4),
    WarpCase(width=90, rows=2, longest=(0.5, 38, 30)),
    WarpCase(width=48, rows=7, longest=(5, 9, 7), field="smooth"),
]
# (rows, width), for the kernels of the registration.
SIZES = [(1, 3), (1, 17), (2, 15), (3, 16), (6, 34), (9, 21), (2, 70)]
# ((intervals, z, y, x), and the shift and the axis of the neighbour)
FORMULAS = [
    ((1, 1, 1, 1), 1, 0),
    ((3, 4, 5, 6), -1, 0),
    ((2, 1, 7, 3), 1, 1),
    ((5, 9, 40, 41), -1, 2),
]
# (intervals, span, rows, width)
SYSTEMS = [(1, 1, 1, 3), (2, 2, 2, 14), (3, 1, 9, 21), (5, 2, 6, 10), (2, 1, 1, 61), (3, 2, 3, 66)]


def warped(device, case, parts=(True, True)):
    """Images 1 and 2 of four are the instant and the change. What is not written stays 7."""
    warps, warper = _on(device, case)
    volume = device.upload(case.noise(1, 3, corners=np.nan))
    out = device.upload(np.full((case.rows, 4, case.width, case.width), 7, np.float32))
    warper.forward(volume, case.top, warps, *(out if wanted else None for wanted in parts))
    return device.download(out)


def warped_adjoint(device, case, parts=(True, True)):
    """What is added to a volume of ones, from images 1 and 2 of `case.noise(2, 4)`."""
    warps, warper = _on(device, case)
    given = device.upload(case.noise(2, 4, corners=np.nan))
    frames = [given if wanted else None for wanted in parts]
    for _ in range(2):  # the second finds the scratch used
        volume = device.upload(np.ones((case.rows, 3, case.width, case.width), np.float32))
        warper.adjoint(volume, case.top, warps, *frames)
    return device.download(volume) - 1


def _on(device, case):
    """The field is the second of two, from frame 2 to frame 0."""
    nodes = device.upload(np.stack([np.nan * case.nodes(), case.nodes()]))
    warp = Warp(FRAMES, 1, case.longest, case.phase, instant=1, change=2)
    warper = device.flow.warper(Grid(case.width), case.rows + 1)
    return upload_warps(device, [warp], nodes, case.height, case.weighted), warper


def warped_together(device, at_once):
    """There and back, by warps that share frames, and of which only some rise or give a change."""
    case = WarpCase(width=18, rows=5)
    nodes = device.upload(np.stack([k * case.nodes() for k in (1, -0.5)]))
    each = [
        Warp((0, 1), 0, case.longest, 1 / 3, instant=0),
        Warp((0, 1), 0, case.longest, 2 / 3, instant=1, change=0),
        Warp((1, 2), 1, (0, 3, 3), instant=2, change=1),
    ]
    warps = upload_warps(device, each, nodes, case.height)
    warper = device.flow.warper(Grid(case.width), case.rows, at_once)
    volume, instants, changes = (device.upload(case.noise(seed, 3)) for seed in range(3))
    warper.forward(volume, 0, warps, instants, changes)
    warper.adjoint(volume, 0, warps, instants, changes)
    return np.stack([*map(device.download, (volume, instants, changes))])


def warp_reference(case, parts=(True, True)):
    volume, mask = case.noise(1, 3), Grid(case.width).mask()
    a, row = case.phase, case.top + np.arange(case.rows)
    field = _at_voxels(case.nodes(), row, case.width)
    moved_frames, visible = [], []
    for frame, along in zip(FRAMES, (-a, 1 - a), strict=True):
        values = volume[:, frame]
        for axis in range(3):
            values = _shifted(values, along * field[axis], axis)
        moved_frames.append(values)
        source = row[:, None, None] + along * field[0]
        visible.append(np.clip(np.minimum(source + 1, case.height - source), 0, 1))
    w0, w1 = (1 - a) * np.maximum(visible[0], 0.01), a * np.maximum(visible[1], 0.01)
    instant = (w0 * moved_frames[0] + w1 * moved_frames[1]) / (w0 + w1)
    change = field[3] ** case.weighted * np.minimum(*visible) * (moved_frames[1] - moved_frames[0])
    out = np.full((case.rows, 4, case.width, case.width), 7.0)
    for i, values in enumerate((instant, change)):
        out[:, 1 + i] = np.where(mask & parts[i], values, 7)
    return out


def warp_adjoint_reference(case, parts=(True, True)):
    """Each step of `warp_reference` transposed, in the opposite order."""
    given, mask = case.noise(2, 4), Grid(case.width).mask()
    a, row = case.phase, case.top + np.arange(case.rows)
    field = _at_voxels(case.nodes(), row, case.width)
    sources = (row[:, None, None] + along * field[0] for along in (-a, 1 - a))
    visible = [np.clip(np.minimum(source + 1, case.height - source), 0, 1) for source in sources]
    weights = np.reshape([1 - a, a], (2, 1, 1, 1)) * np.maximum(visible, 0.01)
    change = parts[1] * field[3] ** case.weighted * np.minimum(*visible) * given[:, 2]
    out = np.zeros((case.rows, 3, case.width, case.width))
    for side, frame in enumerate(FRAMES):
        values = parts[0] * weights[side] / weights.sum(axis=0) * given[:, 1]
        values += (2 * side - 1) * change
        for axis in 2, 1, 0:
            spread = np.zeros_like(values)
            for index, weight in _taps((side - a) * field[axis], axis):
                np.add.at(spread, index, weight * values)
            values = spread
        out[:, frame] = mask * values
    return out


def _at_voxels(nodes, rows, width):
    for axis, voxels in enumerate((rows, np.arange(width), np.arange(width)), 1):
        linear = np.maximum(0, 1 - np.abs(voxels[:, None] / SPACING - np.arange(nodes.shape[axis])))
        nodes = np.moveaxis(np.tensordot(linear, nodes, (1, axis)), 0, axis)
    return nodes


def _taps(shifts, axis):
    """Where each of the four lies, and its weight."""
    index, last = [*np.indices(shifts.shape)], shifts.shape[axis] - 1
    wanted = index[axis] + shifts
    for step in range(-1, 3):
        place = np.floor(wanted).astype(int) + step
        t = np.abs(wanted - place)
        weight = np.where(t < 1, 1 - 2.5 * t**2 + 1.5 * t**3, 2 - 4 * t + 2.5 * t**2 - 0.5 * t**3)
        index[axis] = np.clip(place, 0, last)
        yield tuple(index), weight * ((index[axis] == place) | (axis == 0))


def _shifted(values, shifts, axis):
    return sum(weight * values[index] for index, weight in _taps(shifts, axis))


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def taps_of(reach):
    taps = np.exp(-np.abs(np.arange(-reach, reach + 1)) / 2)
    return (taps / taps.sum()).astype(np.float32)


def blurred(device, rows, width, reach, zero_padded):
    source, out = (device.upload(noise(2, rows, 2, width + 1, width) * k) for k in (1, np.nan))
    device.flow.blur(source, out, taps_of(reach), zero_padded)
    return device.download(out)


def blur(rows, width, reach, zero_padded):
    images = noise(2, rows, 2, width + 1, width).astype(float)
    for axis in (1, 3, 4) if rows > 1 else (3, 4):
        images = convolve1d(
            images, taps_of(reach), axis, mode="constant" if zero_padded else "nearest"
        )
    return images


def summed_moments(device, rows, width, inverse_scale):
    """Of the first two pairs of three."""
    shape = 2, 15, node_count(rows), node_count(width), node_count(width)
    given = noise(rows, 6, width, width), Grid(width).disc(), np.full(shape, np.nan, np.float32)
    pairs, disc, sums = map(device.upload, given)
    device.flow.sum_moments(pairs, disc, SCALE, inverse_scale, sums)
    return device.download(sums)


def sum_moments(rows, width, inverse_scale):
    images = SCALE * noise(rows, 6, width, width).astype(float).swapaxes(0, 1)
    return np.stack([_moments(*images[first : first + 2], inverse_scale) for first in (0, 2)])


def _moments(m, d, inverse_scale):
    rows, width, _ = m.shape
    gz = np.gradient(m, axis=0) if rows > 1 else 0 * m
    gy, gx = np.gradient(m, axis=(1, 2))
    tensor = gz * gz, gz * gy, gz * gx, gy * gy, gy * gx, gx * gx
    terms = np.array([*tensor, gz * d, gy * d, gx * d, m * m, m, m * d, 1 + 0 * m, d, d * d])
    terms *= np.pad(Grid(width).mask()[1:-1, 1:-1], 1) / np.sqrt(1 + (inverse_scale * d) ** 2)
    for axis, count in enumerate((rows, width, width), 1):
        away = np.arange(count) - SPACING * np.arange(node_count(count))[:, None]
        terms = np.moveaxis(np.tensordot((away >= -2) & (away <= 1), terms, (1, axis)), 0, axis)
    return terms / (SPACING**2 * min(rows, SPACING))


def system_of(intervals, rows, width):
    """Nodes, and equations for them. Pairs that do not exist have equations too, to be ignored."""
    rng, across = np.random.default_rng(0), node_count(width)
    shape = node_count(rows), across, across
    system = rng.uniform(0.1, 1, (intervals, 15, *shape))
    system[:, [0, 3, 5]] += 2  # positive definite
    system[-1, 9] = system[:, 10, -1] = system[:, 11, :, -1] = system[:, 12, ..., -1] = 0
    return rng.standard_normal((intervals, 4, *shape), np.float32), system.astype(np.float32)


def relaxed(device, intervals, span, rows, width):
    nodes, system = map(device.upload, system_of(intervals, rows, width))
    for parity in 1, 0, 1:
        device.flow.relax(nodes, system, span, parity, 1.6)
    return device.download(nodes)


def relax(intervals, span, rows, width):
    nodes, system = (
        np.moveaxis(each.astype(float), 1, -1) for each in system_of(intervals, rows, width)
    )
    v, tensor = nodes[..., :3], system[..., [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    for parity in 1, 0, 1:
        # The left side of the equation, and its derivative by the node's own displacement.
        left, slope = system[..., 13, None] * v, system[..., 13, None, None] * np.eye(3)
        for pair in range(intervals - span + 1):
            own = slice(pair, pair + span)
            whole = v[own].sum(axis=0)[..., None]
            left[own] += (tensor[pair] @ whole)[..., 0] - system[pair, ..., 6:9]
            slope[own] += tensor[pair]
        for axis in range(4):
            with_next = system[..., 9 + axis, None]
            for step, weight in (-1, with_next), (1, np.roll(with_next, 1, axis)):
                left += weight * (v - np.roll(v, step, axis))
                slope += weight[..., None] * np.eye(3)
        colour = np.indices(v.shape[:4]).sum(axis=0) % 2 == parity
        v[colour] -= 1.6 * np.linalg.solve(slope, left[..., None])[colour, :, 0]
    return np.moveaxis(nodes, -1, 1)


def _stencil(length):
    rng = np.random.default_rng(0)
    return rng.integers(length, size=(7, 3)), rng.standard_normal((7, 3))


def resampled(device, axis):
    values = noise(3, 4, 5, 6)
    found = device.flow.resample(device.upload(values), axis, *_stencil(values.shape[axis]))
    return device.download(found)


def resample(axis):
    values = np.moveaxis(noise(3, 4, 5, 6), axis, -1)
    indices, weights = _stencil(values.shape[-1])
    return np.moveaxis((values[..., indices] * weights).sum(axis=-1), -1, axis)


def _every_operation(out, vector, next, by_interval, in_plane, number, component):
    out[:2] = np.where(vector[:2] > 0, np.sqrt(np.abs(next[1:])), -vector[2] / number)
    out[2] = np.clip(vector[component] ** 2 - 1, -number / 4, 0.3) + (next[0] < by_interval[1])
    out[2] *= np.maximum(out[0], in_plane[0]) ** np.minimum(by_interval[0], 1.5)
    out[3:] += np.where(np.isnan(out[2]), 0, sum(vector))


def _formula_arguments(shape):
    intervals, _, height, width = shape
    by_interval, in_plane = np.abs(noise(intervals, 2, 1, 1, 1)), np.abs(noise(1, 1, height, width))
    return (
        noise(intervals, 4, *shape[1:]),
        2 * noise(intervals, 3, *shape[1:]),
        by_interval,
        in_plane,
    )


def applied(device, shape, shift, axis):
    out, vector, *others = map(device.upload, _formula_arguments(shape))
    device.flow.apply(_every_operation, out, vector, Rolled(vector, shift, axis), *others, 1.3, 1)
    return device.download(out)


def apply(shape, shift, axis):
    out, vector, by_interval, in_plane = (each.astype(float) for each in _formula_arguments(shape))
    for own, its_vector, its_numbers in zip(out, vector, by_interval, strict=True):
        next = np.roll(its_vector, shift, 1 + axis)
        _every_operation(own, its_vector, next, its_numbers, in_plane, 1.3, 1)
    return out


def awkward_values(length):
    """Lines of many magnitudes; of few values, with zeros of both signs; and with some left out."""
    rng = np.random.default_rng(0)
    wide, few = 10 ** rng.uniform(-30, 30, length), rng.choice([-0.0, 0, 1, 1 + 2e-7], length)
    gapped = rng.choice([1, -1, np.nan], length) * rng.random(length)
    return np.array([wide, few, gapped, -wide], np.float32)


def check_reductions(device, length):
    values = awkward_values(length)
    ordered = [np.sort(line[line >= 0]) for line in values]
    for share in 0, 0.031, 0.5, 1:
        ranked = [line[int(share * (len(line) - 1) + 0.5)] if len(line) else 0 for line in ordered]
        assert device.flow.quantiles(device.upload(values), share).tolist() == ranked
    values = noise(3, 2, length, 2)
    assert worst(device.flow.totals(device.upload(values)), values.sum((2, 3), float)) < 1e-6
    assert (device.flow.magnitudes(device.upload(values)) == np.abs(values).max((2, 3))).all()


def every_kernel(device):
    """The results of each, on cases that are large enough to be shared between threads."""
    warps = [
        run(device, case) for run in (warped, warped_adjoint) for case in (WARPS[4], WARPS[-1])
    ]
    others = (
        warped_together(device, 3),
        applied(device, (3, 2, 5, 4), -1, 1),
        resampled(device, 1),
        device.flow.quantiles(device.upload(awkward_values(300)[1:]), 0.4),
        device.flow.totals(device.upload(noise(2, 3, 500))),
        blurred(device, 6, 34, 3, False),
        summed_moments(device, 6, 34, 2),
        relaxed(device, 5, 2, 6, 10),
    )
    return [*warps, *others]


def worst(found, expected):
    """The largest error of any value, as a share of the largest value. NaN if any is."""
    return np.abs(found - expected).max() / np.abs(expected).max()


def adjoint_gap(device, case):
    """⟨B f, g⟩ − ⟨f, Bᵀ g⟩, as a share of ‖f‖ ‖g‖."""
    f, g = case.noise(1, 3), case.noise(2, 4)[:, 1:3]
    there = np.sum(warped(device, case)[:, 1:3] * g, dtype=float)
    back = np.sum(f * warped_adjoint(device, case), dtype=float)
    return abs(there - back) / (np.linalg.norm(f) * np.linalg.norm(g))
