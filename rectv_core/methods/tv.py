"""`tv`: the paper's method, with total variation in space and time and no model of the motion."""

import math
from collections.abc import Iterator

import numpy as np

from rectv_core.common.arrays import Array, Floats
from rectv_core.devices.footprint import Footprints, dual_bytes
from rectv_core.methods.base import Blend, Cost, Engine, Measurements, Method, Solution, Task
from rectv_core.methods.memory import Demand, PartSize, staging_bytes
from rectv_core.methods.problem import Problem
from rectv_core.numerics.bases import LOCAL_BASES, basis_weights
from rectv_core.numerics.fbp import half_turn_weights
from rectv_core.numerics.projection.unmeasured import UnmeasuredRays
from rectv_core.numerics.slab import Model, SlabProblem
from rectv_core.parameters.solver import MethodName, SolverParameters

# The least overlaps that keep every slice and half-turn within 0.15 dB of the undivided solution,
# as benchmarks/overlap.py measures it. Longer ones only repeat more work.
_SLICE_OVERLAP = 2
_TIME_OVERLAP = 2.0  # half-turns, and at least twice as many frames
# Frames. With a change term, what stays draws on the views of dozens of them. So a shorter window
# is noisier throughout, and its noise shows as a change at the joins.
_CHANGE_WINDOW, _CHANGE_OVERLAP = 44, 12
# Slices. Taller slabs would save under a tenth of the work, but leave other workers idle and
# urgent jobs waiting.
_TALLEST_SLAB = 64
# How many times as long a part takes if it must be streamed through a GPU. The bus sets it, and
# benchmarks/gpu.py measures it.
COST_OF_STREAMING = 8


class TvMethod(Method):
    name: MethodName = "tv"
    settings = ("basis", "basis_size", "tv_weight", "time_weight", "change_weight")
    cost = Cost(start=1.5, iteration=1, usual_iterations=18)
    pools_passes = True

    def overlaps(self, problem: Problem) -> tuple[int, int]:
        return _SLICE_OVERLAP, math.ceil(_TIME_OVERLAP / min(problem.timeline.interval, 0.5) - 1e-9)

    def preferred_window(self, problem: Problem) -> tuple[int, int] | None:
        overlap = max(_CHANGE_OVERLAP, self.overlaps(problem)[1])
        return (_CHANGE_WINDOW, overlap) if problem.change_weight else None

    def tallest_slab(self, problem: Problem) -> int:
        return max(_TALLEST_SLAB, 16 * self.overlaps(problem)[0])  # an eighth of it is overlap

    def cpu_bytes(self, size: PartSize) -> float:
        return state_bytes(size) + size.slices_at_once * (size.sinogram_bytes + size.volume_bytes)

    def gpu_demand(self, size: PartSize, free: int) -> Demand | None:
        staging = staging_bytes(state_bytes(size) + size.slices * size.sinogram_bytes)
        footprints = self._footprints(size)
        if footprints.resident.needs(size.slices) <= free:
            return Demand(staging)
        if footprints.streamed.needs(1) <= free:
            return Demand(staging + state_bytes(size), COST_OF_STREAMING)
        return None

    def least_gpu_bytes(self, size: PartSize) -> float:
        return self._footprints(size).least(size.slices)

    def _footprints(self, size: PartSize) -> Footprints:
        return size.footprints()

    def has_local_basis(self, parameters: SolverParameters) -> bool:
        return parameters.basis in LOCAL_BASES

    def solve(self, engine: Engine, task: Task, data: Measurements) -> Solution:
        weights = basis_weights(task.parameters.basis, task.timeline, data.times)
        start = half_turn_weights(data.times, task.timeline.times, data.geometry.angles)
        model, unmeasured = model_of(task, data), unmeasured_rays(data, data.blocked)
        return engine.minimise(
            SlabProblem(data.geometry, data.sinograms, weights, start, model, unmeasured)
        )

    def blends(self, task: Task, solution: Solution, times: Floats) -> Iterator[Blend]:
        weights = basis_weights(task.parameters.basis, task.timeline, times)
        return ((solution.volume, each) for each in weights)


def state_bytes(size: PartSize) -> int:
    """What the iteration keeps: the volume, its duals, and three arrays like the data."""
    duals = dual_bytes(size.volume_bytes, size.change_weight)
    return size.slices * (size.volume_bytes + duals + 3 * size.sinogram_bytes)


def model_of(task: Task, data: Measurements) -> Model:
    """The job's weights as the solver takes them, with λ2 per interval and not per half-turn."""
    problem, given = task.problem, task.parameters
    half_turns = task.timeline.interval * problem.clock.pace
    return Model(
        problem.tv_weight,
        problem.time_weight / half_turns,
        change_weight=problem.change_weight,
        whitening=given.whitening or (),
        debias=bool(given.debias),
        usual_weight=task.signal.misfit * math.sqrt(len(data.times) / task.timeline.size),
        interval=half_turns,
    )


def unmeasured_rays(data: Measurements, mask: Array | None) -> UnmeasuredRays | None:
    """The rays to leave out of the fit, from a `mask` (1 or view, column), if it marks any."""
    if mask is None or not mask.any():
        return None
    return UnmeasuredRays(data.geometry, mask.astype(np.float32))
