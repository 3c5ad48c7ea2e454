"""Joint motion estimation and reconstruction of a sample that moves while it is scanned.

This module drives the estimation for one *slab*: a run of detector rows, over a stretch of time.
The unknowns are *key frames* f, which are volumes at evenly spaced times, and a *flow* v: for each
*interval* between two key frames, the displacement field that carries one to the next. Time is
counted in half-turns (180° of rotation), and a *view* is one projection. Two steps alternate.

1. Reconstruction. With v fixed, some primal-dual iterations improve f towards the minimum of

       ½ ‖A(v) f − g‖²  +  λ1 Σ √(|∇f|² + (λ2 ∂ₜ(v) f)²).

   g is the measured views. A(v) warps the key frames to the time of each view and projects them.
   The sum over all voxels is total variation (TV) in space and time, in which the time derivative
   ∂ₜ(v) is taken along the motion.
2. Registration. With f fixed, one Gauss-Newton step of variational optical flow between pairs of
   key frames improves v (see `registration`). That step has an energy of its own, so the objective
   above may rise when v changes.

A registration step blurs the frames, and finds only displacements of about the size of that blur.
So the search goes from coarse to fine, through a pyramid of *levels*: copies of the slab's
sinograms, each binned twice as much as the next.

- The coarsest level starts from filtered back-projection (FBP) and zero flow.
- That level's result is checked. An interval's *lost fraction* is the share of its squared image
  gradient that lies where v is not about zero and the warped frames still do not match. (Where v is
  zero, a mismatch is taken for something that appeared in place.) It is measured on frames two
  intervals apart, and an interval takes the lesser of the two pairs that span it. If it is too
  large, the motion was too fast for the level, which is solved again from yet coarser ones. This is
  a *retry*. What stays lost is recorded in the flow, and the job warns of it.
- Each finer level starts from the upsampled f and v of the one before, and refines them.
- At full size the caller runs the iterations, and calls `Search.refine` before each. That updates v
  up to four times early on. Then v is *frozen*, and f converges with the final λ1 and λ2.

The steps on a coarse level are fixed in advance, as a *schedule* in `schedules`. The coarsest
level's registers key frames a half-turn apart first, with less and less blur, and then adjacent
ones. On all levels, iterations are counted in *blocks*. A block is 5, or 10 with an offset axis,
but is shorter if the job allows few iterations. A `Device` is the CPU or a GPU, and holds the
arrays.

The joint problem is of the kind posed by M. Burger, H. Dirks and C.-B. Schönlieb, "A variational
model for joint motion estimation and image reconstruction", arXiv:1607.03255. The energies and the
schedules here are our own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rectv_core.common.arrays import DeviceArray, Floats
from rectv_core.numerics.device import Device
from rectv_core.numerics.fbp import half_turn_weights
from rectv_core.numerics.flow.field import Flow, hat_weights
from rectv_core.numerics.flow.noise import effective_noise
from rectv_core.numerics.flow.pyramid import (
    Level,
    coarse_levels,
    downsample,
    upsample_flow,
    upsample_frames,
)
from rectv_core.numerics.flow.schedules import (
    INITIAL_SCHEDULE,
    REFINEMENT,
    REFINEMENT_SCHEDULE,
    RETRY_SCHEDULE,
    Stage,
)
from rectv_core.numerics.flow.slab_solver import MotionInputs, SlabSolver
from rectv_core.numerics.flow.timing import update_view_phase
from rectv_core.numerics.flow.validation import reject_weak_motion, validate_flow
from rectv_core.numerics.projection.unmeasured import refill_due
from rectv_core.numerics.slab import Model, SlabProblem, Start
from rectv_core.numerics.step_sizes import primal_step_scale_after

# Iterations in a block. More let the frames settle before they are registered again, and take time.
_BLOCK_ITERATIONS = 5
# At full size the flow is updated `_FULL_SIZE_UPDATES` times, evenly over the first
# `_FULL_SIZE_BLOCKS` blocks. More of either refine it further, but this is the slowest work.
_FULL_SIZE_UPDATES, _FULL_SIZE_BLOCKS = 4, 3
# The fewest blocks after the last update. With fewer, the job may stop on frames that still fit an
# earlier flow. More take time in a job that has already converged.
# A change term takes longer, as it is not used on the coarse levels.
_SETTLING_BLOCKS, _SETTLING_BLOCKS_WITH_CHANGE = 2, 6

# λ1 on coarse levels, in units of (the sinograms' noise σ) · √(views in an interval). Too little
# leaves noise and streaks to be registered as motion, and too much erases the detail that shows it.
_COARSE_TV_WEIGHT = 0.45
# λ1 at full size while the flow still changes, as a multiple of the final λ1. The same trade-off.
_FULL_SIZE_TV_FACTOR = 1.2
# λ2 on coarse levels, and its cap at full size while the flow still changes, in half-turns per
# voxel. More would hold the frames to a wrong flow. With less, each frame draws less on its
# neighbours' views, and is noisier.
_SEARCH_TIME_WEIGHT = 1.8
# On a coarse level that starts from zero flow, λ1 is multiplied by this and λ2 divided by it until
# the first registration. More keeps the first frames from being blurred into each other, but
# smooths away more of their detail.
_COLD_START_FACTOR = 2

# A slab whose duration rounds to fewer quarter-turns (90°) than this has its flow left at zero. It
# hardly measures any ray twice, so artefacts would pass for motion. A higher limit gives up on
# scans that could be followed.
_FEWEST_QUARTER_TURNS = 3
# Retry if any interval's lost fraction exceeds this. A lower threshold catches smaller fast
# regions, but spends retries on slabs that do not need them.
_RETRY_LOST_FRACTION = 0.02
# The least width, in pixels, of a retry's coarsest level. A narrower level captures faster motion,
# but resolves less of the detail that shows it.
_RETRY_MIN_WIDTH = 24
# Multiplies the job's stopping tolerance. More stops sooner, with more noise left in the frames.
_TOLERANCE_FACTOR = 4.0


class _LevelSolution(NamedTuple):
    """The result of a schedule on one level."""

    flow: Flow
    frames: DeviceArray  # on the flow's device
    objective: float

    def upsampled(self, coarse: Level, fine: Level, intervals: int) -> tuple[Start, Flow]:
        """The key frames and the flow from which the level `fine` starts, with `intervals`."""
        start = upsample_frames(self.flow.device, self.frames, coarse, fine, intervals + 1)
        return start, upsample_flow(self.flow, coarse, fine, intervals)


@dataclass(frozen=True)
class Search:
    """The search for one slab's flow. It keeps no state, so a job can resume at any iteration.

    The caller makes a solver for `full_size_problem`, and iterates it under `tolerance` and
    `fewest_iterations`. Before each iteration it calls `refine` and applies `primal_step_scale`.
    """

    times: Floats  # of the views, in half-turns since the first key frame
    duration: float  # half-turns from the first key frame to the last
    intervals: int  # between the key frames at full size
    final: Model  # the job's λ1 and λ2, which apply once the flow is frozen
    iterations: int  # the job's limit on iterations, which counts only those at full size
    noise_to_gradient: float  # the sinograms' noise over their change from column to column
    # Half-turns until a ray is measured again: 1, or 2 with an offset axis. It multiplies the
    # length of a block. An iteration passes data only between neighbouring key frames, and each
    # frame then needs views from twice as far away in time.
    revisit: int

    def full_size_problem(
        self,
        device: Device,
        new_solver: Callable[[SlabProblem], SlabSolver],
        finest: Level,
        report_progress: Callable[[float], None],
    ) -> SlabProblem:
        """Solve the coarse levels, and return the problem on `finest` that starts from the result.

        `device` holds the levels, and the frames and flows that pass between them.
        `report_progress` is given the fraction of this work that is done.
        """
        # Coarse levels have two intervals in a half-turn, however many the full size has.
        coarse_intervals = round(2 * self.duration)
        levels = coarse_levels(device, finest) if coarse_intervals >= _FEWEST_QUARTER_TURNS else []
        # With no levels, the loop below does nothing, and the full size has the cold start.
        first = (levels[0], coarse_intervals) if levels else (finest, self.intervals)
        start, flow = self._cold_start(device, *first)
        for number, (level, finer) in enumerate(pairwise([*levels, finest])):

            def report(fraction_of_level: float, number: int = number) -> None:
                report_progress((number + fraction_of_level) / len(levels))

            schedule = REFINEMENT_SCHEDULE if number else INITIAL_SCHEDULE
            solution = self._solve_level(new_solver, level, start, flow, schedule, report)
            if number == 0:  # a retry's length is unknown, so its progress stays at the level's end
                solution = self._retry_if_lost(new_solver, level, solution, partial(report, 1))
            intervals = self.intervals if finer is finest else coarse_intervals
            start, flow = solution.upsampled(level, finer, intervals)
        model = self._full_size_model(flow, is_frozen=not self._update_points)
        return level_problem(finest, start, model)

    @property
    def frozen_from(self) -> int:
        """The iteration at full size from which the flow and the weights are final."""
        return max(self._update_points, default=0)

    @property
    def fewest_iterations(self) -> int:
        """The iterations that must run at full size, even if the stopping rule is met sooner."""
        updates = self._update_points
        blocks = _SETTLING_BLOCKS_WITH_CHANGE if self.final.change_weight else _SETTLING_BLOCKS
        return updates[-1] + blocks * self._block_length if updates else 0

    def tolerance(self, given: float) -> float:
        """The stopping tolerance at full size, for a job that was `given` one.

        The solver stops when an iteration changes f by less than this fraction of the largest
        change so far. The coarse levels have already made the large changes, so at full size the
        same accuracy is reached at a larger fraction.
        """
        return min(_TOLERANCE_FACTOR * given, 0.99)

    def primal_step_scale(self, iteration: int) -> float:
        """The factor, at most 1, on the solver's primal step size in an iteration at full size.

        A shorter primal step allows a longer dual one, which removes noise faster. So the factor
        decays after the flow's last update, and in a noisy scan it is smaller from the start. If
        the flow has no updates at full size, the factor does not decay.
        """
        frozen_from = self.frozen_from or self.iterations
        return primal_step_scale_after(iteration - frozen_from) / max(1, self.noise_to_gradient)

    def refine(self, iteration: int, solver: SlabSolver) -> None:
        """Update the solver's flow, if that is due before this iteration at full size.

        An update is a registration step, followed by a new estimate of each view's *phase*: how far
        along v the sample had come, since it need not move steadily within an interval. The last
        update also removes motion that explains little of the difference between the frames, and
        sets the final λ1 and λ2.
        """
        if iteration not in self._update_points:
            return
        inputs, flow = solver.examine(), solver.model.flow
        assert flow
        is_last = iteration == self._update_points[-1]
        # `adapt_temporal_tv` lowers λ2 locally, where the frames do not match. That would hide a
        # wrong flow from the next update, so only the last update does it.
        settings = replace(REFINEMENT, adapt_temporal_tv=is_last)

        def with_phases(registered: Flow, each: MotionInputs) -> Flow:
            timed = update_view_phase(
                registered.on(each.device), each.rows, each.ramp, self.duration
            )
            return reject_weak_motion(each.device, each.frames, timed) if is_last else timed

        flow = inputs.registered(flow, settings)
        flow = inputs.estimate(partial(with_phases, flow))
        del inputs  # before the new model takes its memory
        solver.remodel(self._full_size_model(flow, is_frozen=is_last))

    @property
    def _block_length(self) -> int:
        """Iterations in a block: fewer, or 0, if the full size's blocks would not fit the limit."""
        blocks = _FULL_SIZE_BLOCKS + _SETTLING_BLOCKS
        return min(self.revisit * _BLOCK_ITERATIONS, self.iterations // blocks)

    @property
    def _update_points(self) -> list[int]:
        """The numbers of iterations at full size after which the flow is updated.

        They are 4, 8, 12 and 15 with blocks of 5. There are none if the flow is left as it is.
        """
        if not self._block_length or round(2 * self.duration) < _FEWEST_QUARTER_TURNS:
            return []
        spacing = _FULL_SIZE_BLOCKS * self._block_length / _FULL_SIZE_UPDATES
        return [math.ceil(update * spacing) for update in range(1, _FULL_SIZE_UPDATES + 1)]

    def _full_size_model(self, flow: Flow, is_frozen: bool) -> Model:
        """`flow` with the final weights, or with those that suit a flow which will still change."""
        if is_frozen:
            return replace(self.final, flow=flow)
        time_scale = _SEARCH_TIME_WEIGHT * self.intervals / self.duration
        tv_weight = _FULL_SIZE_TV_FACTOR * self.final.tv_weight
        time_scale = min(self.final.time_scale, time_scale)
        return replace(
            self.final, tv_weight=tv_weight, time_scale=time_scale, flow=flow, debias=False
        )

    def _cold_start(self, device: Device, level: Level, intervals: int) -> tuple[Start, Flow]:
        """The start with no knowledge of the motion: FBP, and a zero flow.

        FBP is given as weights (view, key frame), which select the half-turn around each key frame.
        """
        key_times = np.linspace(0, self.duration, intervals + 1)
        fbp_weights = half_turn_weights(self.times, key_times, level.geometry.angles)
        view_time = self.times * intervals / self.duration
        return fbp_weights, Flow.at_rest(device, view_time, intervals, level.rows, level.width)

    def _retry_if_lost(
        self,
        new_solver: Callable[[SlabProblem], SlabSolver],
        level: Level,
        best: _LevelSolution,
        heartbeat: Callable[[], None],
    ) -> _LevelSolution:
        """The best solution on `level`: the one given, or that of a retry from coarser levels.

        While the latest attempt's lost fraction is too large, another starts afresh on a level half
        as wide as any before, where twice the speed is within reach. It is then refined back up to
        `level`. `heartbeat` is called at each iteration, to show that the job is alive.

        The attempt whose last iteration had the lowest objective wins, not that with the lowest
        lost fraction. That fraction compares frames a half-turn apart, so it misses a move that was
        put in the wrong interval. And it counts only what v has moved, so v = 0 would score best.
        """
        solve = partial(self._solve_level, new_solver, report_progress=lambda _: heartbeat())
        levels, latest, intervals, device = [level], best, best.flow.intervals, best.flow.device
        while (
            latest.flow.lost_fraction.max() > _RETRY_LOST_FRACTION
            and levels[0].width // 2 >= _RETRY_MIN_WIDTH
        ):
            levels.insert(0, coarsest := downsample(device, levels[0]))
            latest = solve(coarsest, *self._cold_start(device, coarsest, intervals), RETRY_SCHEDULE)
            for coarse, fine in pairwise(levels):
                latest = solve(
                    fine, *latest.upsampled(coarse, fine, intervals), REFINEMENT_SCHEDULE
                )
            best = min(best, latest, key=lambda attempt: attempt.objective)
        return best

    def _solve_level(
        self,
        new_solver: Callable[[SlabProblem], SlabSolver],
        level: Level,
        start: Start,
        flow: Flow,
        schedule: Sequence[Stage],
        report_progress: Callable[[float], None],
    ) -> _LevelSolution:
        """Run `schedule` on one coarse level, from these key frames and this flow.

        At the end, `validate_flow` measures the lost fractions, and removes motion that explains
        little of the difference between the frames.
        """
        device, views_per_interval = flow.device, len(self.times) / flow.intervals
        noise = effective_noise(device, level.sinograms)
        tv_weight = _COARSE_TV_WEIGHT * noise * math.sqrt(views_per_interval)
        time_scale = _SEARCH_TIME_WEIGHT * flow.intervals / self.duration
        # `start` is a function that upsamples a coarser level's frames, or a cold start's weights.
        factor = 1 if callable(start) else _COLD_START_FACTOR
        solver = new_solver(
            level_problem(level, start, Model(factor * tv_weight, time_scale / factor, flow))
        )
        inputs = None  # shared by consecutive registrations with no iterations between them
        for number, (settings, blocks) in enumerate(schedule):
            if settings:
                inputs = inputs or solver.examine()
                flow = inputs.registered(flow, settings)
            if settings and blocks:  # the solver needs the new flow only when it is to iterate
                inputs = None
                solver.remodel(Model(tv_weight, time_scale, flow))
            for iteration in range(blocks * max(1, self._block_length)):
                report_progress(number / len(schedule))
                solver.step()
                if refill_due(iteration):  # after a stage's first iteration, and every other one
                    solver.refill()
        assert inputs  # every schedule ends with a registration that no iterations follow
        validated = inputs.estimate(lambda each: validate_flow(each.device, each.frames, flow))
        return _LevelSolution(validated.on(device), solver.volume_on(device), solver.objective())


def level_problem(level: Level, start: Start, model: Model) -> SlabProblem:
    """The problem of step 1 on `level`. A view is interpolated between the key frames around it."""
    assert model.flow
    weights = hat_weights(np.arange(model.flow.intervals + 1.0), model.flow.view_time)
    return SlabProblem(level.geometry, level.sinograms, weights, start, model, level.unmeasured)
