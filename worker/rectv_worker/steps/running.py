"""What each step of a job does: plan it, solve a part, finish, or sweep."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Literal

import h5py
import numpy as np

from rectv_core.common.errors import NoRoomError, RectvError
from rectv_core.common.progress import Progress
from rectv_core.common.resources import size_in_words
from rectv_core.devices.select import select_device
from rectv_core.methods import METHODS
from rectv_core.numerics.device import Device
from rectv_core.parameters.sweep import Sweep
from rectv_core.pipeline.distributed import complete, import_part_file, record_file, solve_into
from rectv_core.pipeline.previews import preview_by_fbp
from rectv_core.pipeline.sweep import run_sweep
from rectv_core.pipeline.tuning import first_plan, tuned_plan
from rectv_core.planning.budget import MemoryBudget, memory_budget
from rectv_core.planning.duration import Throughput
from rectv_core.planning.plan import Plan
from rectv_core.results.draft import BlockRecord, Draft
from rectv_core.results.file import Summary
from rectv_core.results.previews import Preview, shrunk, some_frames
from rectv_jobs.fleet import slot_memories
from rectv_jobs.home import DRAFT, HEADROOM
from rectv_jobs.job import Result
from rectv_jobs.store.durable import rewrite
from rectv_worker.attempt import Attempt
from rectv_worker.steps.delivery import deliver
from rectv_worker.steps.fence import detach_draft, write_access
from rectv_worker.steps.scan_identity import ScanIdentity, current_stamps, open_job_scan
from rectv_worker.steps.stored_plan import AdaptiveCheckpoint, StoredPlan

_MODIFIED = (
    "The {}'s file was modified while the job ran, though no change was seen in the projections "
    "that were sampled. If more than its metadata changed, submit it again."
)


def run_step(attempt: Attempt) -> None:
    claim = attempt.claim
    if sweep := claim.record.job.sweep:
        _sweep(attempt, sweep)
    elif claim.plan is None:
        _plan(attempt)
    else:
        stored = StoredPlan.load(attempt.job_folder.work / claim.plan)
        attempt.bytes_to_write = _bytes_to_write(stored)
        if claim.step <= len(stored.plan.parts):
            _solve(attempt, stored, stored.part_at(claim.step))
        else:
            _finish(attempt, stored)


def _plan(attempt: Attempt) -> None:
    stamps = current_stamps(attempt)
    with open_job_scan(attempt) as scan:
        device, identity = _begin(attempt, "preparing"), ScanIdentity.of(scan, stamps)
        if stored := StoredPlan.find(attempt, identity):
            _require_room(attempt, _bytes_to_write(stored))
            attempt.publish_preview(preview_by_fbp(device, scan, stored.plan))
        else:
            first = first_plan(device, scan, attempt.parameters, _budgets(attempt, device))
            _require_storage(attempt, first.plan)  # so that a refusal does not wait for the search
            attempt.publish_preview(preview_by_fbp(device, scan, first.plan))
            plan = tuned_plan(device, first, attempt.lease.report)
            _require_storage(attempt, plan)  # another method may have more arrays
            stored = StoredPlan.create(attempt, plan.with_provenance(scan), identity)
    stored.draft(attempt)
    plan, schedule = stored.plan, attempt.service.schedule
    if plan.effort:
        seconds, _ = Throughput(attempt.service.home.throughput).estimate(plan.effort, device.name)
        attempt.call_broker(lambda: schedule.estimate(attempt.claim.job_id, seconds))
    facts = stored.folder.name, len(plan.parts), _result_bytes(plan), plan.warnings
    attempt.end_step(lambda: schedule.planned(attempt.claim, *facts))


def _solve(attempt: Attempt, stored: StoredPlan, number: int) -> None:
    device, lease = _begin(attempt, "reading"), attempt.lease

    def report(progress: Progress) -> None:
        # Only `report` may pause the part. One that is being written is quicker to finish.
        (lease.note if progress.stage == "writing" else lease.report)(progress)

    def show(preview: Preview) -> None:
        if lease.leading:
            attempt.publish_preview(preview)

    @contextmanager
    def on_disk() -> Iterator[None]:
        attempt.position.wait_for_disk()
        with write_access(attempt, draft):
            yield

    plan, draft = stored.plan, stored.draft(attempt)
    checkpoint = AdaptiveCheckpoint(attempt, stored.checkpoint_file(number), plan.memory)
    if not _is_written(attempt, stored, number):
        with open_job_scan(attempt) as scan:
            stored.scan.require(scan)
            record = solve_into(
                device,
                scan,
                plan,
                number,
                draft,
                checkpoint=checkpoint,
                report=report,
                show=show,
                on_device=attempt.position.on_device,
                on_disk=on_disk,
            )
        _keep(attempt, record, record_file(plan, plan.parts[number], draft))
    checkpoint.path.unlink(missing_ok=True)
    attempt.end_step(lambda: attempt.service.schedule.solved(attempt.claim))


def _is_written(attempt: Attempt, stored: StoredPlan, number: int) -> bool:
    """Whether a part is in the draft. One that an earlier version solved is put there now."""
    plan, draft = stored.plan, stored.draft(attempt)
    place = record_file(plan, plan.parts[number], draft)
    if not place.exists() and stored.part_file(number).exists():
        with write_access(attempt, draft):
            record = import_part_file(plan, number, stored.part_file(number), draft)
        _keep(attempt, record, place)
        stored.part_file(number).unlink()
    return place.exists()


def _keep(attempt: Attempt, record: BlockRecord, place: Path) -> None:
    """Store the record that a part is in the draft, if this attempt still holds its lease."""
    rewrite(attempt.scratch / place.name, record.model_dump_json())
    attempt.commit(attempt.scratch / place.name, place)


def _finish(attempt: Attempt, stored: StoredPlan) -> None:
    attempt.lease.begin("writing", None)
    plan, draft, file = stored.plan, stored.draft(attempt), attempt.scratch / "result.h5"
    stamp, reference_stamp = current_stamps(attempt)
    if stamp not in (None, stored.scan.stamp):
        if attempt.claim.awaits_scan:  # its writer may only have paused
            with open_job_scan(attempt) as scan:
                stored.scan.require(scan)
        plan = replace(plan, warnings=(*plan.warnings, _MODIFIED.format("scan")))
    if stored.scan.reference and reference_stamp not in (None, stored.scan.reference.stamp):
        plan = replace(plan, warnings=(*plan.warnings, _MODIFIED.format("reference")))
    for old in stored.folder.glob("part-*.h5"):
        _is_written(attempt, stored, int(old.stem.removeprefix("part-")))
    with write_access(attempt, draft):
        detach_draft(attempt, draft, file)
        summary = complete(plan, draft, file)
    with file.open("r+b") as written:
        os.fsync(written.fileno())
    throughput = Throughput(attempt.service.home.throughput)
    throughput.learn(plan.effort, summary.parameters.device, summary.seconds)
    _publish(attempt, file, summary)


def _sweep(attempt: Attempt, sweep: Sweep) -> None:
    draft, report = attempt.scratch / "result.h5", attempt.lease.report
    with open_job_scan(attempt) as scan:
        device = _begin(attempt, "preparing")
        summary = run_sweep(
            device, scan, attempt.parameters, sweep, draft, report, _budgets(attempt, device)
        )
    _publish(attempt, draft, summary)


def _begin(attempt: Attempt, stage: str) -> Device:
    device = select_device(attempt.parameters.device)
    attempt.lease.begin(stage, device.name)
    return device


def _publish(attempt: Attempt, draft: Path, summary: Summary) -> None:
    """Make `draft` the job's result, copy it to any `output`, and mark the job as successful."""
    with h5py.File(draft, locking=False) as file:
        volume, times, rows = (file["entry/data"][name] for name in ("volume", "half_turn", "row"))
        frames, middle = some_frames(len(times)), len(rows) // 2
        images = np.stack([shrunk(volume[frame, middle]) for frame in frames])
        times, rows = times[:], rows[:]
    method = METHODS[summary.parameters.method]
    kind: Literal["fbp", "iterate"] = "iterate" if method.cost.iteration else "fbp"
    axes = {"half_turn": times.tolist(), "row": rows.tolist(), "bytes": draft.stat().st_size}
    attempt.commit(draft, attempt.job_folder.result)
    attempt.publish_preview(Preview(kind, images, times[frames], rows[middle], summary.objective))
    output, mishaps = deliver(attempt, attempt.job_folder.result)
    result = Result.model_validate(summary.model_dump(mode="json") | axes | {"output": output})
    warnings = [*summary.warnings, *mishaps]
    attempt.end_step(lambda: attempt.service.schedule.succeed(attempt.claim, result, warnings))


def _budgets(attempt: Attempt, device: Device) -> list[MemoryBudget]:
    """The memory of every slot that may take the job. Each part must fit them all."""
    workers = attempt.call_broker(attempt.service.workers).workers
    others = (MemoryBudget(*each) for each in slot_memories(workers, attempt.parameters.device))
    return [memory_budget(device), *others]


def _require_storage(attempt: Attempt, plan: Plan) -> None:
    _require_quota(attempt, plan)
    _require_room(attempt, _result_bytes(plan))


def _require_room(attempt: Attempt, needed: int) -> None:
    if needed + HEADROOM > attempt.service.home.free_bytes():
        raise NoRoomError(
            f"The job needs {size_in_words(needed)}, which is more than the server's whole disk. "
            "Ask for fewer `frames`, `rows` or `half_turns`, or a larger `binning`.",
            needed,
        )


def _bytes_to_write(stored: StoredPlan) -> int:
    """What the draft has yet to take of the disk."""
    draft = Draft(stored.folder / DRAFT)
    if not draft.file.exists():
        return _result_bytes(stored.plan)
    return max(0, draft.layout.size - 512 * draft.file.stat().st_blocks)


def _require_quota(attempt: Attempt, plan: Plan) -> None:
    record = attempt.claim.record
    if record.most_bytes is not None:
        stored = attempt.call_broker(lambda: attempt.service.store.stored_bytes(record.job.owner))
        if (size := _result_bytes(plan)) > (left := max(0, record.most_bytes - stored)):
            raise RectvError(
                f"The result would take {size_in_words(size)}, and your storage limit "
                f"leaves {size_in_words(left)}. Delete old jobs or uploads, or ask for fewer "
                "`frames` or `rows`."
            )


def _result_bytes(plan: Plan) -> int:
    """The bytes of all the result's arrays. With few `frames`, the volume is not the largest."""
    return 4 * sum(map(math.prod, plan.shapes.values()))
