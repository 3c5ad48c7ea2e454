"""When the sample moved, seen without reconstructing it: each sweep is compared with the next."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rectv_core.common.arrays import Indices
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.angles.acquisition import Acquisition
from rectv_core.scans.scan import Scan
from rectv_core.survey.change import Change, Probes, measure_changes, probes_of
from rectv_core.survey.jumps import find_jumps
from rectv_core.survey.opposites import BAND_ROWS, band

_PROBES = 512  # places where the scan is compared, shared among its sweeps
_TALL = 48  # rows, of which one band could miss what moves
_MOST_BANDS = 12
_LONG_LAGS = 4  # comparisons over much of the scan, in which slow motion adds up
_LEAST_CREEP = 0.2  # pixels, over one of those

Changes = dict[int, Change]  # from each sweep to the next


@dataclass(frozen=True)
class HalfTurn:
    index: int
    # The RMS change of the projections, less noise, as a share of their RMS.
    # None, as `moving` is, where the scan does not see the same lines again.
    change: float | None
    moving: bool | None
    shift: float | None  # the unbinned pixels that all details would move, to change as much


@dataclass(frozen=True)
class MotionTimeline:
    half_turns: tuple[HalfTurn, ...]
    jumps: tuple[int, ...] = ()  # the views before which the sample changed much, unseen

    @property
    def is_still(self) -> bool:
        """Whether the sample was seen to be still, and not merely never seen to move."""
        return not self.moving_span and any(each.moving is False for each in self.half_turns)

    @property
    def moving_span(self) -> tuple[int, int] | None:
        """`[start, stop)` of the half-turns from the first that moves to the last."""
        moving = [half_turn.index for half_turn in self.half_turns if half_turn.moving]
        return (moving[0], moving[-1] + 1) if moving else None


def motion_timeline(
    scan: Scan, parameters: CorrectionParameters, center: float, views: Indices, rows: range
) -> MotionTimeline:
    """How much the sample changed in each half-turn of `views`, in some bands of `rows`."""
    taken = scan.acquisition
    starts = [sweep[0] for sweep in taken.sweeps]
    first, last = np.maximum(np.searchsorted(starts, views[[0, -1]], "right") - 1, 0)
    around = range(max(first - 2, 0), min(last + 3, len(starts)))
    each = int(np.clip(_PROBES // len(around), 4, 48))
    probes = _probes(taken, {number: (number, number) for number in around}, each)
    measure = partial(measure_changes, scan, parameters, center)

    # More rows are read only while nothing is seen to move.
    bands, *others = _bands(rows)
    changes = _with_slow_motion(taken, measure, probes, bands, range(first, last + 1))
    for other in others:
        if any(changes[n].significant for n in range(first, last) if n in changes):
            break
        there = measure(probes, other)
        if any(change.significant for change in there.values()):
            bands, changes = other, there

    jumps = find_jumps(scan, parameters, center, bands, changes)
    for number in jumps.values():  # a jump says nothing of the speed
        changes[number] = replace(changes[number], shift=0)
    half_turns = []
    for index in range(scan.half_turns):
        span = scan.views(index, index + 1)
        if len(span := span[(views[0] <= span) & (span <= views[-1])]):
            number = int(np.searchsorted(starts, span[len(span) // 2], "right")) - 1
            half_turns.append(_judge(index, number, changes))
    return MotionTimeline(tuple(half_turns), tuple(v for v in jumps if views[0] < v <= views[-1]))


def _bands(rows: range) -> list[list[range]]:
    """The bands to look at together first, and then those to look at one by one."""
    first = [band(rows, place) for place in ((0.5,) if len(rows) < _TALL else (0.15, 0.5, 0.85))]
    count = min(len(rows) // BAND_ROWS, _MOST_BANDS)
    others = (band(rows, place) for place in np.linspace(0, 1, count if count > 1 else 0))
    fresh = [b for b in others if all(abs(b.start - f.start) > BAND_ROWS // 2 for f in first)]
    return [first, *([each] for each in fresh)]


def _probes(
    taken: Acquisition, spans: Mapping[int, tuple[int, int]], most: int
) -> dict[int, Probes]:
    """For each span of sweeps, between its first and what follows its last."""
    found = {
        key: probes_of(taken, taken.sweeps[first], taken.after(taken.sweeps[last][-1]), most)
        for key, (first, last) in spans.items()
    }
    return {key: probes for key, probes in found.items() if probes}


def _with_slow_motion(
    taken: Acquisition,
    measure: Callable[[Mapping[int, Probes], list[range]], Changes],
    probes: Mapping[int, Probes],
    bands: list[range],
    sweeps: range,
) -> Changes:
    """The changes from each sweep to the next, including those that show only over many."""
    changes = measure(probes, bands)
    if len(sweeps) < 4 or not changes or any(each.significant for each in changes.values()):
        return changes
    usual = float(np.median([each.misfit for each in changes.values()]))
    # Of the longer lags, one after which an interlaced scan comes back to its angles.
    lag = min(range(len(sweeps) // 3 + 1, len(sweeps))[:16], key=partial(_miss, taken, sweeps[0]))
    firsts = np.linspace(sweeps[0], sweeps[-1] - lag, _LONG_LAGS).round().astype(int).tolist()
    spans = {first: (first, first + lag - 1) for first in firsts}
    slow = measure(_probes(taken, spans, 48), bands)
    # Sparse views do not share their change, so the short lags must say what noise is.
    plain = 2 * usual**2 + _LEAST_CREEP**2
    moved = {n: each for n, each in slow.items() if each.significant or each.misfit**2 > plain}
    for first, change in moved.items() if 2 * len(moved) > len(slow) else ():
        shift = math.sqrt(max(change.misfit**2 - usual**2, change.shift**2)) / lag
        steady = Change(True, change.share / lag, shift, usual)
        changes |= dict.fromkeys(range(first, first + lag), steady)
    return changes


def _miss(taken: Acquisition, sweep: int, lag: int) -> float:
    """How far the lines of a sweep are from those of a later one, in whole tenths of a step."""
    views, later = taken.sweeps[sweep], taken.sweeps[sweep + lag]
    misses = [taken.twins(views, later, mirrored).miss for mirrored in (True, False)]
    return float(np.median(np.minimum(*misses)).round(1))


def _judge(index: int, sweep: int, changes: Changes) -> HalfTurn:
    def sides(sweep: int) -> list[Change]:
        return [changes[n] for n in (sweep - 1, sweep) if n in changes]

    if not sides(sweep):
        return HalfTurn(index, None, None, None)
    # A sweep that matches either of its neighbours was still...
    verdict = min(sides(sweep))
    for other in (sweep - 1, sweep + 1):
        between = changes.get(min(sweep, other))
        # ...unless the other one is still too, and unlike it: a jump is laid to both.
        if between and between.significant and not min(sides(other)).significant:
            verdict = max(verdict, between)
    return HalfTurn(index, verdict.share, verdict.significant, verdict.shift)
