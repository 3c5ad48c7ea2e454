"""Real processes, killed in the middle of a job."""

import io
import signal
from contextlib import ExitStack, suppress

import httpx
import numpy as np
import psutil
import pytest
from redis import Redis

from jobs.desk import QUICK, volume_of
from service.harness import ENDLESS, alive, eventually, problem, serving

pytestmark = pytest.mark.thorough

LONG = QUICK | {"iterations": 15}
SETTINGS = {"RECTV_LEASE_SECONDS": 2, "RECTV_CHECKPOINT_SECONDS": 0.1}


def in_a_later_part(job):
    """At any stage: on a slow disk, the second part is solved before the first is written."""
    return job["stage"] and job["parts"] and job["parts"]["done"] == 1


class Site:
    """`rectv serve`, which can be started again on the same home."""

    def __init__(self, stack, folder, scans):
        self.stack, self.home, self.scans = stack, folder / "home", scans
        self.log = folder / "log"
        self.start()
        self.undisturbed = self.volume(self.server.submit("tall.h5", LONG))

    def start(self):
        log = self.stack.enter_context(self.log.open("a"))
        arguments = "--home", self.home, "--data-root", self.scans
        self.server = self.stack.enter_context(serving(*arguments, stderr=log, **SETTINGS))

    def recover(self):
        def healthy():
            with suppress(httpx.TransportError):
                return self.server.get("/healthz").status_code == 200

        eventually(healthy)

    def volume(self, job_id):
        self.server.succeeded(job_id)
        return volume_of(self.home / "jobs" / job_id / "result.h5")

    def caught_mid_job(self):
        """A job with one part done and another under way, and its process, which is frozen."""
        for _ in range(20):
            job_id = self.server.submit("tall.h5", LONG)
            self.server.wait(job_id, in_a_later_part)
            (process,) = self.server.pool()
            process.suspend()
            if in_a_later_part(self.server.job(job_id)):
                return job_id, process
            process.resume()  # a busy machine let it get away
            self.server.delete(f"/v1/jobs/{job_id}")
        pytest.fail("no job was caught between its first part and its second")

    def check(self, job_id):
        """The job ended once, as if nothing had happened."""
        np.testing.assert_array_equal(self.volume(job_id), self.undisturbed)
        folder = self.home / "jobs" / job_id
        eventually(lambda: {p.name for p in folder.iterdir()} == {"preview.npz", "result.h5"}, 30)
        eventually(lambda: f"job {job_id}: successful" in self.log.read_text(), seconds=30)
        assert self.log.read_text().count(f"job {job_id}: successful") == 1
        return self.server.job(job_id)

    def starts(self, job_id, step):
        return self.log.read_text().count(f"job {job_id}: step {step} started")


@pytest.fixture(scope="module")
def site(tmp_path_factory, scans):
    with ExitStack() as stack:
        yield Site(stack, tmp_path_factory.mktemp("site"), scans)


def kill(*processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    eventually(lambda: not any(map(alive, processes)))


@pytest.mark.essential
def test_a_pool_process_is_killed(site):
    job_id, process = site.caught_mid_job()
    early = site.server.get(f"/v1/jobs/{job_id}/slice?format=npy")
    np.testing.assert_array_equal(np.load(io.BytesIO(early.content)), site.undisturbed[0, 65])
    assert early.headers["Cache-Control"] == "no-store"
    problem(site.server.get(f"/v1/jobs/{job_id}/slice?index=129"), 409)
    kill(process)
    assert site.check(job_id)["attempt"] == 2
    assert site.starts(job_id, step=1) == 1


def test_a_worker_is_killed(site):
    job_id, process = site.caught_mid_job()
    kill(site.server.child("worker"))
    eventually(lambda: not alive(process))
    assert site.check(job_id)["attempt"] == 2
    assert site.starts(job_id, step=1) == 1


@pytest.mark.parametrize("victim", ["api", "broker"])
def test_the_api_or_the_broker_is_killed(site, victim):
    job_id, process = site.caught_mid_job()
    process.resume()
    kill(site.server.broker() if victim == "broker" else site.server.child("api"))
    site.recover()
    site.check(job_id)
    assert site.starts(job_id, step=1) == 1
    site.server.succeeded(site.server.submit("small.h5"))


def test_a_frozen_worker_is_found_and_its_late_work_does_not_count(site):
    job_id, process = site.caught_mid_job()
    try:
        assert (
            "lost" in site.server.wait(job_id, lambda job: job["status"] == "accepted")["message"]
        )
    finally:
        process.resume()
    assert site.check(job_id)["attempt"] == 2


def test_a_frozen_broker_refuses_a_job_and_costs_a_running_one_nothing(site):
    job_id, broker = site.server.submit("small.h5", ENDLESS), site.server.broker()
    site.server.solving(job_id)
    body = {"scan": "small.h5", "name": "ghost"}
    broker.suspend()
    try:
        for headers in ({}, {"Idempotency-Key": "ghost"}):  # together longer than a lease
            problem(site.server.post("/v1/jobs", json=body, headers=headers), 503)
    finally:
        broker.resume()
    reached = site.server.job(job_id)["iteration"]
    job = site.server.wait(job_id, lambda job: (job["iteration"] or 0) > reached + 100)
    assert (job["status"], job["attempt"]) == ("running", 1)
    site.server.delete(f"/v1/jobs/{job_id}")
    assert site.server.get("/v1/jobs?q=ghost").json()["total"] == 0


@pytest.mark.essential
def test_redis_is_emptied_while_the_service_runs(site):
    before = site.server.get("/v1/jobs?status=successful").json()["jobs"]
    job_id, process = site.caught_mid_job()
    with Redis.from_url(process.environ()["RECTV_REDIS_URL"]) as redis:
        redis.flushall()
    process.resume()
    site.check(job_id)
    assert site.server.get("/v1/jobs?status=successful").json()["jobs"][1:] == before
    assert site.server.get(f"/v1/jobs/{before[0]['id']}/slice").status_code == 200


def test_the_broker_is_killed_and_its_data_damaged(site):
    (job_id, process), broker = site.caught_mid_job(), site.server.broker()
    broker.suspend()
    for file in site.home.glob("broker/appendonlydir/*.incr.aof"):
        file.write_bytes(file.read_bytes() + bytes(4096))  # as a power cut may leave it
    kill(broker), process.resume()
    site.recover()
    site.check(job_id)
    assert "Dropping the broker's data" in site.log.read_text()


def test_everything_is_killed_at_once(site):
    job_id, _ = site.caught_mid_job()
    queued = site.server.submit("small.h5")
    kill(site.server.process, *site.server.process.children(recursive=True))
    site.start()
    site.check(job_id)
    assert site.starts(job_id, step=1) == 1
    site.server.succeeded(queued)


@pytest.mark.parametrize("pool_too", [False, True])
def test_sigterm_hands_work_back_and_spends_no_attempt(site, pool_too):
    job_id, worker = site.server.submit("small.h5", ENDLESS), site.server.child("worker")
    reached = site.server.wait(job_id, lambda job: (job["iteration"] or 0) > 300)["iteration"]
    for process in [worker, *site.server.pool()] if pool_too else [worker]:
        process.send_signal(signal.SIGTERM)
    eventually(lambda: not alive(worker), seconds=60)
    assert f"job {job_id}: step 1 handed back" in site.log.read_text()
    assert site.server.solving(job_id, attempt=1)["iteration"] >= reached
    site.server.delete(f"/v1/jobs/{job_id}")


def test_a_job_that_keeps_killing_its_worker_fails_and_the_next_runs(site):
    job_id = site.server.submit("small.h5", ENDLESS)
    for attempt in (1, 2, 3):
        site.server.solving(job_id, attempt)
        kill(*site.server.pool())
    job = site.server.wait(job_id)
    assert job["status"] == "failed"
    assert "3 attempts" in job["message"]
    site.server.succeeded(site.server.submit("small.h5"))


def test_a_cuda_job_fails_plainly_on_a_machine_with_no_gpu(site):
    if any(w["device"] == "cuda" for w in site.server.get("/v1/workers").json()["workers"]):
        pytest.skip("this machine has a GPU")
    job = site.server.wait(site.server.submit("small.h5", {"device": "cuda"}))
    assert job["status"] == "failed"
    assert "needs a GPU" in job["message"]
