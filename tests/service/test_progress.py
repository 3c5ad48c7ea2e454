"""Watching a job, and the service."""

import io
import json

import numpy as np
import pytest
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families

from service.harness import ENDLESS, eventually, problem


@pytest.fixture
def endless(server):
    job_id = server.submit(parameters=ENDLESS)
    yield job_id
    server.delete(f"/v1/jobs/{job_id}")


def events(response):
    assert response.headers["content-type"].startswith("text/event-stream")
    return (json.loads(line[5:]) for line in response.iter_lines() if line.startswith("data:"))


def metrics(server):
    families = text_string_to_metric_families(server.get("/metrics").text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


@pytest.mark.parametrize("route", ["/v1/jobs/{}", "/v1/jobs?q={}"])
def test_an_etag_holds_until_the_job_changes(server, route):
    job_id = server.submit()
    server.succeeded(job_id)
    first = server.get(route.format(job_id))
    for offer in ("{}", 'W/{}, "another"'):
        known = {"If-None-Match": offer.format(first.headers["etag"])}
        same = server.get(route.format(job_id), headers=known)
        assert (same.status_code, same.content) == (304, b"")
    job_id = server.submit("absent.h5", wait_for_scan=3600)
    known = {"If-None-Match": server.get(route.format(job_id)).headers["etag"]}
    server.post(f"/v1/jobs/{job_id}/cancel")
    assert '"dismissed"' in server.get(route.format(job_id), headers=known).text


@pytest.mark.smoke
def test_events_follow_a_job_to_its_end(server, endless):
    seen = []
    with server.stream("GET", f"/v1/jobs/{endless}/events") as response:
        for job in events(response):
            seen.append(job)
            if len({each["iteration"] for each in seen}) > 2:
                server.post(f"/v1/jobs/{endless}/cancel")
    assert [job["status"] for job in seen[-2:]] == ["running", "dismissed"]
    assert [job["status"] for job in events(server.get(response.url))] == ["dismissed"]


def test_events_end_when_the_job_is_deleted(server, endless):
    with server.stream("GET", f"/v1/jobs/{endless}/events") as response:
        server.delete(f"/v1/jobs/{endless}")
        assert {job["id"] for job in events(response)} == {endless}


def test_a_running_job_shows_its_iterate_its_history_and_its_worker(server, endless):
    route = f"/v1/jobs/{endless}"
    job = server.wait(endless, lambda job: job["preview"] and job["preview"]["kind"] == "iterate")
    assert job["status"] == "running"
    assert Image.open(io.BytesIO(server.get(f"{route}/preview").content)).size == (32, 32)
    problem(server.get(f"{route}/preview?frame={job['preview']['frames']}"), 422)
    objective = eventually(lambda: server.get(f"{route}/history").json()["objective"][1:])
    assert objective[-1] <= objective[0]
    (worker,) = server.get("/v1/workers").json()["workers"]
    assert (worker["device"], worker["slots"], worker["busy"]) == ("cpu", 1, 1)
    assert metrics(server)["rectv_busy_slots", "cpu"] == 1


def test_a_finished_job_keeps_a_preview_of_its_result_and_its_history(server, finished):
    route, result = f"/v1/jobs/{finished['id']}", finished["result"]
    preview = np.load(io.BytesIO(server.get(f"{route}/preview?frame=1&format=npy").content))
    index = result["row"].index(finished["preview"]["row"])
    plane = np.load(
        io.BytesIO(server.get(f"{route}/slice?frame=1&format=npy&index={index}").content)
    )
    np.testing.assert_allclose(preview, plane, atol=1e-6)
    assert len(server.get(f"{route}/history").json()["objective"]) == result["iterations"] + 1


def test_a_job_that_has_not_begun_has_no_preview(server):
    route = f"/v1/jobs/{server.submit('absent.h5', wait_for_scan=3600)}"
    problem(server.get(f"{route}/preview"), 409)
    assert server.get(f"{route}/history").json() == {"objective": []}
    server.delete(route)


@pytest.mark.smoke
def test_metrics_count_jobs(server):
    before = metrics(server)
    job = server.succeeded(server.submit())
    change = {name: value - before[name] for name, value in metrics(server).items()}
    assert change["rectv_jobs", "successful"] == change["rectv_jobs_submitted_total",] == 1
    assert change["rectv_stored_bytes",] == job["result"]["bytes"]


def test_the_list_is_searched_and_paged(new_user):
    user = new_user()
    first, other, last = (user.submit(name=name) for name in ("Foam 1%", "rock", "foam 1% again"))
    page = user.get("/v1/jobs", params={"q": "foam 1%", "limit": 1}).json()
    rest = user.get("/v1/jobs", params={"q": "foam 1%", "cursor": page["next_cursor"]}).json()
    assert [job["id"] for job in page["jobs"] + rest["jobs"]] == [last, first]
    assert (page["total"], rest["next_cursor"]) == (2, None)
    for job_id in (first, other, last):
        user.delete(f"/v1/jobs/{job_id}")


def test_a_job_that_must_wait_gets_the_kind_of_estimate_that_inspect_gives(server, endless):
    server.solving(endless)
    queued = server.submit()
    job = server.wait(queued, lambda job: job["estimated_seconds"])
    server.delete(f"/v1/jobs/{queued}")
    asked = {"scan": job["scan"], "parameters": job["parameters"]}
    seconds = server.post("/v1/scans/inspect", json=asked).json()["seconds"]
    assert job["status"] == "accepted"
    assert seconds / 3 < job["estimated_seconds"] < 3 * seconds
