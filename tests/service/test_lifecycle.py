"""Jobs that fail, are stopped, or are deleted."""

from service.harness import ENDLESS, eventually, problem


def files_of(home, job_id):
    return list((home / "jobs" / job_id).rglob("*"))


def test_a_failed_job_says_why_leaves_nothing_and_the_next_runs(server, data, home):
    (data / "notes.h5").write_text("not a scan")
    no_scan, no_rows = server.submit("notes.h5"), server.submit(parameters={"rows": [50, 60]})
    server.succeeded(server.submit())
    for job_id, cause in ((no_scan, "notes.h5"), (no_rows, "rows")):
        job = server.job(job_id)
        assert (job["status"], job["result"]) == ("failed", None)
        assert cause in job["message"]
        assert "Unexpected" not in job["message"]
        assert files_of(home, job_id) == []
        assert cause in problem(server.get(f"/v1/jobs/{job_id}/result"), 409)["detail"]


def test_cancel_stops_a_running_job_and_skips_a_waiting_one(server, home, finished):
    running, waiting = server.submit(parameters=ENDLESS), server.submit(parameters=ENDLESS)
    job = server.solving(running)
    assert (job["stage"], job["iterations"]) == ("solving", 100_000)
    assert server.wait(running, lambda later: later["progress"] > job["progress"])["seconds_left"]
    assert server.job(waiting)["status"] == "accepted"
    for job_id in (waiting, running, running):
        assert server.post(f"/v1/jobs/{job_id}/cancel").json()["status"] == "dismissed"
    following = server.submit()
    eventually(lambda: server.job(following)["status"] == "successful", seconds=20)
    assert [server.job(job_id)["attempt"] for job_id in (running, waiting)] == [1, 0]
    assert server.job(running)["status"] == "dismissed"
    assert {file.name for file in files_of(home, running)} <= {"preview.npz"}
    problem(server.post(f"/v1/jobs/{finished['id']}/cancel"), 409)


def test_delete_removes_a_job_and_its_files_but_not_its_scan(server, data, home):
    done, running = server.submit(), server.submit(parameters=ENDLESS)
    server.solving(running)
    for job_id in (done, running):
        assert files_of(home, job_id)
        assert server.delete(f"/v1/jobs/{job_id}").status_code == 204
        problem(server.get(f"/v1/jobs/{job_id}"), 404)
    server.succeeded(server.submit())
    assert files_of(home, done) == files_of(home, running) == []
    assert (data / "scan.h5").exists()
