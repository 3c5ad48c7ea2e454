"""Improving the field from the frames: one Gauss-Newton step, for all intervals at once.

It minimises, over the displacements v of the nodes,

    Σ ρ(W(½) f₁ − W(−½) f₀)  +  smoothness in space  +  smoothness in time  +  a pull to rest.

Every term is robust, by reweighting, so the field may slip at a fault and jump at a jerk. The
device does all that has to do with voxels, and the sweeps; NumPy sees only nodes.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter

from rectv_core.common.arrays import Floats
from rectv_core.method.device import Device, DeviceArray, Warp
from rectv_core.method.flow.field import SPACING, TIE, Flow, Z, nodes_in_disc
from rectv_core.method.flow.warps import longest_of
from rectv_core.method.projection.gridding import Grid

# What `Device.sum_moments` and `Device.relax` hold for each node.
MOMENTS, EQUATIONS = 15, 14
_TENSOR, _PULL, _LEVELS, _BONDS, _REST = slice(6), slice(6, 9), slice(9, 15), slice(9, 13), 13
_DIAGONAL, _MATRIX = [0, 3, 5], [[0, 1, 2], [1, 3, 4], [2, 4, 5]]

# Grey levels are in units of the frames' RMS gradient, so that a mismatch reads as voxels.
_OUTLIER = 0.5  # the mismatch from which a voxel counts less
_IN_SPACE, _SLIP = 0.3, 0.07  # the bond between neighbouring nodes, and where it starts to give
_IN_TIME, _JUMP, _JUMP_SHARE = 1.4, 0.12, 0.15  # likewise; it bears more at higher speeds
_SEEKING_IN_SPACE, _SEEKING_IN_TIME = 0.6, 1.4
_END_TIE = 1
_STRAIN_NODES, _FAULT, _FIRST_IN_SPACE = 9, 0.4, 0.4
_FADE_AT = 1.0
_REST_ANYWHERE, _REST_BY_DETAIL, _REST_IF_FADING = 0.001, 0.007, 0.05
_FADING_NODES, _TRUST_NODES = 0.7, 1.5  # σ of the windows in which these are judged
_LOOSEST, _HALF_TIED = 0.2, 5  # the tie halves at this many times the mismatch of noise
_SWEEPS, _OVER_RELAXATION = 20, 1.6


@dataclass(frozen=True)
class Match:
    """How to compare the frames."""

    blur: float  # σ in voxels
    span: int = 1  # intervals between the two frames of a pair: 1 or 2
    ends: float = 1  # how much the first and the last pair count
    settled: bool = False  # whether motion has been found, so that what is left is other change


def register(
    device: Device, frames: DeviceArray, flow: Flow, match: Match, steepest: float
) -> Flow:
    """The flow that fits `frames` better. Nothing moves more than `steepest` along the rows."""
    rows, _, width, _ = frames.shape
    grid, pairs = Grid(width), flow.intervals - match.span + 1
    meter = _Meter(device, frames, flow.nodes, match)
    system = np.zeros((flow.intervals, EQUATIONS, *flow.trust.shape[1:]), np.float32)
    trust, mismatch = np.empty_like(flow.trust), np.empty_like(flow.trust)
    lost = np.empty(flow.intervals)
    for pair in range(pairs):
        moments = meter.moments(pair)
        weight = match.ends if pair in (0, pairs - 1) else 1
        # The last interval has no pair of its own if pairs span two.
        own = slice(pair, None if pair == pairs - 1 else pair + 1)
        system[own, _REST], trust[own], mismatch[own] = _pose(
            moments, meter.field(pair)[:TIE], weight, match.settled, system[pair]
        )
        detail = moments[_DIAGONAL].sum(axis=0) ** 2  # squared, so that noise has little say
        lost[own] = detail[trust[pair] < 0.5].sum() / (detail.sum() + 1e-30)
    del meter
    _add_smoothness(flow.nodes[:, :TIE], system, match)

    nodes, on_device = device.upload(flow.nodes.copy()), device.upload(system)
    for half_sweep in range(2 * _SWEEPS):
        device.relax(nodes, on_device, match.span, half_sweep % 2, _OVER_RELAXATION)
    found = np.nan_to_num(device.download(nodes), copy=False).clip(-width / 4, width / 4)
    found[:, Z] = found[:, Z].clip(-min(steepest, rows), min(steepest, rows))
    inside = nodes_in_disc(grid)
    found[:, TIE] = _tie(mismatch, inside)
    found[[0, -1], TIE] *= _END_TIE
    return replace(flow, nodes=found, trust=trust * inside, lost=lost)


class _Meter:
    """Takes the moments of pairs of frames, in units of their RMS gradient."""

    def __init__(self, device: Device, frames: DeviceArray, nodes: Floats, match: Match) -> None:
        rows, _, width, _ = frames.shape
        self._device, self._frames, self._nodes, self._span = device, frames, nodes, match.span
        self._warper, self._disc = device.warper(Grid(width), rows), Grid(width).disc()
        self._disc = device.upload(self._disc)
        self._pair, self._spare = (device.zeros((rows, 2, width, width)) for _ in range(2))
        self._sums = device.zeros((MOMENTS, *nodes.shape[2:]))
        reach = np.ceil(2.5 * match.blur)
        taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / match.blur) ** 2)
        self._taps = device.upload((taps / taps.sum()).astype(np.float32))
        # With no scale yet, and so with no weights.
        plain = self._sum((len(nodes) - match.span) // 2, 0).sum((1, 2, 3), dtype=float)
        self._slope = max(np.sqrt(plain[_DIAGONAL].sum() / max(plain[12], 1)), 1e-12)
        self._voxels = SPACING**2 * min(rows, SPACING)

    def field(self, pair: int) -> Floats:
        field = self._nodes[pair : pair + self._span].sum(axis=0)
        field[TIE] = 1
        return field

    def moments(self, pair: int) -> Floats:
        # How many grey levels each moment multiplies.
        powers = np.array([*[2] * 9, 2, 1, 2, 0, 1, 2])[:, None, None, None]
        scale = 1 / (self._voxels * self._slope**powers)
        return self._sum(pair, 1 / (_OUTLIER * self._slope)) * scale.astype(np.float32)

    def _sum(self, pair: int, softness: float) -> Floats:
        device, field, both = self._device, self.field(pair), self._pair
        warp = Warp((pair, pair + self._span), device.upload(field), longest_of(field), len(both))
        device.clear(both)
        self._warper.blend(self._frames, 0, warp, (both, 0), (both, 1))
        device.blur(both, self._spare, self._taps)
        device.sum_moments(both, self._disc, softness, self._sums)
        return device.download(self._sums)


def _pose(
    moments: Floats, field: Floats, weight: float, settled: bool, equations: Floats
) -> tuple[Floats, Floats, Floats]:
    """Write one pair's tensor and pull. Returns its pull to rest, its trust and its mismatch."""
    detail = moments[_DIAGONAL].sum(axis=0)
    motion = _share_of_motion(*_smoothed(moments[_LEVELS], _FADING_NODES))
    tensor = moments[_TENSOR] * (weight * motion)
    tensor[_DIAGONAL] += 0.01 * weight * detail  # damping, which keeps float32 enough
    equations[_TENSOR] = tensor
    equations[_PULL] = (tensor[_MATRIX] * field).sum(axis=1) - moments[_PULL] * (weight * motion)

    # Air has no detail, and so does not hold back what moves beside it.
    rest = (_REST_ANYWHERE + _REST_BY_DETAIL * detail) * _giving(_squared(field), _SLIP)
    if settled:
        rest += _REST_IF_FADING * (1 - motion) ** 2 * detail
    # miss / seen is the square of the shift that would cause the mismatch. For noise it is about 3.
    miss, seen = _smoothed(np.array([moments[14], detail]), _TRUST_NODES)
    trust = seen**2 / (seen**2 + miss**2 + 1e-12)
    return rest, trust, _smoothed(moments[14] / (moments[12] + 1e-3), 0.7)


def _share_of_motion(
    mm: Floats, m: Floats, md: Floats, count: Floats, d: Floats, dd: Floats
) -> Floats:
    """1, falling to 0 where a change of brightness and contrast explains the mismatch d.

    That is how things appear, vanish and dissolve. Motion would inflate them from nothing.
    """
    count = 1.02 * count + 1e-6
    left = dd - d**2 / count - (md - m * d / count) ** 2 / (np.maximum(mm - m**2 / count, 0) + 0.1)
    return np.minimum(1, 2 / (1 + (_FADE_AT * dd / (np.maximum(left, 0) + 0.01)) ** 4))


def _add_smoothness(field: Floats, system: Floats, match: Match) -> None:
    """The bond of each node with the next in time and along each axis."""
    in_space_most, in_time_most = (
        (_IN_SPACE, _IN_TIME) if match.settled else (_SEEKING_IN_SPACE, _SEEKING_IN_TIME)
    )
    if match.span > 1:
        in_space_most = _FIRST_IN_SPACE
    for interval, (here, equations) in enumerate(zip(field, system, strict=True)):
        in_time, *in_space = equations[_BONDS]
        for axis, bond in enumerate(in_space):
            if bond.shape[axis] == 1:
                continue
            first, second = (
                (..., ends, *[slice(None)] * (2 - axis)) for ends in (slice(-1), slice(1, None))
            )
            step = here[second] - here[first]
            usual = _usual(step) if match.span == 1 and _STRAIN_NODES else 0 * step
            bond[first] = in_space_most * _giving(_squared(step - usual), _SLIP)
            usual *= bond[first]
            equations[_PULL][first] -= usual
            equations[_PULL][second] += usual
        if interval + 1 < len(field):
            later = field[interval + 1]
            jump, speed = _smoothed(np.array([_squared(later - here), _squared(later + here)]), 3)
            in_time[...] = in_time_most / (1 + jump / (_JUMP**2 + _JUMP_SHARE**2 * speed / 4))


def _usual(step: Floats) -> Floats:
    """The step between neighbours that is usual around each, faults aside: rotation and strain."""
    weight = 1 / (1 + _squared(step) / _FAULT**2)
    axes = [axis for axis in (-3, -2, -1) if step.shape[axis] > 1]
    sums = uniform_filter(np.concatenate([step * weight, weight[None]]), _STRAIN_NODES, axes=axes)
    return sums[:3] / np.maximum(sums[3], 1e-3)


def _tie(mismatch: Floats, inside: Floats) -> Floats:
    """Frames are held together as far as they match. The best interval shows what noise leaves."""
    noise = min(np.median(interval[:, inside]) for interval in mismatch) + 1e-6
    return _LOOSEST + (1 - _LOOSEST) / (1 + np.maximum(mismatch / noise - 1, 0) / _HALF_TIED)


def _giving(squared: Floats, scale: float) -> Floats:
    """The weight that makes a square grow only as its root beyond `scale`."""
    return 1 / np.sqrt(1 + squared / scale**2)


def _squared(vectors: Floats) -> Floats:
    return np.einsum("i...,i...->...", vectors, vectors)


def _smoothed(values: Floats, nodes: float) -> Floats:
    axes = [axis for axis in (-3, -2, -1) if values.shape[axis] > 1]
    return gaussian_filter(values, nodes, mode="nearest", truncate=2.5, axes=axes)
