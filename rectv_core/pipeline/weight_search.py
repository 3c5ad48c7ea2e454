"""The search for the weights that predict left-out views best.

A plan's own weights come from formulas, and have no change term. They are kept unless others
predict better. Those are searched for on a grid of λ1 and λ3, in units of the noise. λ2 follows
from λ1, and the whitening from the noise's spectrum.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

from rectv_core.methods import TV
from rectv_core.numerics.flow.field import Flow
from rectv_core.pipeline.left_out import ONE_IN, CrossValidation, Trial
from rectv_core.planning.plan import Plan
from rectv_core.survey.weights import flow_tv_weight, rounded
from rectv_core.survey.whitening import noise_at_mid_band, whitening_for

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
# With a reference λ1 spares the texture and acts on a lasting change in every key frame. So it is
# at least this, which the Bregman step needs to hold the noise, and the weight in time is lower.
_LEAST_TV_OF_DIFFERENCE, _WEIGHT_IN_TIME_OF_DIFFERENCE = 0.22, 0.4
_MOST_TIME_SCALE = 4  # λ2 over that time. More slows the smoothing in space, which shares its dual
# The motion is followed only if that lowers the error by this share, as a flow also fits noise.
_WORTH_FOLLOWING = 0.001
# Sharp, clean samples that move gain nothing from a change term, so the search gives up soon: at
# once if its first error is this many times the formulas'; and if it is only a little worse, after
# a second try with the formulas' λ1 and this λ3.
_HOPELESS, _CAUTIOUS_CHANGE = 1.02, 0.125


class Found(NamedTuple):
    """The outcome of a search."""

    parameters: dict[str, Any]  # none, if those of the `first` fit predict best
    error: float
    first: Trial


def search_weights(
    validation: CrossValidation,
    guess: Plan,
    whitening: tuple[float, ...] | None,
    may_rest: bool,
    rival: Found | None = None,
) -> Found:
    """The best weights for the method of a plan, and its best `whitening` if that is None.

    If it `may_rest`, the method `tv` is named when following the motion is seen not to pay. The
    search gives up early if it has no hope of beating a `rival`.
    """
    first, problem, part = validation.fit(guess), guess.problem, validation.part
    as_guessed, timeline = Found({}, first.error, first), guess.task(part).timeline
    views = ONE_IN * first.residual.shape[1]
    # Good weights are of the size of the noise that is back-projected into a voxel.
    unit = noise_at_mid_band(first.residual) * math.sqrt(2 * views / timeline.size)
    least_tv = _LEAST_TV_SHARE * flow_tv_weight(guess.signal, views, timeline)
    if not (unit > 0 and least_tv > 0):  # a blank scan
        return as_guessed
    grid = _Grid(unit, least_tv / unit, timeline.interval * problem.clock.pace)
    if problem.reference:
        least = max(grid.least_tv, _LEAST_TV_OF_DIFFERENCE)
        grid = replace(grid, least_tv=least, in_time=_WEIGHT_IN_TIME_OF_DIFFERENCE)
    measured = whitening_for(first.residual) if whitening is None else whitening

    def errors(flow: Flow | None, whitening: tuple[float, ...]) -> Callable[[Point], float]:
        plan = guess.with_parameters(whitening=whitening)
        return cache(
            lambda point: validation.error(plan.with_problem(**grid.weights(point)), first, flow)
        )

    chosen: dict[str, Any] = {"whitening": measured}
    flow, start = first.solution.flow, grid.start
    error = errors(flow, measured)
    if first.error <= error(start) <= _HOPELESS * first.error:
        start = grid.nearest(least_tv / _LEAST_TV_SHARE / unit, _CAUTIOUS_CHANGE)
    if error(start) >= min(first.error, _HOPELESS * rival.error if rival else math.inf):
        return as_guessed
    # Only an excerpt that is the whole job can show that nothing in it is worth following.
    is_whole = part.slab.solved == problem.solved and timeline.size == problem.timeline.size
    if flow and is_whole and may_rest:
        sizes = flow.intervals, len(part.slab.solved), problem.grid.width
        at_rest = errors(none := Flow.at_rest(flow.device, flow.view_time, *sizes), measured)
        if error(start) > (1 - _WORTH_FOLLOWING) * at_rest(start):
            chosen["method"], flow, error = TV.name, none, at_rest
    best = descend(error, start, grid.shape)
    if measured and whitening is None and errors(flow, ())(best) < error(best):
        chosen["whitening"] = ()
    return Found(chosen | grid.weights(refine(error, best, grid.shape)), error(best), first)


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

    unit: float  # of the noise
    least_tv: float  # λ1 at the first point, in that unit
    half_turns: float  # between key frames
    in_time: float = _WEIGHT_IN_TIME

    @property
    def start(self) -> Point:
        return self.nearest(_FIRST_TV, _FIRST_CHANGE)

    @property
    def shape(self) -> list[int]:
        return [max(index, 1) + 1 for index in self.nearest(_MOST_TV, _MOST_CHANGE)]

    def weights(self, point: Sequence[float]) -> dict[str, Any]:
        """The three weights at a point, or between points."""
        in_space, of_change = self.least_tv * 2 ** point[0], _LEAST_CHANGE * 2 ** point[1]
        time_scale = min(self.in_time / in_space, _MOST_TIME_SCALE)
        return {
            "tv_weight": rounded(in_space * self.unit),
            "time_weight": rounded(time_scale * self.half_turns),
            "change_weight": rounded(of_change * self.unit),
        }

    def nearest(self, in_space: float, of_change: float) -> Point:
        ratios = in_space / self.least_tv, of_change / _LEAST_CHANGE
        return tuple(max(round(math.log2(ratio)), 0) for ratio in ratios)
