"""The steps of a job in separate processes: each part goes to a file, and the files are joined.

Every file appears whole or not at all.
"""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

import h5py
import numpy as np
from pydantic import TypeAdapter

from rectv_core.common.arrays import Floats
from rectv_core.common.files import replacing
from rectv_core.common.progress import Progress, Reporter, report_nothing
from rectv_core.method.device import Device
from rectv_core.pipeline.checkpoints import Checkpoint
from rectv_core.pipeline.previews import previewing
from rectv_core.pipeline.steps import finish, new_output, solve_parts
from rectv_core.pipeline.writing import Outcome, Output
from rectv_core.planning.nodes import NodeGrid
from rectv_core.planning.plan import Plan
from rectv_core.results.file import Summary
from rectv_core.results.previews import Preview
from rectv_core.scans.scan import Scan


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
    frames, width = plan.problem.frames_of(part.window), plan.problem.width
    first = frames[0] if len(frames) else 0
    with replacing(output) as draft, h5py.File(draft, "w", locking=False) as file:
        volume = file.create_dataset(
            "volume", (len(frames), len(part.slab.kept), width, width), "f4"
        )
        out = Output(_Offset(volume, first, part.slab.start))
        if plan.parameters.method == "flow":
            nodes = NodeGrid(plan.problem)
            times, rows = nodes.times_of(part.window), nodes.rows_of(part.slab)
            shape = len(times), len(rows), len(nodes.pixels), len(nodes.pixels), 4
            motion = _Offset(file.create_dataset("motion", shape, "f4"), times.start, rows.start)
            out = Output(out.volume, motion)
        watch = previewing(plan, part, show) if show else None
        (outcome,) = solve_parts(device, scan, plan, [part], out, report, watch, checkpoint)
        file["outcome"] = TypeAdapter(Outcome).dump_json(outcome)
        file["seconds"] = time.monotonic() - started


def assemble(
    plan: Plan, part_files: Sequence[Path], output: Path, report: Reporter = report_nothing
) -> Summary:
    """Join the files of `plan.parts`. The summary's `seconds` are those of all parts together."""
    problem, outcomes, seconds = plan.problem, [], 0.0
    nodes = NodeGrid(problem)
    with new_output(output, plan) as out:
        for number, (part, path) in enumerate(zip(plan.parts, part_files, strict=True)):
            with h5py.File(path, locking=False) as file:
                outcomes.append(TypeAdapter(Outcome).validate_json(file["outcome"][()]))
                seconds += float(file["seconds"][()])
                solved = file["volume"]
                for own, frame in enumerate(problem.frames_of(part.window)):
                    report(Progress("writing", 100 * number / len(part_files)))
                    for index in part.slab.kept:
                        out.volume[frame, index] = solved[own, index - part.slab.start]
                if out.motion is not None:
                    times, rows = nodes.times_of(part.window), nodes.rows_of(part.slab)
                    for when, where in np.ndindex(len(times), len(rows)):
                        out.motion[times[when], rows[where]] = file["motion"][when, where]
        return finish(plan, outcomes, seconds, out)


class _Offset:
    """A part's own volume or velocity, indexed as the whole result is."""

    def __init__(self, volume: h5py.Dataset, frame: int, index: int) -> None:
        self._volume, self._frame, self._index = volume, frame, index

    def __setitem__(self, place: tuple[int, int], image: Floats) -> None:
        self._volume[place[0] - self._frame, place[1] - self._index] = image
