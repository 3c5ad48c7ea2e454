"""The time grid of a job, and the weights that go with it."""

from dataclasses import replace

from rectv_core.common.arrays import Indices
from rectv_core.common.errors import ParameterError
from rectv_core.method.bases import Timeline
from rectv_core.parameters.solver import Method, SolverParameters
from rectv_core.planning.plan import Problem
from rectv_core.planning.selection import time_span
from rectv_core.scans.scan import Scan
from rectv_core.survey.motion import MotionTimeline
from rectv_core.survey.weights import Signal, choose_weights

_SHORTEST_STRETCH = 0.9  # sweeps


def check_sizes(parameters: SolverParameters, views: int) -> None:
    for field in ("basis_size", "frames"):
        if (count := getattr(parameters, field)) and count > views:
            raise ParameterError(field, f"{count} is more than the {views} projections.")


def depends_on_motion(scan: Scan) -> bool:
    """Whether the time grid of this scan does."""
    return len(scan.acquisition.breaks) > 0 or scan.acquisition.interlacing > 1


def choose_timeline(
    scan: Scan, given: SolverParameters, views: Indices, motion: MotionTimeline | None
) -> Timeline:
    """`basis_size` frames on the scan's clock, cut where the sample jumps."""
    start, stop = time_span(scan, views)
    jumps = scan.acquisition.readings[list(motion.jumps if motion else ())].tolist()
    cuts = (cut for cut in jumps if min(cut - start, stop - cut) > _SHORTEST_STRETCH)
    timeline = Timeline(start, stop, 1, tuple(cuts))
    if (pooled := _pooled(scan, given, motion)) > 1:
        return replace(
            timeline, size=given.basis_size or Timeline(0, (stop - start) / pooled, 1).ample_size
        )
    return replace(timeline, size=given.basis_size or timeline.ample_size)


def weighted(
    scan: Scan,
    problem: Problem,
    given: SolverParameters,
    method: Method,
    signal: Signal,
    motion: MotionTimeline | None,
    views: int,
) -> Problem:
    """With the weights that were given, or else those that suit its longest stretch."""
    longest, pooled = problem.timeline.longest, _pooled(scan, given, motion)
    stretch = Timeline(longest.start / pooled, longest.stop / pooled, longest.size)
    views = round(views * stretch.size / problem.timeline.size)
    # λ2 is stated for a half-turn, but chosen for as many as it takes to see a slice.
    pace = problem.clock.pace * pooled
    paced = given.model_copy(update={"time_weight": given.time_weight and given.time_weight / pace})
    is_still = motion is not None and motion.is_still and stretch.size > 1
    tv_weight, time_weight = choose_weights(
        paced, method, signal, views, stretch, problem.slices, is_still
    )
    time_weight = given.time_weight or float(f"{time_weight * pace:.3g}")
    return replace(problem, tv_weight=tv_weight, time_weight=time_weight)


def _pooled(scan: Scan, given: SolverParameters, motion: MotionTimeline | None) -> int:
    """How many sweeps count as one: if nothing moves, those that are interlaced or overlap."""
    suited = given.method in (None, "tv") and motion is not None and motion.is_still
    taken = scan.acquisition
    return max(taken.interlacing, 2 if taken.doubles_back else 1) if suited else 1
