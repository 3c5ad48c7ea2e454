"""The steps of a job in separate processes: each part goes to a file, and the files are joined.

Every file appears whole or not at all.
"""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

import h5py
from pydantic import TypeAdapter

from rectv_core.common.arrays import Floats
from rectv_core.common.files import replacing
from rectv_core.common.progress import Progress, Reporter, report_nothing
from rectv_core.method.device import Device
from rectv_core.pipeline.checkpoints import Checkpoint
from rectv_core.pipeline.previews import previewing
from rectv_core.pipeline.steps import finish, solve_parts
from rectv_core.pipeline.writing import Outcome
from rectv_core.planning.plan import Plan
from rectv_core.results.file import Summary, new_result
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
    with replacing(output) as draft, h5py.File(draft, "w", locking=False) as file:
        volume = file.create_dataset(
            "volume", (len(frames), len(part.slab.kept), width, width), "f4"
        )
        out = _Offset(volume, frames[0], part.slab.start)
        watch = previewing(plan, part, show) if show else None
        (outcome,) = solve_parts(device, scan, plan, [part], out, report, watch, checkpoint)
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
        return finish(plan, outcomes, seconds, volume)


class _Offset:
    """A part's own volume, indexed as the whole result is."""

    def __init__(self, volume: h5py.Dataset, frame: int, index: int) -> None:
        self._volume, self._frame, self._index = volume, frame, index

    def __setitem__(self, place: tuple[int, int], image: Floats) -> None:
        self._volume[place[0] - self._frame, place[1] - self._index] = image
