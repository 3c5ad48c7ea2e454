"""Warnings of motion that was not followed."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from rectv_core.pipeline.solving import Solution
from rectv_core.pipeline.writing import Outcome
from rectv_core.planning.plan import Part, Plan

_NOTICEABLE = 0.12  # the share of an interval's detail whose loss shows in the picture
_CRAMPED = (
    "The GPU had too little memory to follow motion along the rotation axis in full, so that "
    "is blurred and its velocity too low. Use `binning`, fewer `half_turns`, or `device: cpu`."
)


def unfollowed(outcomes: Sequence[Outcome]) -> list[str]:
    return [_CRAMPED] * any(outcome.cramped for outcome in outcomes) + _too_fast(outcomes)


def lost_half_turns(plan: Plan, part: Part, solution: Solution) -> list[int]:
    if not solution.flow:
        return []
    lost = part.window.solved.start + np.flatnonzero(solution.flow.lost > _NOTICEABLE)
    times = plan.problem.clock.elapsed(plan.problem.timeline.times)
    return sorted({int(times[interval]) for interval in lost if interval in part.window.kept})


def _too_fast(outcomes: Sequence[Outcome]) -> list[str]:
    if not (lost := sorted({half_turn for outcome in outcomes for half_turn in outcome.lost})):
        return []
    runs = ([h for _, h in run] for _, run in groupby(enumerate(lost), lambda x: x[1] - x[0]))
    spans = ", ".join(f"{run[0]} to {run[-1]}" if run[1:] else str(run[0]) for run in runs)
    return [
        f"The sample moved or changed too fast to follow in half-turn{'s' * (len(lost) > 1)} "
        f"{spans}. There the frames are blurred wherever the velocity's `trust` is low. "
        "A faster rotation would help."
    ]
