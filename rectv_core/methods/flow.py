"""`flow`: the method `tv` along the sample's motion, which is estimated as the part is solved.

Its result also holds the `velocity` and its `trust`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.corrections.beam import lit_rows
from rectv_core.devices.footprint import (
    Footprints,
    field_footprint,
    flow_footprint,
    pyramid_footprint,
)
from rectv_core.methods.base import Blend, Cost, Engine, Measurements, NamedPlane, Solution, Task
from rectv_core.methods.memory import Demand, PartSize
from rectv_core.methods.nodes import NodeGrid
from rectv_core.methods.problem import Problem
from rectv_core.methods.tv import TvMethod, model_of, state_bytes, unmeasured_rays
from rectv_core.numerics.flow.output import frames_along, velocity_during
from rectv_core.numerics.flow.pyramid import Level
from rectv_core.numerics.flow.search import Search
from rectv_core.parameters.solver import SolverParameters
from rectv_core.results.file import ArrayGroup
from rectv_core.scans.scan import Scan
from rectv_core.survey.motion import MotionTimeline
from rectv_core.survey.weights import Conditions, weights_with_flow

# Slices on either side of a slab that material may come from. With too few, what enters the slab
# finds no match and the joins show; each one more is solved twice.
_LEAST_REACH, _MOST_REACH = 2, 10
# Bytes for each view and key frame, while the weights of the warped frames are made.
_TABLE_BYTES = 200
# The slowdown claimed for streaming. It is this large to make streaming the last resort, since a
# small GPU has no memory for the slices beside each chunk that a rising sample needs.
_STREAMING_PENALTY = 1000


class FlowMethod(TvMethod):
    name = "flow"
    uses_reference = False
    cost = Cost(start=15.0, iteration=2, usual_iterations=32)
    pools_passes = False

    def key_frames(self, intervals: int) -> int:
        return intervals + 1  # at the ends of the intervals, where `tv` has them at the middles

    def variants(
        self, scan: Scan, problem: Problem, motion: MotionTimeline | None
    ) -> list[Problem]:
        """The problem with ever fewer slices beside each slab.

        The first has enough for the fastest motion that the survey saw in any half-turn.
        """
        assert motion
        rows, binning = problem.rows, problem.binning
        fastest = max((each.shift or 0 for each in motion.half_turns), default=0) / binning
        wanted = min(_LEAST_REACH + math.ceil(fastest), _MOST_REACH)
        before = after = 0  # slices that the beam lights beyond the selected rows
        if len(rows) >= binning:
            height, extra = scan.projections.shape[1], wanted * binning
            lit = lit_rows(scan, range(max(rows.start - extra, 0), min(rows.stop + extra, height)))
            before, after = (
                max(0, n) // binning for n in (rows.start - lit.start, lit.stop - rows.stop)
            )
        return [
            replace(problem, reach=reach, beyond=(min(before, reach), min(after, reach)))
            for reach in range(wanted, _LEAST_REACH - 1, -1)
        ]

    def weights(self, given: SolverParameters, conditions: Conditions) -> tuple[float, float]:
        return weights_with_flow(given, conditions)

    def overlaps(self, problem: Problem) -> tuple[int, int]:
        return problem.reach, super().overlaps(problem)[1]

    def cpu_bytes(self, size: PartSize) -> float:
        # A warp moves material between slices, so all of them have working arrays at once.
        working = size.slices * (size.sinogram_bytes + size.volume_bytes)
        warping = flow_footprint(size.grid, size.key_frames).needs(size.slices)
        return _table_bytes(size) + state_bytes(size) + working + warping

    def gpu_demand(self, size: PartSize, free: int) -> Demand | None:
        if (of_solver := super().gpu_demand(size, free)) is None:
            return None
        grid, slices, keys = size.grid, size.slices, size.key_frames
        host = of_solver.host + _table_bytes(size)
        host += math.ceil(field_footprint(grid, keys).needs(slices))  # a checkpoint's copy
        if of_solver.slowdown == 1:
            return Demand(host)
        # Streamed, the coarse levels are on the host, where registration may have to run too.
        search = pyramid_footprint(grid, keys, size.views) + flow_footprint(grid, keys)
        host += math.ceil(slices * size.volume_bytes + search.needs(slices))
        return Demand(host, _STREAMING_PENALTY)

    def _footprints(self, size: PartSize) -> Footprints:
        return size.footprints(with_flow=True)

    def solve(self, engine: Engine, task: Task, data: Measurements) -> Solution:
        # The opposite view fills in for an offset axis only if nothing has moved since, so here
        # those rays count as unmeasured. A ray then recurs every two half-turns, not every one.
        timeline, revisit = task.timeline, 2 if data.blind.any() else 1
        search = Search(
            data.times - timeline.start,
            timeline.stop - timeline.start,
            timeline.size,
            model_of(task, data),
            task.parameters.iterations,
            task.signal.noise_to_gradient,
            revisit,
        )
        finest = Level(data.geometry, data.sinograms, unmeasured_rays(data, data.unmeasured))
        return engine.minimise_with_flow(search, finest)

    def blends(self, task: Task, solution: Solution, times: Floats) -> Iterator[Blend]:
        assert solution.flow
        timeline, height = task.timeline, len(task.part.slab.solved)
        in_intervals = (times - timeline.start) / timeline.interval
        return frames_along(solution.volume, solution.top, height, solution.flow, in_intervals)

    def array_groups(self, problem: Problem) -> Sequence[ArrayGroup]:
        return [NodeGrid(problem).coordinates]

    def other_planes(self, task: Task, solution: Solution) -> Iterator[NamedPlane]:
        assert solution.flow
        problem, slab, window = task.problem, task.part.slab, task.part.window
        nodes = NodeGrid(problem)
        rows, outside = nodes.rows_of(slab), ~nodes.in_disc[..., None]
        slices, pixels = nodes.slices[rows] - slab.solved.start, nodes.pixels + problem.margin
        # From voxels an interval to unbinned pixels a half-turn. The result's y runs against the
        # array's, and the fourth component is the trust.
        half_turns = task.timeline.interval * problem.clock.pace
        scale = np.array([*problem.binning / half_turns * np.array([1, -1, 1]), 1], "f4")
        for time in nodes.times_of(window) if rows else ():
            start, stop = (end - window.solved.start for end in nodes.span(time))
            planes = velocity_during(solution.flow, start, stop, slices, pixels)
            planes *= scale
            np.copyto(planes, 0, where=outside)
            for row, plane in zip(rows, planes, strict=True):
                yield "velocity", (time, row), plane[..., :3]
                yield "trust", (time, row), plane[..., 3]


def _table_bytes(size: PartSize) -> int:
    return _TABLE_BYTES * size.views * size.key_frames
