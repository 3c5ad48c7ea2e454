"""The *excerpt* of a job on which its weights are tried: a few rows, over a few half-turns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rectv_core.common.arrays import Indices
from rectv_core.common.errors import ParameterError
from rectv_core.corrections.sinograms import read_sinograms
from rectv_core.methods import FLOW
from rectv_core.methods.problem import Part, Piece
from rectv_core.parameters import Parameters
from rectv_core.planning.budget import MemoryBudget
from rectv_core.planning.fitting import fit_in_memory
from rectv_core.planning.plan import Plan
from rectv_core.scans.scan import Scan
from rectv_core.survey.pairs import evenly_spaced

# Rows times intervals. More judge the weights more surely, and take longer. A job of up to twice as
# many is taken whole.
_IMAGES = 100
_FEWEST_ROWS = 4  # with fewer, the total variation between rows would hardly act
# Intervals: the fewest that are taken however many rows there are, and the fewest that are of use.
_USUAL_INTERVALS, _FEWEST_INTERVALS = 8, 4
# Half-turns. A shorter excerpt does not see each direction twice, and with shorter intervals than
# these the weights lie outside the range that is searched.
_SHORTEST_EXCERPT, _SHORTEST_INTERVAL = 1.9, 0.24
_PROBED_ROWS, _PROBED_VIEWS = 9, 8  # that are read to find where the sample is


def choose_excerpt(
    scan: Scan, given: Parameters, plan: Plan, budgets: Sequence[MemoryBudget]
) -> Part | None:
    """Rows in the sample's middle, over the time in which most happens.

    None if there is too little time, no row in the beam, or too little memory.
    """
    problem, lit = plan.problem, plan.lit_rows
    slices = [
        index
        for index in problem.solved
        if all(row in lit for row in problem.detector_rows(range(index, index + 1)))
    ]
    if not slices or problem.timeline.longest.interval < _SHORTEST_INTERVAL:
        return None
    assert plan.parameters.half_turns
    views, rows = scan.views(*plan.parameters.half_turns), range(slices[0], slices[-1] + 1)
    if len(rows) * (length := problem.timeline.size) > 2 * _IMAGES:
        # Material that moves along the axis must stay in it for long enough to be followed.
        height = min(max(_FEWEST_ROWS, 2 * problem.reach + 2), len(rows))
        first = _middle_of_sample(scan, plan, views, rows) - height // 2
        first = min(max(first, rows.start), rows.stop - height)
        rows, length = range(first, first + height), max(_IMAGES // height, _USUAL_INTERVALS)
    # `flow` takes the most memory, which leaves room for the first fit beside each later one. A
    # reach as long as the slab keeps it in one piece.
    thin = replace(
        problem, rows=problem.detector_rows(rows), reach=len(rows), beyond=(0, 0), change_weight=1
    )
    try:
        windows = fit_in_memory(scan, given, FLOW, thin, views, budgets)[0].windows
    except ParameterError:
        return None
    frames = _busiest(plan, min(length, max(len(window.solved) for window in windows)))
    span = problem.timeline.section(frames)
    if len(frames) < _FEWEST_INTERVALS or span.stop - span.start < _SHORTEST_EXCERPT:
        return None
    return Part(Piece(rows.start, rows.stop), Piece(frames.start, frames.stop))


def _middle_of_sample(scan: Scan, plan: Plan, views: Indices, slices: range) -> int:
    """The middle one of the slices that absorb at least half as much as any. Air would mislead."""
    probed, views = (
        evenly_spaced(np.array(slices), _PROBED_ROWS),
        evenly_spaced(views, _PROBED_VIEWS),
    )
    rows = (plan.problem.detector_rows(range(index, index + 1)) for index in probed)
    masses = np.abs([read_sinograms(scan, plan.parameters, views, each)[0].mean() for each in rows])
    filled = probed[masses >= masses.max() / 2]
    return int(filled[len(filled) // 2])


def _busiest(plan: Plan, length: int) -> range:
    """The run of up to so many intervals, within the longest stretch, that has the most change."""
    timeline, half_turns = plan.problem.timeline, plan.motion.half_turns if plan.motion else ()
    stretch, change = max(timeline.stretches, key=len), {h.index: h.change for h in half_turns}
    times = plan.problem.clock.elapsed(timeline.times[stretch])
    # The window has its weight in the middle, so that an event has still time on either side.
    window = np.hanning(min(length, len(stretch)) + 2)[1:-1]
    sums = np.correlate([change.get(int(time)) or 0 for time in times], window)
    return stretch[int(sums.argmax()) :][: len(window)]
