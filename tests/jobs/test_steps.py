"""Real steps, run one at a time in this process."""

import errno
import os
import shutil

import h5py
import numpy as np
import pytest

from jobs.desk import CPU, QUICK, volume_of
from rectv_core.devices.solver import ResidentSolver
from rectv_core.parameters import Parameters
from rectv_core.pipeline.in_process import reconstruct_file
from rectv_core.results.previews import Preview
from rectv_worker import steps
from rectv_worker.slot import Slot


@pytest.fixture(scope="module")
def undisturbed(scans, tmp_path_factory):
    output = tmp_path_factory.mktemp("reference") / "result.h5"
    reconstruct_file(scans / "tall.h5", output, Parameters(**QUICK))
    return volume_of(output)


@pytest.fixture
def iterations(monkeypatch):
    """Counts iterations, and runs `iterations.at[n]` before the nth."""

    def step(solver):
        step.count += 1
        step.at.pop(step.count, lambda: None)()
        real(solver)

    real, step.count, step.at = ResidentSolver.step, 0, {}
    monkeypatch.setattr(ResidentSolver, "step", step)
    return step


def test_a_job_shows_fbp_then_the_iterate_and_ends_as_the_command_line_does(desk, undisturbed):
    job_id = desk.post("tall.h5")
    first = desk.step()
    assert (first.preview.kind, first.parts.total, desk.history(job_id)) == ("fbp", 3, [])
    second = desk.step()
    assert (second.preview.kind, second.preview.row) == ("iterate", first.preview.row)
    assert second.preview.version > first.preview.version
    assert len(desk.history(job_id)) == 5
    desk.work()
    job, result = desk.get(job_id), desk.result_file(job_id)
    assert (job.status, job.progress, job.attempt, job.device) == ("successful", 100, 1, "cpu")
    np.testing.assert_array_equal(volume_of(result), undisturbed)
    np.testing.assert_array_equal(
        Preview.load(desk.preview_file(job_id)).images, undisturbed[:, 65]
    )
    with h5py.File(result) as file:
        assert desk.history(job_id) == file["entry/process/objective"][:].tolist()
    assert (job.result.row, job.result.bytes) == ([*range(130)], result.stat().st_size)
    assert desk.files(job_id) == ["preview.npz", "result.h5"]


def test_a_sweep_and_fbp_are_jobs_like_any_other(desk):
    sweep = desk.post(sweep={"parameter": "center", "values": [14, 15.5]})
    fbp = desk.post(parameters={"method": "fbp", "center": 15.5})
    desk.work()
    assert (
        volume_of(desk.result_file(sweep)).shape == desk.get(sweep).result.shape == (4, 2, 32, 32)
    )
    assert [desk.get(job_id).preview.kind for job_id in (sweep, fbp)] == ["iterate", "fbp"]


def test_a_part_that_is_handed_back_repeats_no_iteration(desk, iterations, undisturbed):
    job_id, slot = desk.post("tall.h5"), Slot(desk, CPU)
    iterations.at[6] = slot.leaving.set
    slot.work()
    job = desk.get(job_id)
    assert (job.status, job.parts.done, iterations.count) == ("accepted", 1, 6)
    desk.work()
    assert (desk.get(job_id).attempt, iterations.count) == (1, 12)
    np.testing.assert_array_equal(volume_of(desk.result_file(job_id)), undisturbed)


class Death(BaseException):
    pass


def die():
    raise Death


def test_parts_and_checkpoints_outlive_a_worker_and_redis_together(
    new_desk, iterations, undisturbed, redis, monkeypatch
):
    monkeypatch.setattr("rectv_worker.stored_plan._WORK_FOR_EACH_SAVE", 0)
    desk = new_desk(checkpoint_seconds=1e-9)
    job_id, iterations.at[7] = desk.post("tall.h5"), die
    with pytest.raises(Death):
        desk.work()
    redis.flushall()
    desk.work()
    assert iterations.count == 12 + 1
    np.testing.assert_array_equal(volume_of(desk.result_file(job_id)), undisturbed)


def test_what_a_stale_attempt_goes_on_to_write_never_counts(desk, monkeypatch):
    def overtaken(*arguments):
        summary = real(*arguments)
        monkeypatch.undo()
        desk.schedule.lose(stale.token)
        desk.work()
        published.append(desk.result_file(job_id).stat().st_ino)
        arguments[2].parent.mkdir(parents=True)
        shutil.copy(desk.result_file(job_id), arguments[2])
        with h5py.File(arguments[2], "r+") as file:
            file["entry/data/volume"][...] = 7
        return summary

    job_id, real, published = desk.post(), steps.assemble, []
    desk.step(), desk.step()
    stale = desk.claim()
    monkeypatch.setattr(steps, "assemble", overtaken)
    Slot(desk, CPU).run(stale)
    assert [desk.result_file(job_id).stat().st_ino] == published
    assert desk.files(job_id) == ["preview.npz", "result.h5"]
    assert Preview.load(desk.preview_file(job_id)).images.max() < 7


@pytest.mark.parametrize(("end", "left"), [("cancel", ["preview.npz"]), ("delete", [])])
def test_a_job_that_is_ended_mid_part_stops_and_leaves_no_work(desk, iterations, end, left):
    job_id = desk.post(parameters=QUICK | {"iterations": 100_000})
    iterations.at[3] = lambda: getattr(desk, end)(job_id)
    desk.work()
    assert iterations.count < 50_000
    assert desk.files(job_id) == left


def test_a_scan_that_changes_between_parts_fails_the_job(desk, scans, tmp_path):
    scan = shutil.copy(scans / "tall.h5", tmp_path)
    desk.post(scan), desk.step(), desk.step()
    with h5py.File(scan, "r+") as file:
        file["exchange/data"][24:] = file["exchange/data"][:24]
    job = desk.step()
    assert job.status == "failed"
    assert "scan changed" in job.message


def test_metadata_added_between_parts_costs_only_a_warning(desk, scans, tmp_path, undisturbed):
    scan = shutil.copy(scans / "tall.h5", tmp_path)
    job_id = desk.post(scan)
    desk.step(), desk.step()
    with h5py.File(scan, "r+") as file:
        file["notes"] = "added after the scan"
    desk.work()
    assert "was modified" in desk.get(job_id).warnings[-1]
    np.testing.assert_array_equal(volume_of(desk.result_file(job_id)), undisturbed)


@pytest.mark.parametrize(
    ("scan", "error", "cause"),
    [
        ("tall.h5", OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), "disk is full"),
        ("small.h5", RuntimeError("Can't close ('No space left on device')"), "disk is full"),
        ("small.h5", MemoryError(), "memory_limit"),
        ("small.h5", ZeroDivisionError("oops"), "Unexpected ZeroDivisionError"),
    ],
)
def test_an_error_in_a_part_fails_the_job_with_its_cause(desk, iterations, scan, error, cause):
    def fail():
        raise error

    job_id, following = desk.post(scan), desk.post()
    iterations.at[6 if scan == "tall.h5" else 2] = fail  # in the second part, if there is one
    desk.work()
    assert cause in desk.get(job_id).message
    assert [desk.get(each).status for each in (job_id, following)] == ["failed", "successful"]
    assert desk.files(job_id) == ["preview.npz"]


def test_a_result_too_large_for_the_disk_or_the_quota_is_refused_before_any_solving(
    desk, iterations, monkeypatch
):
    desk.finish()
    desk.post(limits={"most_bytes": 4 * 4 * 3 * 32 * 32 + 499})
    assert "storage limit" in desk.step().message
    usage = shutil.disk_usage(desk.home.path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=60_000, total=10**6))
    desk.post()
    job = desk.step()
    assert job.status == "failed"
    assert "whole disk" in job.message
    assert iterations.count == 0


@pytest.mark.parametrize("memories", [[30_000_000], [60_000_000] * 2], ids=["alone", "sharing"])
def test_a_job_is_divided_to_fit_the_smallest_slot(desk, memories):
    for number, memory in enumerate(memories):
        container = {"name": str(number), "host": str(number), "memory_bytes": memory}
        desk.schedule.greet(CPU.model_copy(update=container))
    job_id = desk.post()
    desk.work()
    assert desk.get(job_id).result.parameters["memory_limit"] <= 30_000_000


def test_jobs_wait_for_room_and_keep_their_parts(desk, iterations, monkeypatch, undisturbed):
    def fill_the_disk():
        free[0] = 0
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    usage, free = shutil.disk_usage(desk.home.path), [10**9]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=free[0]))
    large, small = desk.post("tall.h5"), desk.post()
    iterations.at[6] = fill_the_disk
    desk.work(), desk.sweep(), desk.work()
    for job in map(desk.get, (large, small)):
        assert (job.status, job.message[:16]) == ("accepted", "Waiting for room")
    assert desk.workers().queue.waiting_for_room == 2
    free[0] = 2_000_000
    desk.sweep(), desk.work()
    assert [desk.get(each).status for each in (large, small)] == ["accepted", "successful"]
    free[0] = 10**9
    desk.sweep(), desk.work()
    np.testing.assert_array_equal(volume_of(desk.result_file(large)), undisturbed)
    assert iterations.count == 6 + 4 + 2 * 4  # the first part was not solved again
