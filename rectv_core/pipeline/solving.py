"""Solving one part of a plan on a device."""

from collections.abc import Callable
from dataclasses import dataclass

from rectv_core.common.arrays import Floats
from rectv_core.common.progress import Pause
from rectv_core.devices.placement import SlabProblem, backproject, start_solver
from rectv_core.devices.solver import iterate
from rectv_core.method.bases import basis_weights
from rectv_core.method.device import Device
from rectv_core.method.fbp import half_turn_weights
from rectv_core.method.stopping import History
from rectv_core.pipeline.checkpoints import Checkpoint
from rectv_core.pipeline.reading import Measurements
from rectv_core.planning.plan import Part, Plan


@dataclass(frozen=True)
class SolverStatus:
    """How a part stands between two iterations."""

    objective: list[float]
    done: float  # an estimate of the share of the part
    frames: Callable[[int], Floats]  # from a row of the part to its (frame, y, x)

    @property
    def iteration(self) -> int:
        return len(self.objective) - 1


@dataclass(frozen=True)
class Solution:
    volume: Floats  # (slice, frame, y, x) with overlap and margin, per binned pixel
    objective: list[float]  # at the start and after each iteration; empty with FBP


def solve_part(
    device: Device,
    plan: Plan,
    part: Part,
    data: Measurements,
    watch: Callable[[SolverStatus], None],
    checkpoint: Checkpoint | None = None,
) -> Solution:
    """`watch` is called before the first iteration and after each."""
    parameters = plan.parameters
    if parameters.method == "fbp":
        times = plan.problem.timeline.section(part.window.solved).times
        windows = half_turn_weights(data.times, times)
        volume = backproject(device, data.geometry, data.sinograms, windows, parameters.filter)
        return Solution(volume, [])

    solver = start_solver(device, _pose(plan, part, data))
    history = (checkpoint and checkpoint.restore(solver)) or History([solver.objective()], [])
    try:
        for done in iterate(solver, history, parameters.iterations, parameters.tolerance):
            watch(SolverStatus(history.objective, done, solver.frames))
            if checkpoint and checkpoint.due and done < 1:
                checkpoint.save(solver, history)
    except Pause:
        if checkpoint:
            checkpoint.save(solver, history)
        raise
    return Solution(solver.result(), history.objective)


def _pose(plan: Plan, part: Part, data: Measurements) -> SlabProblem:
    problem = plan.problem
    timeline = problem.timeline.section(part.window.solved)
    return SlabProblem(
        data.geometry,
        data.sinograms,
        weights=basis_weights(plan.parameters.basis, timeline, data.times),
        windows=half_turn_weights(data.times, timeline.times),
        tv_weight=problem.tv_weight,
        time_scale=problem.time_weight / timeline.interval,
    )
