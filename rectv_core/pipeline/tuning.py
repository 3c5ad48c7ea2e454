"""Choosing a job's weights by cross-validation, on an `excerpt` of its rows and time.

The plan's own weights come from formulas, and have no change term. They are kept unless others
predict the left-out views better. Those are searched for on a grid of λ1 and λ3, in units of the
noise. λ2 follows from λ1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from rectv_core.common.progress import Progress, Reporter, report_nothing
from rectv_core.methods import TV
from rectv_core.numerics.device import Device
from rectv_core.numerics.flow.field import Flow
from rectv_core.parameters import Parameters
from rectv_core.pipeline.excerpt import choose_excerpt
from rectv_core.pipeline.left_out import ONE_IN, CrossValidation
from rectv_core.pipeline.reading import read_part
from rectv_core.planning.budget import MemoryBudget, memory_budget
from rectv_core.planning.plan import Plan
from rectv_core.planning.planner import make_plan
from rectv_core.scans.scan import Scan
from rectv_core.survey.weights import flow_tv_weight, rounded

Point = tuple[int, ...]  # of a grid on which each step doubles λ1, or λ3

# The least λ1, as a share of the formula's for `flow`. Less leaves streaks between the directions
# that were measured. Left-out views cannot show those, if other half-turns repeat their angles.
_LEAST_TV_SHARE = 0.6
# In units of the noise: the λ1 at which the search starts, and the most; and the same for λ3, after
# its least. They span the best for simulated rocks, crystals and foams, and for a measured gel.
_FIRST_TV, _MOST_TV = 0.2, 0.5
_LEAST_CHANGE, _FIRST_CHANGE, _MOST_CHANGE = 0.0625, 0.5, 2
# The weight of a change as such: λ1 λ2 over the time between key frames. It is not searched for.
# Most voxels stay as they are, so left-out views would favour more, which shrinks what does change.
_WEIGHT_IN_TIME = 0.65
_MOST_TIME_SCALE = 4  # λ2 over that time. More slows the smoothing in space, which shares its dual
# The motion is followed only if that lowers the error by this share, as a flow also fits noise.
_WORTH_FOLLOWING = 0.001
# Sharp, clean samples that move gain nothing from a change term, so the search gives up soon: at
# once if its first error is this many times the formulas'; and if it is only a little worse, after
# a second try with the formulas' λ1 and this λ3.
_HOPELESS, _CAUTIOUS_CHANGE = 1.02, 0.125

_FEWEST_LEFT_OUT = 12  # views. With fewer, there is no search


def tuned_plan(
    device: Device,
    scan: Scan,
    given: Parameters,
    budgets: Sequence[MemoryBudget] = (),
    report: Reporter = report_nothing,
    show: Callable[[Plan], object] = lambda _: None,
) -> Plan:
    """The plan of a job that is about to run. `show` gets a draft of it before any slow search."""
    budgets = budgets or [memory_budget(device)]

    def tune(plan: Plan) -> dict[str, Any]:
        show(plan)
        heartbeat = partial(report, Progress("preparing", 0))
        return _better_weights(device, scan, given, plan, budgets, heartbeat)

    return make_plan(scan, given, budgets, tune)


def _better_weights(
    device: Device,
    scan: Scan,
    given: Parameters,
    plan: Plan,
    budgets: Sequence[MemoryBudget],
    heartbeat: Callable[[], None],
) -> dict[str, Any]:
    """The three weights that predict left-out views best, or none if the plan's own do.

    They also name the method `tv`, if following the motion is seen not to pay anywhere.
    """
    if (part := choose_excerpt(scan, given, plan, budgets)) is None:
        return {}
    data = read_part(scan, plan, part)
    views, timeline = len(data.times), plan.task(part).timeline
    if views < ONE_IN * _FEWEST_LEFT_OUT:
        return {}
    validation = CrossValidation(device, plan, part, data, heartbeat)
    del data
    first, problem = validation.first, plan.problem
    least_tv = _LEAST_TV_SHARE * flow_tv_weight(plan.signal, views, timeline)
    if not (first.unit > 0 and least_tv > 0):  # a blank scan
        return {}
    grid = _Grid(first.unit, least_tv / first.unit, timeline.interval * problem.clock.pace)

    def errors_along(flow: Flow | None) -> Callable[[Point], float]:
        return cache(lambda point: validation.error(replace(problem, **grid.weights(point)), flow))

    method: dict[str, Any] = {}
    error, start = errors_along(first.flow), grid.start
    if first.error <= error(start) <= _HOPELESS * first.error:
        start = grid.nearest(least_tv / _LEAST_TV_SHARE / first.unit, _CAUTIOUS_CHANGE)
    if error(start) >= first.error:
        return {}
    # Only an excerpt that is the whole job can show that nothing in it is worth following.
    is_whole = part.slab.solved == problem.solved and timeline.size == problem.timeline.size
    if (flow := first.flow) and is_whole and not given.method:
        sizes = flow.intervals, len(first.volume), problem.grid.width
        at_rest = errors_along(Flow.at_rest(flow.device, flow.view_time, *sizes))
        if error(start) > (1 - _WORTH_FOLLOWING) * at_rest(start):
            method, error = {"method": TV.name}, at_rest
    best = descend(error, start, grid.shape)
    return method | grid.weights(refine(error, best, grid.shape))


def descend(error: Callable[[Point], float], start: Point, shape: Sequence[int]) -> Point:
    """A local minimum on a grid of this `shape`, found by going to the best neighbour each time."""
    while (best := min([start, *_neighbours(start, shape)], key=error)) != start:
        start = best
    return start


def refine(error: Callable[[Point], float], best: Point, shape: Sequence[int]) -> list[float]:
    """A local minimum moved to the vertex of a parabola along each axis, unless it is at an end."""
    found = [*map(float, best)]
    for axis in range(len(shape)):
        beside = [error(point) for point in _neighbours(best, shape) if point[axis] != best[axis]]
        if len(beside) == 2 and (curvature := sum(beside) - 2 * error(best)) > 0:
            found[axis] += (beside[0] - beside[1]) / (2 * curvature)
    return found


def _neighbours(point: Point, shape: Sequence[int]) -> list[Point]:
    return [
        (*point[:axis], index, *point[axis + 1 :])
        for axis, length in enumerate(shape)
        for index in (point[axis] - 1, point[axis] + 1)
        if 0 <= index < length
    ]


@dataclass(frozen=True)
class _Grid:
    """The weights that may be tried."""

    unit: float  # of the noise, as in `FirstFit`
    least_tv: float  # λ1 at the first point, in that unit
    half_turns: float  # between key frames

    @property
    def start(self) -> Point:
        return self.nearest(_FIRST_TV, _FIRST_CHANGE)

    @property
    def shape(self) -> list[int]:
        return [max(index, 1) + 1 for index in self.nearest(_MOST_TV, _MOST_CHANGE)]

    def weights(self, point: Sequence[float]) -> dict[str, Any]:
        """The three weights at a point, or between points."""
        in_space, of_change = self.least_tv * 2 ** point[0], _LEAST_CHANGE * 2 ** point[1]
        time_scale = min(_WEIGHT_IN_TIME / in_space, _MOST_TIME_SCALE)
        return {
            "tv_weight": rounded(in_space * self.unit),
            "time_weight": rounded(time_scale * self.half_turns),
            "change_weight": rounded(of_change * self.unit),
        }

    def nearest(self, in_space: float, of_change: float) -> Point:
        ratios = in_space / self.least_tv, of_change / _LEAST_CHANGE
        return tuple(max(round(math.log2(ratio)), 0) for ratio in ratios)
