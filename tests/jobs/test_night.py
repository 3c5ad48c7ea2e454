"""A night at the beamline, on real processes and a Redis that allows only what it must."""

import fcntl
import json
import shutil
import signal
import subprocess
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import h5py
import pytest

from jobs.redis_server import needs_redis, redis_server, url_in
from rectv_core.scans.simulation import Foam
from service.harness import Caller, eventually, invoke, problem, serving, started

PRESET = {"method": "fbp", "center": 7.5, "stripes": "off", "zingers": False}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("n")
    raw, processed, home, log = (folder / name for name in ("raw", "processed", "home", "log"))
    for each in (raw / "alice", raw / "bob", processed):
        each.mkdir(parents=True)
    Foam(columns=16, rows=1, half_turns=1, per_half_turn=16).save(scan := folder / "tiny.h5")
    arguments = "--home", home, "--data-root", raw, "--output-root", processed
    settings = {"RECTV_REDIS_URL": url_in(folder), "RECTV_MAX_USER_JOBS": 1}
    with ExitStack() as stack:
        stack.enter_context(redis_server(folder))
        settings |= {"stderr": stack.enter_context(log.open("w")), "RECTV_STALL_SECONDS": 4}
        server = stack.enter_context(serving(*arguments, **settings))

        def holder(name, *flags):
            key = invoke("token", "create", name, "--home", home, *flags).stdout.strip()
            return stack.enter_context(Caller(server.base_url, key))

        yield SimpleNamespace(
            server=server, holder=holder, raw=raw, processed=processed, scan=scan, log=log
        )


def jobs_of(caller):
    return caller.get("/v1/jobs?limit=100").json()["jobs"]


@needs_redis
def test_thirty_scans_get_one_job_each_and_reach_their_scientists(site, tmp_path):
    owners = {
        name: site.holder(name, f"--data-root={site.raw / name}") for name in ("alice", "bob")
    }
    control = site.holder("control", "--role=beamline")
    wall = site.holder("wall", "--role=viewer")
    service = {"RECTV_URL": site.server.base_url, "RECTV_API_KEY": control.key}
    invoke("presets", "save", "night", "--params", json.dumps(PRESET), **service)
    scans = [site.raw / name / f"run {n} $(x).h5" for n in range(15) for name in owners]
    damaged, journal = scans[7], tmp_path / "journal"
    watch = "watch", site.raw, "--owner-from-folder", "--preset=night", "-o", site.processed
    watch += "--settle=0.2", '--metadata={"shift": "night"}', "--journal", journal

    def arrive(some):
        for scan in some:
            with h5py.File(shutil.copy(site.scan, scan), "r+") as file:
                file["measurement/sample/name"] = scan.stem
                file["exchange/data"][0, 0, 0] += scans.index(scan)
            if scan == damaged:
                scan.write_bytes(scan.read_bytes()[:2000])

    arrive(scans[:12])
    with started(*watch, **service) as watcher:
        for _ in range(5):
            assert watcher.stdout.readline()
        watcher.kill()
    journal.write_bytes(journal.read_bytes()[:-90])  # as if it died between a job and its note
    arrive(scans[12:20])
    with started(*watch, **service):
        arrive(scans[20:])
        eventually(lambda: sum(job["finished"] is not None for job in jobs_of(control)) >= 30)
    assert invoke(*watch, "--once", **service).stdout == ""

    jobs = jobs_of(wall)
    assert Counter(job["scan"] for job in jobs) == Counter(map(str, scans))
    assert jobs == jobs_of(control)
    (failed,) = [job for job in jobs if job["status"] != "successful"]
    assert (failed["scan"], "truncated" in failed["message"]) == (str(damaged), True)
    for name, owner in owners.items():
        own = [job for job in jobs if Path(job["scan"]).parent.name == name]
        assert jobs_of(owner) == own
        problem(owner.get(f"/v1/jobs/{next(job for job in jobs if job not in own)['id']}"), 404)
    for verb, route in (("DELETE", ""), ("POST", "/cancel"), ("POST", "/retry")):
        problem(wall.request(verb, f"/v1/jobs/{failed['id']}{route}"), 403)
    problem(wall.post("/v1/jobs", json={"scan": str(scans[0])}), 403)

    fingerprints = set()
    for job in (job for job in jobs if job is not failed):
        scan = Path(job["scan"])
        with h5py.File(site.processed / job["owner"] / f"{scan.stem}_rectv.h5") as file:
            told = {name: each[()] for name, each in file["entry/process"].items()}
            assert file["entry/sample/name"].asstr()[()] == scan.stem
        assert (told["scan"].decode(), told["job_id"].decode()) == (job["scan"], job["id"])
        assert json.loads(told["metadata"]) == {"shift": "night"}
        assert PRESET.items() <= json.loads(told["parameters"]).items()
        fingerprints.add(told["scan_fingerprint"])
    assert len(fingerprints) == len(list(site.processed.glob("*/*"))) == 29


@needs_redis
@pytest.mark.skipif(not hasattr(fcntl, "F_SETLEASE"), reason="needs Linux's leases on files")
@pytest.mark.thorough
def test_a_step_whose_read_hangs_loses_its_slot_and_is_tried_again(site):
    scan = Path(shutil.copy(site.scan, site.raw / ".hung.h5"))
    with scan.open("r+b") as file:  # until it is closed, others hang as they open it
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
        job_id = site.server.submit(scan, PRESET)
        site.server.wait(job_id, lambda job: "lost" in job["message"])
    assert site.server.succeeded(job_id)["attempt"] == 2
    assert "Timeout" in site.log.read_text()
    site.server.delete(f"/v1/jobs/{job_id}")


@pytest.mark.thorough
def test_a_full_disk_is_cleared_through_the_api_and_the_queue_goes_on(scans, tmp_path):
    mount = 'mount -t tmpfs -o size=40m rectv "$0" && exec "$@"'
    wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, str(tmp_path)]
    if not shutil.which("unshare") or subprocess.run([*wrapper, "true"]).returncode:
        pytest.skip("needs a mount namespace")
    with serving("--home", tmp_path, "--data-root", scans, wrapper=wrapper) as server:
        home = Path(f"/proc/{server.process.pid}/root{tmp_path}")
        old = server.succeeded(server.submit("small.h5"))["id"]
        server.pool()[0].suspend()
        try:
            queued = [server.submit("small.h5") for _ in range(2)]
            with pytest.raises(OSError, match="No space"):
                (home / "jobs" / old / "result.h5").write_bytes(bytes(41 * 2**20))
        finally:
            server.pool()[0].resume()
        eventually(lambda: not (home / "broker/appendonlydir").exists())
        eventually(lambda: server.get("/v1/workers").json()["queue"]["waiting_for_room"] == 2)
        assert server.delete(f"/v1/jobs/{old}").status_code == 204
        assert [server.wait(each)["status"] for each in queued] == ["successful"] * 2
        eventually((home / "broker/appendonlydir").exists)
