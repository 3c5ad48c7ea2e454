"""Previews of a job that is still running: by FBP at first, and then from the solver's iterate."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rectv_core.common.arrays import Floats, Indices
from rectv_core.methods.base import Solution
from rectv_core.methods.problem import Part, Piece
from rectv_core.numerics.bases import Timeline
from rectv_core.numerics.device import Device
from rectv_core.pipeline.reading import read_part
from rectv_core.pipeline.solving import SolverStatus, Watcher, solve_part
from rectv_core.pipeline.writing import frame_images
from rectv_core.planning.plan import Plan
from rectv_core.planning.selection import views_during
from rectv_core.results.previews import MOST_FRAMES, Preview, shrunk, some_frames
from rectv_core.scans.scan import Scan

_PREVIEW_SECONDS = 1.0  # at least, between previews of the iterate; each holds the solver up
_PREVIEW_VIEWS = 4096  # read for the first preview: more would show more half-turns, but later


def preview_by_fbp(device: Device, scan: Scan, plan: Plan) -> Preview:
    """The middle slice at a few times. It reads a bounded share of the scan, however long."""
    problem, timeline = plan.problem, plan.problem.timeline
    half_turns = max(1, round(timeline.stop - timeline.start))
    quick = replace(
        plan,
        parameters=plan.parameters.model_copy(update={"method": "fbp", "filter": "hann"}),
        problem=replace(
            problem,
            timeline=Timeline(timeline.start, timeline.stop, half_turns),
            frames=half_turns,
            reference=None,  # which takes iterations
        ),
    )
    count = min(half_turns, MOST_FRAMES, max(1, int(_PREVIEW_VIEWS * scan.acquisition.spacing)))
    chosen = [(2 * i + 1) * half_turns // (2 * count) for i in range(count)]
    windows = [Piece(0, half_turns)] if count == half_turns else [Piece(j, j + 1) for j in chosen]
    middle, times = problem.slices // 2, []
    images: list[Floats] = []
    for window in windows:
        if len(views_during(scan, np.arange(len(scan.times)), quick.problem, window.kept)) < 2:
            continue  # a pause, in a plan whose clock runs on through it
        part = Part(Piece(middle, middle + 1), window)
        solution = solve_part(device, quick, part, read_part(scan, quick, part), lambda _: None)
        frames = quick.problem.frames_of(window)
        images += _shrunk_frames(quick, part, solution, middle, frames)
        times += list(quick.problem.frame_times[frames])
    return Preview("fbp", np.stack(images), np.array(times), problem.slice_rows[middle], [])


def preview_watcher(plan: Plan, part: Part, show: Callable[[Preview], None]) -> Watcher:
    """A watcher of the part's iterations that spends at most a thirtieth of the time on `show`."""
    next_due, has_frames = time.monotonic(), len(plan.problem.frames_of(part.window))

    def watch(status: SolverStatus) -> None:
        nonlocal next_due
        if (
            status.iteration
            and has_frames
            and ((now := time.monotonic()) > next_due or status.done == 1)
        ):
            show(_preview_of(plan, part, status))
            next_due = now + max(_PREVIEW_SECONDS, 30 * (time.monotonic() - now))

    return watch


def _preview_of(plan: Plan, part: Part, status: SolverStatus) -> Preview:
    problem, kept = plan.problem, part.slab.kept
    index = min(max(problem.slices // 2, kept[0]), kept[-1])
    frames = problem.frames_of(part.window)
    frames = frames[some_frames(len(frames))]
    solution = status.around(index - part.slab.solved.start)
    images = _shrunk_frames(plan, part, solution, index, frames)
    times, row = problem.frame_times[frames], problem.slice_rows[index]
    return Preview("iterate", np.stack(images), times, row, solution.objective)


def _shrunk_frames(
    plan: Plan, part: Part, solution: Solution, index: int, frames: Indices
) -> list[Floats]:
    each = frame_images(plan, part, solution, range(index, index + 1), frames)
    return [shrunk(image) for (image,) in each]
