"""From a request to a result on a real worker, on the double of CuPy and on any real GPU."""

import os
import shutil
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

from rectv_core.common.resources import thread_count
from rectv_core.devices.select import gpu_count
from rectv_core.scans.simulation import Foam
from reference import relative_error
from service.harness import serving

pytestmark = pytest.mark.thorough

TESTS = Path(__file__).parents[1]
HALF_WAY = 12  # of the 25 iterations that most jobs take
SIMULATED = Foam(columns=96, rows=2, half_turns=3, per_half_turn=48, motion="flow", speed=4)


@pytest.fixture(
    scope="module",
    params=["double", *[pytest.param("real", marks=pytest.mark.gpu)] * bool(gpu_count())],
)
def server(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("gpu")
    if request.param == "real":
        settings = {"RECTV_THREADS": thread_count()}  # for the CPU's long jobs
    else:
        if not shutil.which("g++"):
            pytest.skip("the double of CuPy needs g++")
        paths = TESTS / "cupy_double/site", TESTS, os.environ.get("PYTHONPATH", TESTS)
        settings = {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    (folder / "data").mkdir()
    with serving("--home", folder / "home", "--data-root", folder / "data", **settings) as server:
        server.folder, server.is_real = folder, request.param == "real"
        yield server


def result_of(server, job_id):
    server.succeeded(job_id)
    with h5py.File(server.folder / "home/jobs" / job_id / "result.h5") as file:
        names = "data/volume", "motion/velocity", "process/objective"
        return {name: file["entry"][name][...] for name in names if name in file["entry"]}


def stopped_part_way(server, scan, parameters):
    """A job whose worker is told to stop as it iterates, and the iteration that it had reached."""
    job_id = server.submit(scan, parameters)
    reached = server.solving(job_id)
    while reached["status"] == "running" and (reached["iteration"] or 0) < HALF_WAY:
        time.sleep(0.05)  # `wait` would soon look too seldom
        reached = server.job(job_id)
    server.child("worker").terminate()
    assert reached["status"] == "running", reached["message"]
    server.wait(job_id, lambda job: job["status"] == "accepted")
    [checkpoint] = (server.folder / "home/jobs" / job_id).rglob("checkpoint-*.h5")
    with h5py.File(checkpoint, "r+", locking=False) as file:
        file["objective"][0] = -1  # which only a job that resumes will keep
        return job_id, len(file["strides"])


@pytest.mark.parametrize("scan", ["simulated.h5", "gel.h5", "tooth.h5"])
def test_a_job_on_a_gpu_is_the_cpu_s_even_if_its_worker_is_stopped(server, request, scan):
    if scan == "simulated.h5":
        SIMULATED.save(server.folder / "data" / scan)
        given = {"iterations": 50, "tolerance": 0}  # or it might end before it is stopped
    else:
        given = {}
        shutil.copy(request.getfixturevalue("measured") / scan, server.folder / "data")
    if server.is_real:  # which is so quick that only a long job can be stopped part-way
        given = {"iterations": 600, "tolerance": 0}
    expected = result_of(server, server.submit(scan, given | {"device": "cpu"}))
    unbroken = result_of(server, server.submit(scan, given | {"device": "cuda"}))
    job_id, stopped_at = stopped_part_way(server, scan, given | {"device": "cuda"})
    resumed, job = result_of(server, job_id), server.job(job_id)
    assert job["result"]["parameters"]["device"] == "cuda"
    assert resumed.pop("process/objective")[0] == -1
    assert HALF_WAY <= stopped_at < job["result"]["iterations"]
    errors = {name: relative_error(resumed[name], expected[name]) for name in resumed}
    print(
        scan,
        job["result"]["parameters"]["method"],
        f"stopped at {stopped_at} of {job['result']['iterations']}:",
        errors,
    )
    assert errors.keys() == expected.keys() - {"process/objective"}
    assert max(errors.values()) < 2e-3
    for name in resumed:
        np.testing.assert_array_equal(resumed[name], unbroken[name])
