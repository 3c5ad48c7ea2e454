"""Deciding which intervals are warped, at how many instants, and whether along z too.

Warping is most of the cost of following the motion, and an estimated flow is never exactly 0. So
thresholds tell motion from the flow's own errors, and work is spent only where and when it counts.
A higher threshold saves time, and a lower one follows slighter motion.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import DeviceArray, Floats
from rectv_core.numerics.device import Device
from rectv_core.numerics.flow.field import DISPLACEMENT, Flow, Z
from rectv_core.numerics.flow.kernels import NO_IMAGE, Warp, Warps
from rectv_core.numerics.flow.nodewise import evaluate, squared_norm

# A displacement under this many voxels is taken for noise in the flow.
_NOISE_DISPLACEMENT = 0.15
# The nodes of an interval that may exceed any threshold by noise alone: `_OUTLIER_NODES`, and one
# more for every `_NODES_PER_OUTLIER`. Allowing more also overlooks a small thing that really moves.
_OUTLIER_NODES, _NODES_PER_OUTLIER = 4, 2000
# Smoothness in time leaks a jerk into the still intervals. Displacements under this fraction of the
# slab's longest are taken for such a leak, unless they exceed `_MOST_LEAKED` voxels.
_LEAKED_FRACTION, _MOST_LEAKED = 0.2, 0.4
# The fraction of a displacement's length that may appear along z by error. More saves passes along
# z, but ignores a slight rise of material that mostly moves sideways.
_AXIAL_ERROR_FRACTION = 0.3
# A motion shared by this fraction of the nodes is real, even if it could be a leak or an error
# along z. With less, those errors are followed, which costs time. With more, a slow drift is not.
_WIDESPREAD_FRACTION = 0.2
# Voxels that material may move from one projected instant to the next, and the most such steps in
# an interval. Views cross-fade between instants, so longer steps blur. Each costs a projection.
_STEP_LENGTH, _MOST_STEPS = 1.8, 6


@dataclass(frozen=True)
class MovingInterval:
    """An interval in which the sample moves enough to be warped."""

    number: int
    # The longest displacement along z, y and x, in voxels. Along z, 0 means that it is ignored.
    longest: tuple[float, float, float]
    steps: int  # into which the projected instants divide it

    @property
    def phases(self) -> list[float]:
        """The phases, between 0 and 1, of the instants to project besides the key frames."""
        return [step / self.steps for step in range(1, self.steps)]

    def warp(self, phase: float = 0.5, instant: int = NO_IMAGE, change: int = NO_IMAGE) -> Warp:
        """The warp of its two key frames to `phase`, whose outputs go to these images."""
        frames = self.number, self.number + 1
        return Warp(frames, self.number, self.longest, float(phase), instant, change)


def moving_intervals(flow: Flow, rows: int) -> list[MovingInterval]:
    """The intervals in which `flow`, of a slab of `rows`, moves more than its errors would."""
    device, arrays = flow.device, (flow.nodes, flow.trust)
    count = math.prod(flow.trust.shape[1:])
    outliers = _OUTLIER_NODES + count // _NODES_PER_OUTLIER
    # Each interval's longest displacement, leaving out the outliers.
    peak = device.flow.quantiles(
        evaluate(device, _discounted_distance, 1, *arrays), 1 - outliers / (count - 1)
    )
    threshold = min(max(_NOISE_DISPLACEMENT, _LEAKED_FRACTION * peak.max()), _MOST_LEAKED)
    movers, axial, clearly_axial = device.flow.totals(evaluate(device, _classify, 3, *arrays)).T
    if not (is_moving := (peak > threshold) | (movers >= _WIDESPREAD_FRACTION * count)).any():
        return []
    is_axial = (rows > 1) & ((clearly_axial > outliers) | (axial > _WIDESPREAD_FRACTION * movers))
    # The steps suit all but the fastest 5% of the nodes that move.
    distance = device.flow.quantiles(evaluate(device, _distance_if_moving, 1, *arrays), 0.95)
    steps = np.minimum(np.ceil(distance / _STEP_LENGTH), _MOST_STEPS)
    longest = device.flow.magnitudes(flow.nodes)[:, DISPLACEMENT].tolist()
    return [
        MovingInterval(number, (z if is_axial[number] else 0, y, x), int(steps[number]))
        for number, (z, y, x) in enumerate(longest)
        if is_moving[number]
    ]


def upload_warps(
    device: Device,
    each: Sequence[Warp],
    nodes: DeviceArray,
    height: int,
    weighted: bool = True,
) -> Warps:
    """These warps as one batch for a `Warper`, with their table on `device`."""
    table = [(*w.frames, w.field, w.instant, w.change, *w.reach, w.phase) for w in each]
    return Warps(each, device.upload(np.array(table, np.float32)), nodes, height, weighted)


def rows_reached(intervals: list[MovingInterval]) -> int:
    """How many rows away from its output a warp of these intervals may read, at any phase."""
    longest = max((interval.longest[Z] for interval in intervals), default=0)
    return math.ceil(longest) + 1 if longest else 0


def _distances(node: Floats, trust: Floats) -> tuple[Floats, Floats]:
    """|v|, and the same discounted to a quarter where it is not trusted, within a formula.

    It is not discounted to 0, since material that has moved far is worth following even unmatched.
    """
    distance = np.sqrt(squared_norm(node[DISPLACEMENT]))
    return distance, np.where(trust[0] > 0.5, distance, distance / 4)


def _discounted_distance(out: Floats, node: Floats, trust: Floats) -> None:
    out[:] = _distances(node, trust)[1]


def _classify(out: Floats, node: Floats, trust: Floats) -> None:
    """Write 1 or 0 for whether the node moves; does so along z; and by more than error would."""
    (distance, discounted), axial = _distances(node, trust), np.abs(node[Z])
    out[0] = discounted > _NOISE_DISPLACEMENT
    out[1] = out[0] * (axial > _NOISE_DISPLACEMENT)
    out[2] = out[1] * (axial > _AXIAL_ERROR_FRACTION * distance)


def _distance_if_moving(out: Floats, node: Floats, trust: Floats) -> None:
    distance, discounted = _distances(node, trust)
    out[:] = np.where(discounted > _NOISE_DISPLACEMENT, distance, -1)  # `quantiles` skips the −1
