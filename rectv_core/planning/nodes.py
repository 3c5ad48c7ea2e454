"""The grid on which a job's velocity is written. It is the same however the job is divided."""

from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Array, Floats
from rectv_core.method.flow.field import node_count
from rectv_core.planning.plan import Piece, Problem
from rectv_core.results.motion import MotionGrid

_TIMES = 2  # in each interval, since the speed may change within one


@dataclass(frozen=True)
class NodeGrid:
    """Even along each axis, with nodes on the first and the last voxel."""

    problem: Problem

    @property
    def slices(self) -> Floats:
        return _spread(self.problem.slices)

    @property
    def pixels(self) -> Floats:
        return _spread(self.problem.width)

    @property
    def in_disc(self) -> Array:
        across = self.pixels - (self.problem.width - 1) / 2
        return np.hypot(across, across[:, None]) <= self.problem.width / 2

    @property
    def coordinates(self) -> MotionGrid:
        problem, timeline = self.problem, self.problem.timeline
        times = problem.clock.elapsed(timeline.middles(_TIMES * timeline.size))
        rows = problem.slice_rows[0] + problem.binning * self.slices
        across = problem.binning * (self.pixels - (problem.width - 1) / 2)
        return MotionGrid(times, rows, -across, across)

    def rows_of(self, slab: Piece) -> range:
        """The nodes whose nearest slice is one of the slab's own."""
        return range(*np.searchsorted(self.slices, [slab.start - 0.5, slab.stop - 0.5]))

    def times_of(self, window: Piece) -> range:
        return range(_TIMES * window.start, _TIMES * window.stop)

    def span(self, time: int) -> tuple[float, float]:
        """The stretch that a time stands for, in intervals."""
        return time / _TIMES, (time + 1) / _TIMES


def _spread(voxels: int) -> Floats:
    return np.linspace(0, voxels - 1, node_count(voxels))
