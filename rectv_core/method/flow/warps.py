"""Which warps an interval needs. Work is spent only where and when the sample moves."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rectv_core.common.arrays import Array, Floats
from rectv_core.method.device import Device, Warp
from rectv_core.method.flow.field import TIE, Flow, X, Y, Z

_STILL = 0.15  # voxels: less than this is what noise puts in the field
_FEW_NODES = 4  # that noise alone may take further
_LOOSE = 0.3  # a tie below this marks a change that is no motion
_APART, _MOST_INSTANTS = 1.2, 6  # voxels between the instants that are projected; their number


@dataclass(frozen=True)
class Interval:
    """One in which something moves or changes."""

    number: int
    longest: tuple[float, float, float]  # displacement along each axis; 0 if there is none to heed
    steps: int  # in which the sample goes from one key frame to the next

    @property
    def shares(self) -> list[float]:
        """Of the instants between the key frames."""
        return [step / self.steps for step in range(1, self.steps)]


def busy_intervals(flow: Flow, rows: int) -> list[Interval]:
    found = (_interval(flow, number, rows) for number in range(flow.intervals))
    return [interval for interval in found if interval]


def warp_of(device: Device, flow: Flow, interval: Interval, rows: int) -> Warp:
    """The warp to the middle of an interval, of which `at_share` gives the others."""
    nodes = flow.nodes[interval.number]
    heeded = np.array([*map(bool, interval.longest), True])[:, None, None, None]
    frames = interval.number, interval.number + 1
    return Warp(
        frames, device.upload(nodes if heeded.all() else nodes * heeded), interval.longest, rows
    )


def at_share(warp: Warp, share: float) -> Warp:
    return replace(warp, share=float(share))


def longest_of(field: Floats) -> tuple[float, float, float]:
    z, y, x = (float(np.abs(field[axis]).max()) for axis in (Z, Y, X))
    return z, y, x


def rows_reached(intervals: list[Interval]) -> int:
    """How many rows away a warp may read, at any share."""
    deepest = max((interval.longest[Z] for interval in intervals), default=0)
    return math.ceil(deepest) + 1 if deepest else 0


def _interval(flow: Flow, number: int, rows: int) -> Interval | None:
    nodes, trusted = flow.nodes[number], flow.trust[number] > 0.5
    distance = np.linalg.norm(nodes[:TIE], axis=0)

    def several(marks: Array) -> bool:
        return int(marks.sum()) > _FEW_NODES + marks.size // 2000

    # Material that has moved far need not match well to be worth following.
    moved = np.where(trusted, 1, 0.25) * distance > _STILL
    if not several(moved):
        return Interval(number, (0, 0, 0), 1) if several(nodes[TIE] < _LOOSE) else None
    z, y, x = longest_of(nodes)
    rises = rows > 1 and several(moved & (np.abs(nodes[Z]) > _STILL))
    steps = math.ceil(np.percentile(distance[moved], 95) / _APART)
    return Interval(number, (z if rises else 0, y, x), min(steps, _MOST_INSTANTS))
