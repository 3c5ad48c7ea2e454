"""A job as separate steps that any process can take: preview it, solve each part, assemble them.

Each step leaves one file, which appears whole or not at all. The assembled result is the same as
that of `pipeline.reconstruct_file`.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from pydantic import TypeAdapter

from rectv_core.arrays import Floats
from rectv_core.bases import Timeline
from rectv_core.checkpoints import Checkpoint
from rectv_core.devices.base import Device
from rectv_core.files import replacing
from rectv_core.parts import Outcome, frame_images, read_part, summarise, write_part
from rectv_core.planning.plan import Part, Piece, Plan
from rectv_core.previews import MOST_FRAMES, Preview, shrunk, some_frames
from rectv_core.progress import Meter, Progress, Reporter, report_nothing
from rectv_core.reading import Reader
from rectv_core.results import Summary, describe, new_result
from rectv_core.scans.scan import Scan
from rectv_core.solving import Moment, solve_part

_PREVIEW_SECONDS = 1.0  # at least, between two looks at the iterate
_PREVIEW_VIEWS = 4096  # about as many as are read for the first look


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
        ),
    )
    count = min(half_turns, MOST_FRAMES, max(1, int(_PREVIEW_VIEWS * scan.step)))
    chosen = [(2 * i + 1) * half_turns // (2 * count) for i in range(count)]
    windows = [Piece(0, half_turns)] if count == half_turns else [Piece(j, j + 1) for j in chosen]
    middle, times = problem.slices // 2, []
    images: list[Floats] = []
    for window in windows:
        if len(scan.views(*(round(timeline.start) + j for j in (window.start, window.stop)))) < 2:
            continue  # a pause in the scan
        part = Part(Piece(middle, middle + 1), window)
        solution = solve_part(device, quick, part, read_part(scan, quick, part), lambda _: None)
        frames = quick.problem.frames_of(window)
        images += map(shrunk, frame_images(quick, part, solution.volume[0], frames))
        times += list(quick.problem.frame_times[frames])
    return Preview("fbp", np.stack(images), np.array(times), problem.slice_rows[middle], [])


def solve_to_file(
    device: Device,
    scan: Scan,
    plan: Plan,
    number: int,
    output: Path,
    *,
    checkpoint: Checkpoint | None = None,
    report: Reporter = report_nothing,
    show: Callable[[Preview], None] | None = None,
) -> None:
    """Solve `plan.parts[number]`. The percent reported is of this part alone."""
    started, part = time.monotonic(), plan.parts[number]
    meter, next_look = Meter(report, 1, plan.parameters.iterations), started

    def watch(moment: Moment) -> None:
        nonlocal next_look
        meter.iterated(moment.iteration, moment.done)
        if (
            show
            and moment.iteration
            and ((now := time.monotonic()) > next_look or moment.done == 1)
        ):
            show(_preview_of(plan, part, moment))
            next_look = now + max(_PREVIEW_SECONDS, 30 * (time.monotonic() - now))

    with Reader(scan, plan) as reader:
        data = meter.wait_for(reader.start(part), "reading")
    meter.tell("solving")
    solution = solve_part(device, plan, part, data, watch, checkpoint)
    meter.tell("writing")
    frames, width = plan.problem.frames_of(part.window), plan.problem.width
    with replacing(output) as draft, h5py.File(draft, "w", locking=False) as file:
        volume = file.create_dataset(
            "volume", (len(frames), len(part.slab.kept), width, width), "f4"
        )
        usual = write_part(plan, part, solution, _Offset(volume, frames[0], part.slab.start))
        outcome = Outcome(device.name, data.repairs, solution.objective, usual)
        file["outcome"] = TypeAdapter(Outcome).dump_json(outcome)
        file["seconds"] = time.monotonic() - started


def assemble(
    plan: Plan, part_files: Sequence[Path], output: Path, report: Reporter = report_nothing
) -> Summary:
    """Join the files of `plan.parts`. The summary's `seconds` are those of all parts together."""
    problem, outcomes, seconds = plan.problem, [], 0.0
    with new_result(output, problem.shape) as volume:
        for number, (part, path) in enumerate(zip(plan.parts, part_files, strict=True)):
            with h5py.File(path, locking=False) as file:
                outcomes.append(TypeAdapter(Outcome).validate_json(file["outcome"][()]))
                seconds += float(file["seconds"][()])
                solved = file["volume"]
                for own, frame in enumerate(problem.frames_of(part.window)):
                    report(Progress("writing", 100 * number / len(part_files)))
                    for index in part.slab.kept:
                        volume[frame, index] = solved[own, index - part.slab.start]
        summary = summarise(plan, outcomes, seconds)
        describe(volume, problem.frame_times, problem.slice_rows, summary)
    return summary


def _preview_of(plan: Plan, part: Part, moment: Moment) -> Preview:
    problem, kept = plan.problem, part.slab.kept
    index = min(max(problem.slices // 2, kept[0]), kept[-1])
    frames = problem.frames_of(part.window)
    frames = frames[some_frames(len(frames))]
    images = frame_images(plan, part, moment.frames(index - part.slab.solved.start), frames)
    times, row = problem.frame_times[frames], problem.slice_rows[index]
    return Preview("iterate", np.stack([*map(shrunk, images)]), times, row, [*moment.objective])


class _Offset:
    """A part's own volume, indexed as the whole result is."""

    def __init__(self, volume: h5py.Dataset, frame: int, index: int) -> None:
        self._volume, self._frame, self._index = volume, frame, index

    def __setitem__(self, place: tuple[int, int], image: Floats) -> None:
        self._volume[place[0] - self._frame, place[1] - self._index] = image
