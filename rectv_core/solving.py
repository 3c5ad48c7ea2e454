"""Solving one part of a plan on a device."""

from collections.abc import Callable
from dataclasses import dataclass

from rectv_core.arrays import Floats
from rectv_core.bases import basis_weights
from rectv_core.checkpoints import Checkpoint
from rectv_core.devices.base import Device
from rectv_core.fbp import half_turn_weights
from rectv_core.parts import Measurements, Solution
from rectv_core.placement import Inversion, backproject, start_solver
from rectv_core.planning.plan import Part, Plan
from rectv_core.progress import Pause
from rectv_core.solver import Course, iterate


@dataclass(frozen=True)
class Moment:
    """How a part stands between two iterations."""

    objective: list[float]
    done: float  # an estimate of the share of the part
    frames: Callable[[int], Floats]  # from a row of the part to its (frame, y, x)

    @property
    def iteration(self) -> int:
        return len(self.objective) - 1


def solve_part(
    device: Device,
    plan: Plan,
    part: Part,
    data: Measurements,
    watch: Callable[[Moment], None],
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
    course = (checkpoint and checkpoint.restore(solver)) or Course([solver.objective()], [])
    try:
        for done in iterate(solver, course, parameters.iterations, parameters.tolerance):
            watch(Moment(course.objective, done, solver.frames))
            if checkpoint and checkpoint.due and done < 1:
                checkpoint.save(solver, course)
    except Pause:
        if checkpoint:
            checkpoint.save(solver, course)
        raise
    return Solution(solver.result(), course.objective)


def _pose(plan: Plan, part: Part, data: Measurements) -> Inversion:
    problem = plan.problem
    timeline = problem.timeline.section(part.window.solved)
    return Inversion(
        data.geometry,
        data.sinograms,
        weights=basis_weights(plan.parameters.basis, timeline, data.times),
        windows=half_turn_weights(data.times, timeline.times),
        tv_weight=problem.tv_weight,
        time_scale=problem.time_weight / timeline.interval,
    )
