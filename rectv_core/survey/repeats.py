"""Choose a bounded number of views that see the sample in the same way again and again.

Two cycles look from the same *side* if they cover the same half of the circle, as every second
half-turn of a steady rotation does. Stripes and an error of the axis cancel between those.
"""

from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Floats, Indices
from rectv_core.scans.angles.acquisition import Acquisition
from rectv_core.survey.pairs import evenly_spaced

# More time a change in a long scan more closely, and take longer to compare.
_MAX_CYCLES = 64
# Views of each cycle. Cycles are left out rather than give each fewer, which would leave streaks.
_CYCLE_VIEWS = 48
# By how much the mean unit vectors of two cycles' views may differ, on one side. This is about 9°
# of a half-turn. With more, the streaks at the ends of the two would not cancel.
_SAME_SIDE = 0.1


@dataclass(frozen=True)
class Repeat:
    """Some views of a cycle, in two halves that each see all directions."""

    halves: Indices  # (2, view)
    side: int
    facing: float  # the mean angle of that side, in radians


def choose_repeats(acquisition: Acquisition, most_views: int) -> list[Repeat]:
    """Return repeats from the first cycle to the last, with at least two of each side; or none."""
    cycles = _sampled_cycles(acquisition, int(np.clip(most_views // _CYCLE_VIEWS, 4, _MAX_CYCLES)))
    count = max(most_views // max(len(cycles), 1), _CYCLE_VIEWS)
    means = np.array([np.exp(1j * acquisition.angles[views]).mean() for views in cycles])
    repeats, is_free = [], np.ones(len(cycles), bool)
    while is_free.any():
        side = int(is_free.argmax())
        members = np.flatnonzero(is_free & (np.abs(means - means[side]) < _SAME_SIDE))
        is_free[members] = False
        if len(members) > 1:
            halves = _halves(acquisition, [cycles[n] for n in members], count)
            repeats += [Repeat(each, side, float(np.angle(means[side]))) for each in halves]
    return sorted(repeats, key=lambda each: each.halves.min())


def _sampled_cycles(acquisition: Acquisition, most: int) -> list[Indices]:
    """Return up to `most` complete cycles, spread in twos so that both sides of a turn are seen."""
    usual = np.median([len(views) for views in acquisition.cycles])
    cycles = [views for views in acquisition.cycles if len(views) >= max(0.9 * usual, 8)]
    if len(cycles) <= most:
        return cycles
    firsts = np.linspace(0, len(cycles) - 2, most // 2).round().astype(int)
    return [cycles[n] for n in np.union1d(firsts, firsts + 1)]


def _halves(acquisition: Acquisition, cycles: list[Indices], most: int) -> Indices:
    """Return views (cycle, 2, view), up to `most` of each of some cycles of one side."""
    if acquisition.is_sparse:  # any run of its views is evenly spread, and no angle need recur
        count = min(most, *map(len, cycles)) // 2
        return np.array([views[: 2 * count].reshape(2, count) for views in cycles])
    wanted = acquisition.angles[evenly_spaced(cycles[0], most)]
    nearest, misses = zip(*(_nearest(acquisition, views, wanted) for views in cycles), strict=True)
    # A view that one cycle lacks would leave a streak, so all go without it, within reason.
    worst = np.abs(misses).max(axis=0)
    kept = np.array(nearest)[:, worst <= max(0.5, np.median(worst))]
    return kept[:, : kept.shape[1] // 2 * 2].reshape(len(cycles), -1, 2).swapaxes(1, 2)


def _nearest(acquisition: Acquisition, views: Indices, wanted: Floats) -> tuple[Indices, Floats]:
    """Return those of `views` nearest to the `wanted` angles, and the steps by which they miss.

    An offset common to all, as in an interlaced scan, is taken out first. Otherwise a view half-way
    between two angles might stand for both, and its noise would be in both halves.
    """
    turns = (acquisition.angles[views] - wanted[:, None]) / (2 * np.pi)
    steps = (turns - turns.round()) * 2 / acquisition.spacing
    each = np.arange(len(wanted))
    phases = np.exp(2j * np.pi * steps[each, np.abs(steps).argmin(axis=1)])
    steps -= np.angle(phases.mean()) / (2 * np.pi)
    best = np.abs(steps).argmin(axis=1)
    return views[best], steps[each, best]
