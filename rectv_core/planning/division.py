"""Dividing a job into parts that fit in memory: overlapping slabs of rows and windows of time."""

import math
from dataclasses import dataclass
from itertools import pairwise

from rectv_core.devices.footprint import flow_footprint
from rectv_core.method.projection.gridding import LANES
from rectv_core.parameters.solver import Method
from rectv_core.planning.plan import Piece, Problem

# The least overlaps that keep a part well within 1% of the undivided solution, even at a low dose;
# benchmarks/overlap.py measures them.
_ROW_OVERLAP = 2
_TIME_OVERLAP = 4.0  # half-turns, and as many frames at least
_FLOW_OVERLAP = 2.0  # half-turns: along the motion, the ends of a window heal sooner
_FBP_REACH = 1.0  # half-turns from a frame to its farthest view, at the ends of a scan
# Taller slabs would save under a tenth of the work, and leave other workers idle and urgent jobs
# waiting.
_TV_ROWS = 64
_FLOW_TABLES = 200  # bytes for each view and key frame, while the instants' weights are made
_FBP_ROWS = 16  # rows do not couple in FBP, so small slabs are free and show progress


@dataclass(frozen=True)
class Workload:
    """What the memory and the cost of a part follow from."""

    problem: Problem
    method: Method
    views: int
    views_per_half_turn: float
    rays: int  # distinct directions among all the views
    local_basis: bool
    reading_bytes: int  # what the corrections need beyond their output

    @property
    def overlaps(self) -> tuple[int, int]:
        """In slices and in frames."""
        interval = self.problem.timeline.interval
        if self.method == "flow":
            return self.problem.reach, math.ceil(_FLOW_OVERLAP / min(interval, 0.5) - 1e-9)
        if self.method == "tv":
            return _ROW_OVERLAP, math.ceil(_TIME_OVERLAP / min(interval, 1) - 1e-9)
        return 0, math.ceil(_FBP_REACH / interval - 1e-9)

    def memory(self, slices: int, frames: int, divided: bool) -> int:
        """The most bytes in use while a part of this size, overlap included, is being solved."""
        grid, interval = self.problem.grid, self.problem.timeline.interval
        views = min(self.views, math.ceil(frames * interval * self.views_per_half_turn) + 2)
        following = 0
        if self.method == "flow":
            frames += 1  # key frames
            following = math.ceil(flow_footprint(grid, frames).needs(slices))
            following += _FLOW_TABLES * views * frames
        volume, sinogram = frames * grid.width**2, views * grid.period
        # The solver holds f, f̄ and a dual of twice their size, and four arrays like the data.
        volumes, sinograms = (1, 1) if self.method == "fbp" else (4, 4)
        # Meanwhile the last part is being written and the next one read.
        row = (volumes + divided) * volume + (sinograms + 1 + divided) * sinogram
        terms = views * (2 if self.local_basis else frames)  # of the sparse mixing matrices
        starts = min(views, self.rays) * (frames + LANES)
        transform = (
            grid.width * (grid.cells + 16) * LANES + min(views, self.rays) * grid.period * LANES
        )
        scratch = 12 * sinogram + 12 * views * frames + 4 * grid.width**2
        floats = slices * (row + 2 * terms + 2 * starts) + transform + scratch
        return 4 * floats + following + self.reading_bytes

    def least_memory(self) -> int:
        """Of the finest division."""
        slices, frames = len(self.problem.solved), self.problem.timeline.size
        row_overlap, frame_overlap = self.overlaps
        finest = min(slices, 1 + 2 * row_overlap), min(frames, 1 + 2 * frame_overlap)
        return min(self.memory(*finest, divided=True), self.memory(slices, frames, divided=False))


@dataclass(frozen=True)
class Division:
    slabs: tuple[Piece, ...]
    windows: tuple[Piece, ...]
    memory: int

    @property
    def work(self) -> float:
        """As a multiple of the undivided job's."""
        return math.prod(
            sum(len(piece.solved) for piece in pieces)
            / (pieces[-1].solved.stop - pieces[0].solved.start)
            for pieces in (self.slabs, self.windows)
        )


def divide(workload: Workload, limit: int) -> Division | None:
    """The division within `limit` bytes that repeats the least work, if there is one."""
    slices, frames = len(workload.problem.solved), workload.problem.timeline.size
    row_overlap, frame_overlap = workload.overlaps
    tallest = _FBP_ROWS if workload.method == "fbp" else max(_TV_ROWS, 16 * row_overlap)
    heights = [height for height in _lengths(slices, row_overlap) if height <= tallest]
    choices = [
        (_work(slices, height, row_overlap) * _work(frames, length, frame_overlap), -height, length)
        for length in _lengths(frames, frame_overlap)
        for height in heights
        if workload.memory(height, length, (height, length) != (slices, frames)) <= limit
    ]
    if not choices:
        return None
    _, minus_height, length = min(choices)
    slabs, windows = cut(slices, -minus_height, row_overlap), cut(frames, length, frame_overlap)
    memory = workload.memory(-minus_height, length, len(slabs) * len(windows) > 1)
    return Division(tuple(_kept_within(slab, workload.problem) for slab in slabs), windows, memory)


def _kept_within(slab: Piece, problem: Problem) -> Piece:
    """From a piece of `problem.solved`, one in which the slices beyond the rows are overlap."""
    first, solved = problem.solved.start, slab.solved
    start, stop = max(first + slab.start, 0), min(first + slab.stop, problem.slices)
    return Piece(start, stop, start - first - solved.start, first + solved.stop - stop)


def _count(total: int, length: int, overlap: int) -> int:
    """How many pieces of `length`, overlap included, cover `total`. The two ends need none."""
    return 1 if length >= total else math.ceil((total - 2 * overlap) / (length - 2 * overlap))


def _work(total: int, length: int, overlap: int) -> int:
    return total + 2 * overlap * (_count(total, length, overlap) - 1)


def _lengths(total: int, overlap: int) -> list[int]:
    """For each number of pieces, the shortest length that gives it."""
    inner = total - 2 * overlap
    return sorted({total, *(-(-inner // count) + 2 * overlap for count in range(1, inner + 1))})


def cut(total: int, length: int, overlap: int) -> tuple[Piece, ...]:
    """`total` slices or frames in even pieces of at most `length`, overlap included."""
    count = _count(total, length, overlap)
    joints = [overlap + (total - 2 * overlap) * piece // count for piece in range(1, count)]
    return tuple(
        Piece(start, stop, min(overlap, start), min(overlap, total - stop))
        for start, stop in pairwise([0, *joints, total])
    )
