"""Solving one part on a device, with progress and checkpoints. Its method says what to solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from rectv_core.common.arrays import Floats
from rectv_core.common.choices import Filter
from rectv_core.common.progress import Pause
from rectv_core.devices.placement import backproject, start_search, start_solver
from rectv_core.devices.solver import Solver, iterate
from rectv_core.methods.base import Measurements, Solution
from rectv_core.methods.problem import Part
from rectv_core.numerics.device import Device
from rectv_core.numerics.flow.pyramid import Level
from rectv_core.numerics.flow.search import Search, level_problem
from rectv_core.numerics.flow.warps import moving_intervals, rows_reached
from rectv_core.numerics.slab import SlabProblem
from rectv_core.numerics.stopping import History
from rectv_core.parameters import Parameters
from rectv_core.pipeline.checkpoints import Checkpoint
from rectv_core.pipeline.reference import subtract_reference
from rectv_core.planning.plan import Plan

# The share of a part's time that its progress allots to the flow's coarse levels.
_COARSE_SHARE = 0.2


@dataclass(frozen=True)
class SolverStatus:
    """How a part stands between two iterations."""

    objective: list[float]  # empty while the flow is being estimated on the coarse levels
    done: float  # an estimate of the share of the part
    solver: Solver | None = None
    reference: Floats | None = None  # as in a `Solution`

    @property
    def iteration(self) -> int:
        return max(0, len(self.objective) - 1)

    def around(self, row: int) -> Solution:
        """The present iterate in one slice of the part, and in those that it is warped from."""
        assert self.solver
        flow, height = self.solver.model.flow, self.solver.rows
        reach = rows_reached(moving_intervals(flow, height)) if flow else 0
        rows = range(max(row - reach, 0), min(row + reach + 1, height))
        volume = self.solver.volume[rows.start : rows.stop]
        device, objective = self.solver.device, [*self.objective]
        return Solution(device, volume, objective, flow, rows.start, reference=self.reference)


Watcher = Callable[[SolverStatus], None]


def solve_part(
    device: Device,
    plan: Plan,
    part: Part,
    data: Measurements,
    watch: Watcher,
    checkpoint: Checkpoint | None = None,
) -> Solution:
    """Solve a part from its `data`, or go on from its `checkpoint` if one has been saved.

    `watch` is called before the first iteration and after each. It may raise `Pause`.
    """
    data = subtract_reference(device, plan, part, data)
    engine = _Engine(device, plan.parameters, watch, checkpoint, data.reference)
    return replace(plan.method.solve(engine, plan.task(part), data), reference=data.reference)


@dataclass(frozen=True)
class _Engine:
    """Implements `methods.base.Engine`."""

    device: Device
    parameters: Parameters
    watch: Watcher
    checkpoint: Checkpoint | None
    reference: Floats | None

    def backproject(self, data: Measurements, weights: Floats, filter: Filter) -> Solution:
        device, volume = backproject(self.device, data.geometry, data.sinograms, weights, filter)
        return Solution(device, volume, [])

    def minimise(self, slab: SlabProblem) -> Solution:
        return self._iterate(start_solver(self.device, slab))

    def minimise_with_flow(self, search: Search, finest: Level) -> Solution:
        if saved := self.checkpoint and self.checkpoint.model():
            return self._iterate(
                start_solver(self.device, level_problem(finest, None, saved)), search
            )

        def report(done: float) -> None:
            self.watch(SolverStatus([], _COARSE_SHARE * done))

        return self._iterate(start_search(self.device, search, finest, report), search)

    def _iterate(self, solver: Solver, search: Search | None = None) -> Solution:
        checkpoint, given = self.checkpoint, self.parameters
        before = _COARSE_SHARE if search else 0
        history = (checkpoint and checkpoint.restore(solver)) or History([solver.objective()], [])
        try:
            for done in iterate(solver, history, given.iterations, given.tolerance, search):
                share = 1 - (1 - before) * (1 - done)
                self.watch(SolverStatus(history.objective, share, solver, self.reference))
                if checkpoint and checkpoint.due and done < 1:
                    checkpoint.save(solver, history)
        except Pause:
            if checkpoint:
                checkpoint.save(solver, history)
            raise
        return Solution(
            solver.device,
            solver.volume,
            history.objective,
            solver.model.flow,
            axial_motion_clipped=solver.axial_motion_clipped,
        )
