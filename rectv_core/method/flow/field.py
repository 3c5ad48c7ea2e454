"""The motion of a slab: in each interval between two key frames, a field on a coarse grid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from rectv_core.common.arrays import Array, Floats
from rectv_core.method.projection.gridding import Grid

SPACING = 4  # voxels between nodes. The first node lies on the first voxel.
Z, Y, X, TIE = range(4)  # the components of a node


@dataclass(frozen=True)
class Flow:
    """What lies at x − a·v in one key frame, and at x + (1 − a)·v in the next, lies at x when the
    sample has come the share a of the way.
    """

    # (interval, component, z, y, x): v in voxels along the array's axes, and the tie, which is the
    # share of λ2 that holds the two frames together there.
    nodes: Floats
    trust: Floats  # (interval, z, y, x), from 0 to 1
    lost: Floats  # (interval): the share of its detail that found no match
    clock: Floats  # (view): when it was taken, in intervals since the first key frame
    places: Floats  # (view): how far the sample had come by then, likewise

    @classmethod
    def at_rest(cls, clock: Floats, intervals: int, rows: int, width: int) -> "Flow":
        shape = node_count(rows), node_count(width), node_count(width)
        nodes = np.zeros((intervals, 4, *shape), np.float32)
        nodes[:, TIE] = 1
        clock = np.clip(clock, 0, intervals)
        trust = np.zeros((intervals, *shape), np.float32)
        return cls(nodes, trust, np.zeros(intervals), clock, clock)

    @property
    def intervals(self) -> int:
        return len(self.nodes)

    def place_at(self, clock: Floats) -> Floats:
        lead = np.interp(clock, self.clock, self.places - self.clock)
        return np.clip(clock + lead, 0, self.intervals)

    def no_steeper(self, rows: float) -> "Flow":
        """With no displacement of more than so many rows."""
        if np.abs(self.nodes[:, Z]).max() <= rows:
            return self
        nodes = self.nodes.copy()
        nodes[:, Z] = nodes[:, Z].clip(-rows, rows)
        return replace(self, nodes=nodes)

    def evenly_tied(self) -> "Flow":
        nodes = self.nodes.copy()
        nodes[:, TIE] = 1
        return replace(self, nodes=nodes)


def node_count(voxels: int) -> int:
    return -(-(voxels - 1) // SPACING) + 1


def nodes_in_disc(grid: Grid) -> Array:
    """A mask (y, x) of the nodes."""
    at = np.minimum(SPACING * np.arange(node_count(grid.width)), grid.width - 1)
    return grid.mask()[np.ix_(at, at)]


def hats(knots: Floats, places: Floats) -> Floats:
    """The weights (place, knot) of linear interpolation, level beyond the ends."""
    index = np.interp(places, knots, np.arange(len(knots)))
    return np.maximum(0, 1 - np.abs(index[:, None] - np.arange(len(knots))))


def resample(array: Floats, places: Mapping[int, Floats]) -> Floats:
    """Linear interpolation at fractional indices along some axes, level beyond the ends."""
    for axis, wanted in places.items():
        last = array.shape[axis] - 1
        before = np.clip(np.floor(wanted), 0, last).astype(int)
        share = np.clip(wanted - before, 0, 1).astype(np.float32)
        lower, array = array.take(before, axis), array.take(np.minimum(before + 1, last), axis)
        array -= lower
        array *= share.reshape(-1, *[1] * (array.ndim - 1 - axis))
        array += lower
    return array
