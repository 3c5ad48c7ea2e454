"""Dividing a job into parts that fit in memory: overlapping slabs of rows and windows of time.

Every even division is tried, and the one that repeats the least work in its overlaps is taken.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product

from rectv_core.methods.memory import Demand
from rectv_core.methods.problem import Piece, Problem
from rectv_core.planning.budget import MemoryBudget
from rectv_core.planning.workload import Workload

# How many times as long a job may take, for the sake of the windows that its method prefers.
_MOST_SLOWDOWN = 3


@dataclass(frozen=True)
class Division:
    slabs: tuple[Piece, ...]
    windows: tuple[Piece, ...]
    memory: int  # the most bytes of the host's memory that one part takes
    streamed: bool = False  # whether parts are too large to stay on some GPU
    has_short_windows: bool = False  # shorter than the method prefers, for lack of memory

    @property
    def work(self) -> float:
        """The work with all overlaps, as a multiple of the undivided job's."""
        return math.prod(
            sum(len(piece.solved) for piece in pieces)
            / (pieces[-1].solved.stop - pieces[0].solved.start)
            for pieces in (self.slabs, self.windows)
        )


def divide(workload: Workload, budgets: Sequence[MemoryBudget]) -> Division | None:
    """The quickest division whose parts fit every one of the `budgets`, if there is one.

    It has the long windows that the method prefers, unless those would take far longer.
    """
    method, problem = workload.method, workload.problem
    if not (quickest := _quickest(workload, budgets, 1, method.overlaps(problem)[1])):
        return None
    if not (preferred := method.preferred_window(problem)):
        return quickest[1]
    better = _quickest(workload, budgets, *preferred)
    if better and better[0] <= _MOST_SLOWDOWN * quickest[0]:
        return better[1]
    return replace(quickest[1], has_short_windows=True)


def _quickest(
    workload: Workload, budgets: Sequence[MemoryBudget], shortest: int, frame_overlap: int
) -> tuple[int, Division] | None:
    """The cost and the division, with windows of at least `shortest` frames or of them all."""
    slices, frames = len(workload.problem.solved), workload.problem.timeline.size
    row_overlap, _ = workload.method.overlaps(workload.problem)
    tallest = workload.method.tallest_slab(workload.problem)
    heights = [height for height in _lengths(slices, row_overlap) if height <= tallest]
    lengths = [each for each in _lengths(frames, frame_overlap) if each >= min(shortest, frames)]
    choices = []
    for length, height in product(lengths, heights):
        if demand := _demand_in(budgets, workload, height, length):
            work = _work(slices, height, row_overlap) * _work(frames, length, frame_overlap)
            choices.append((work * demand.slowdown, -height, length, demand))
    if not choices:
        return None
    cost, minus_height, length, demand = min(choices, key=lambda choice: choice[:3])
    slabs, windows = (
        split_evenly(slices, -minus_height, row_overlap),
        split_evenly(frames, length, frame_overlap),
    )
    kept = tuple(_kept_within(slab, workload.problem) for slab in slabs)
    return cost, Division(kept, windows, demand.host, demand.slowdown > 1)


def _demand_in(
    budgets: Sequence[MemoryBudget], workload: Workload, slices: int, frames: int
) -> Demand | None:
    """The most that a part takes under any of the budgets, or None unless it fits them all."""
    most = Demand(0)
    for budget in budgets:
        demand = workload.demand(slices, frames, budget.gpu)
        if demand is None or demand.host > budget.host:
            return None
        most = Demand(max(most.host, demand.host), max(most.slowdown, demand.slowdown))
    return most


def _kept_within(slab: Piece, problem: Problem) -> Piece:
    """A piece of `problem.solved` as one of the result's slices: any beyond those are overlap."""
    first, solved = problem.solved.start, slab.solved
    start, stop = max(first + slab.start, 0), min(first + slab.stop, problem.slices)
    return Piece(start, stop, start - first - solved.start, first + solved.stop - stop)


def _count(total: int, length: int, overlap: int) -> int:
    """How many pieces of `length`, overlap included, cover `total`. The two ends need none."""
    return 1 if length >= total else math.ceil((total - 2 * overlap) / (length - 2 * overlap))


def _work(total: int, length: int, overlap: int) -> int:
    """How many slices or frames are solved in all, counting each overlap again."""
    return total + 2 * overlap * (_count(total, length, overlap) - 1)


def _lengths(total: int, overlap: int) -> list[int]:
    """For each number of pieces, the shortest length that gives it."""
    inner = total - 2 * overlap
    return sorted({total, *(-(-inner // count) + 2 * overlap for count in range(1, inner + 1))})


def split_evenly(total: int, length: int, overlap: int) -> tuple[Piece, ...]:
    """`total` slices or frames in even pieces of at most `length`, overlap included."""
    count = _count(total, length, overlap)
    joints = [overlap + (total - 2 * overlap) * piece // count for piece in range(1, count)]
    return tuple(
        Piece(start, stop, min(overlap, start), min(overlap, total - stop))
        for start, stop in pairwise([0, *joints, total])
    )
