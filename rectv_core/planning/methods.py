"""Whether to follow the motion, and the rows that this needs."""

import math
from dataclasses import replace

from rectv_core.common.errors import ParameterError
from rectv_core.corrections.beam import lit_rows
from rectv_core.method.bases import Timeline
from rectv_core.parameters.solver import SolverParameters
from rectv_core.planning.plan import Problem
from rectv_core.scans.scan import Scan
from rectv_core.survey.motion import MotionTimeline

_SHORTEST = 1.9  # half-turns in which every direction is seen twice
_LEAST_REACH, _MOST_REACH = 2, 10  # slices


def may_follow(parameters: SolverParameters, timeline: Timeline) -> bool:
    """Whether the method is `flow`, or will be if the sample moves."""
    if parameters.method == "flow" and parameters.basis != "linear":
        raise ParameterError(
            "basis",
            f"`flow` joins its key frames linearly. Use `method: tv` with {parameters.basis}.",
        )
    if parameters.method:
        return parameters.method == "flow"
    suited = parameters.basis == "linear" and parameters.time_weight != 0
    stretch = timeline.longest
    half_turns = stretch.stop - stretch.start
    return suited and half_turns >= _SHORTEST and stretch.size >= half_turns - 0.5


def with_neighbours(scan: Scan, problem: Problem, motion: MotionTimeline) -> list[Problem]:
    """The problem with ever fewer slices beside each slab, for as many as memory allows.

    Material comes from the rows beside a slab, at most as fast as the sample is seen to move.
    """
    rows, binning = problem.rows, problem.binning
    fastest = max((each.shift or 0 for each in motion.half_turns), default=0) / binning
    wanted = min(_LEAST_REACH + math.ceil(fastest), _MOST_REACH)
    before = after = 0
    if len(rows) >= binning:
        height, extra = scan.projections.shape[1], wanted * binning
        lit = lit_rows(scan, range(max(rows.start - extra, 0), min(rows.stop + extra, height)))
        before, after = (
            max(0, n) // binning for n in (rows.start - lit.start, lit.stop - rows.stop)
        )
    return [
        replace(problem, reach=reach, beyond=(min(before, reach), min(after, reach)))
        for reach in range(wanted, _LEAST_REACH - 1, -1)
    ]
