"""The steps of a job in separate processes, which all write in one draft of the result."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path

import h5py
import numpy as np
from pydantic import TypeAdapter

from rectv_core.common.progress import ProgressMeter, Reporter, report_nothing
from rectv_core.methods.nodes import NodeGrid
from rectv_core.methods.problem import Part
from rectv_core.numerics.device import Device
from rectv_core.pipeline.checkpoints import Checkpoint
from rectv_core.pipeline.misfit import measure_fit
from rectv_core.pipeline.previews import preview_watcher
from rectv_core.pipeline.reading import Reader
from rectv_core.pipeline.reference import subtract_reference
from rectv_core.pipeline.solving import solve_part
from rectv_core.pipeline.spool import Spool
from rectv_core.pipeline.steps import finish, progress_watcher, write_solution
from rectv_core.pipeline.summary import Outcome, summarise
from rectv_core.planning.plan import Plan
from rectv_core.results.draft import BlockRecord, Draft
from rectv_core.results.file import Summary
from rectv_core.results.previews import Preview
from rectv_core.scans.scan import Scan

# Waits until the caller may use something that it shares, and holds it for the block.
Acquire = Callable[[], AbstractContextManager[object]]

_NOTICEABLE_WAIT = 0.05  # seconds; a shorter one is only the cost of asking for the device
_OUTCOME = TypeAdapter(Outcome)


def solve_into(
    device: Device,
    scan: Scan,
    plan: Plan,
    number: int,
    draft: Draft,
    *,
    checkpoint: Checkpoint | None = None,
    report: Reporter = report_nothing,
    show: Callable[[Preview], None] | None = None,
    on_device: Acquire = nullcontext,
    on_disk: Acquire = nullcontext,
) -> BlockRecord:
    """Solve `plan.parts[number]`, and write it. The percent reported is of this part alone.

    It uses the device only within `on_device`, and the draft only within `on_disk`.
    """
    part, meter = plan.parts[number], ProgressMeter(report, 1, plan.parameters.iterations)
    started = time.monotonic()
    with Reader(scan, plan) as reader:
        data = meter.wait_for(reader.start(part), "reading")
    watch = progress_watcher(meter, preview_watcher(plan, part, show) if show else None)
    with ExitStack() as writing:
        ready, repairs = time.monotonic(), data.repairs
        with on_device():
            # If the device was busy, this part was read meanwhile, which cost the slot no time.
            if time.monotonic() - ready > _NOTICEABLE_WAIT:
                started = time.monotonic()
            meter.tell("solving")
            data = subtract_reference(device, plan, part, data)
            solution = solve_part(device, plan, part, data, watch, checkpoint)
            fit = measure_fit(scan, plan, part, data, solution)
            del data
            meter.begin(1)
            meter.tell("writing")
            writing.enter_context(on_disk())
            out = writing.enter_context(draft.layout.filling(draft.file))
            spool = writing.enter_context(Spool(plan, meter))
            outcome = write_solution(device, plan, part, solution, repairs, fit, spool.to(out))
            del solution  # before the next part takes its memory
            seconds = time.monotonic() - started
        spool.drain()
    return _record(plan, outcome, seconds)


def import_part_file(plan: Plan, number: int, part_file: Path, draft: Draft) -> BlockRecord:
    """Copy into the draft a part that version 0.1 solved to a file of its own."""
    part, nodes = plan.parts[number], NodeGrid(plan.problem)
    with h5py.File(part_file, locking=False) as file, draft.layout.filling(draft.file) as out:
        frames, rows = plan.problem.frames_of(part.window), part.slab.kept
        for when, where in np.ndindex(len(frames), len(rows)):
            out["volume"][int(frames[when]), rows[where]] = file["volume"][when, where]
        if "velocity" in out:
            times, rows = nodes.times_of(part.window), nodes.rows_of(part.slab)
            for when, where in np.ndindex(len(times), len(rows)):
                index, plane = (times[when], rows[where]), file["motion"][when, where]
                out["velocity"][index], out["trust"][index] = plane[..., :3], plane[..., 3]
        outcome = _OUTCOME.validate_json(file["outcome"][()])
        return _record(plan, outcome, float(file["seconds"][()]))


def record_file(plan: Plan, part: Part, draft: Draft) -> Path:
    """The file that exists once the part is in the draft."""
    frames = plan.problem.frames_of(part.window)
    span = range(frames[0], frames[-1] + 1) if len(frames) else range(0)
    return draft.record_file(part.window.start, span, part.slab.kept)


def complete(plan: Plan, draft: Draft, file: Path) -> Summary:
    """Make a result of the draft's `file`, or of a copy. It touches no voxel, and may be repeated.

    The summary's `seconds` are those of all parts together.
    """
    paths = (record_file(plan, part, draft) for part in plan.parts)
    facts = [BlockRecord.model_validate_json(path.read_bytes()).facts for path in paths]
    outcomes = [_OUTCOME.validate_json(each["outcome"]) for each in facts]
    summary = summarise(plan, outcomes, sum(each["seconds"] for each in facts))
    finish(plan, summary, file, draft.layout)
    return summary


def _record(plan: Plan, outcome: Outcome, seconds: float) -> BlockRecord:
    pixel = plan.parameters.pixel_size_um
    return BlockRecord(
        contrast=outcome.contrast,
        voxel_um=pixel and pixel * plan.problem.binning,
        facts={"outcome": _OUTCOME.dump_json(outcome, by_alias=True).decode(), "seconds": seconds},
    )
