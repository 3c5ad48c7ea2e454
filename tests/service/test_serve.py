"""Starting and stopping the service."""

import signal
import socket
import stat

import pytest
from redis import Redis

from rectv_core.common.errors import RectvError
from rectv_core.scans.simulation import Foam
from service.harness import (
    ENDLESS,
    alive,
    eventually,
    invoke,
    problem,
    rectv,
    refusal,
    serving,
    shrink_demo,
    started,
)


@pytest.mark.thorough
def test_a_restart_keeps_the_key_and_the_jobs_and_no_stop_leaves_orphans(data, tmp_path):
    with serving("--home", tmp_path, cwd=data) as first:
        assert f"Data root  {data}" in first.greeting
        done, interrupted = first.submit(), first.submit(parameters=ENDLESS)
        first.solving(interrupted)
        family = first.process.children(recursive=True)
        assert not first.broker().net_connections("inet")
        first.process.send_signal(signal.SIGINT)
        assert first.process.wait(30) == 0
        eventually(lambda: not any(map(alive, family)), seconds=5)
    assert stat.S_IMODE((tmp_path / "api-key").stat().st_mode) == 0o600

    with serving(cwd=data, RECTV_HOME=tmp_path) as second:
        assert second.key == first.key
        assert second.get(f"/v1/jobs/{done}/result").status_code == 200
        assert second.wait(interrupted, lambda job: job["iteration"])["status"] == "running"
        family = second.process.children(recursive=True)
        second.process.kill()
        eventually(lambda: not any(map(alive, family)), seconds=5)


@pytest.mark.thorough
def test_the_demo_runs_and_two_jobs_share_the_cores_on_an_outside_redis(redis_url, data, tmp_path):
    arguments = "--demo", "--workers=2", "--home", tmp_path, "--data-root", data
    variables = {"RECTV_REDIS_URL": redis_url, "RECTV_API_KEY": "a&b#c", "RECTV_THREADS": ""}
    shrink_demo(tmp_path, Foam(columns=32, rows=2, half_turns=1, per_half_turn=24))
    with serving(*arguments, **variables) as server, Redis.from_url(redis_url) as redis:
        assert server.key == "a&b#c"
        (demo,) = server.get("/v1/jobs").json()["jobs"]
        assert redis.keys(f"rectv:*{demo['id']}")
        assert server.link["job"] == demo["id"]
        assert not (tmp_path / "broker").exists()
        server.succeeded(demo["id"])
        for job_id in [server.submit(parameters=ENDLESS) for _ in range(2)]:
            server.solving(job_id)
        share = max(1, len(server.process.cpu_affinity()) // 2)
        assert [p.environ()["RECTV_THREADS"] for p in server.pool()] == [str(share)] * 2
        family = server.process.children(recursive=True)
        server.process.terminate()
        assert server.process.wait(30) == 0
        eventually(lambda: not any(map(alive, family)), seconds=5)


def test_the_roles_run_apart_on_an_outside_redis(redis_url, data, tmp_path):
    shared = {"RECTV_REDIS_URL": redis_url, "RECTV_HOME": tmp_path}
    with serving(command="api", RECTV_DATA_ROOT=f"{tmp_path}:{data}", **shared) as api:
        with started("worker", **shared) as worker:
            job = api.succeeded(api.submit())
            assert api.get(f"/v1/jobs/{job['id']}/slice").status_code == 200
            endless = api.submit(parameters=ENDLESS)
            api.solving(endless)
            worker.terminate()
            assert worker.wait(30) == 0
        assert "Waiting for a worker" in api.job(endless)["message"]
        assert api.key not in api.greeting
        Redis.from_url(redis_url).shutdown(nosave=True)
        problem(api.get("/healthz"), 503)
        assert (
            "p%40ss" not in problem(api.post("/v1/jobs", json={"scan": "scan.h5"}), 503)["detail"]
        )


def test_a_second_server_on_one_home_is_refused(server, home):
    assert "Another `rectv serve`" in refusal(rectv("serve", "--port=0", "--home", home))
    assert server.get("/healthz").status_code == 200


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(RectvError, match=f"port {port}: address already in use"):
            invoke("serve", "--home", tmp_path, RECTV_PORT=port)


@pytest.mark.parametrize(
    ("arguments", "variables", "cause"),
    [
        (["serve", "--data-root=absent"], {}, "absent is not a folder"),
        (["serve", "--home=/dev/null/home"], {}, "--home"),
        (["serve"], {"RECTV_API_KEY": "two words"}, "RECTV_API_KEY"),
        (["serve"], {"RECTV_REDIS_URL": "localhost"}, "RECTV_REDIS_URL: must start with"),
        (["worker"], {"RECTV_REDIS_URL": "unix:///dev/null/none"}, "correct RECTV_REDIS_URL"),
        (["api"], {}, "RECTV_REDIS_URL is not set"),
    ],
)
def test_bad_settings_are_named(tmp_path, arguments, variables, cause):
    with pytest.raises(RectvError, match=cause):
        invoke(*arguments, RECTV_HOME=tmp_path, **variables)
