"""What the API admits and refuses."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from service.harness import QUICK, problem

JSON = {"Content-Type": "application/json"}


@pytest.mark.parametrize(
    ("body", "field"),
    [
        (b'{"scan": "scan.h5", "parameters": {"binning": 3}}', "parameters.binning"),
        (b'{"scan": "scan.h5", "parameters": {"centre": 3}}', "parameters.centre"),
        (b'{"scan": "scan.h5", "parameters": {"center": NaN}}', "parameters.center"),
        (b'{"scan": "scan.h5", "parameters": {"tv_weight": 1e999}}', "parameters.tv_weight"),
        (b'{"scan": "scan.h5", "parameters": {"rows": [2, 1]}}', "parameters.rows"),
        (b'{"scan": "scan.h5", "parameters": {"memory_limit": "x"}}', "parameters.memory_limit"),
        (b'{"scan": "scan.h5", "parameters": {"\\ud800": 1}}', "parameters"),
        (b'{"scan": "scan.h5", "name": "\\udc00"}', "name"),
        (b'{"scan": "scan\\u0000.h5"}', "scan"),
        (b'{"scan": "' + b"x" * 4000 + b'"}', "scan"),
        (b'{"scan": "scan.h5", "priority": "now"}', "priority"),
        (
            b'{"scan": "scan.h5", "callback": {"url": "http://127.0.0.1", "secret": "s"}}',
            "callback.url",
        ),
        (b"{}", "scan"),
        (b'{"scan": "scan.h5", "\\ud800": 1}', "body"),
        (b'{"scan": ', "body"),
        (b"[]", "body"),
        (b"", "body"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.smoke
def test_a_bad_request_names_its_field(server, body, field):
    document = problem(server.post("/v1/jobs", content=body, headers=JSON), 422)
    assert [fault["field"] for fault in document["errors"]] == [field]


@pytest.mark.parametrize("body", [b"\xff\xfe\xfd", b"[" * 100_000], ids=["binary", "deep"])
def test_a_body_that_cannot_be_parsed_is_the_clients_fault(server, body):
    problem(server.post("/v1/jobs", content=body, headers=JSON), 400)


def test_a_missing_scan_and_one_outside_the_roots_are_told_apart(server, data, tmp_path):
    outside = tmp_path / "outside.h5"
    outside.write_bytes((data / "scan.h5").read_bytes())
    (data / "link.h5").symlink_to(outside)
    assert (
        "absent.h5" in problem(server.post("/v1/jobs", json={"scan": "absent.h5"}), 422)["detail"]
    )
    for scan in (str(outside), "link.h5", f"../{tmp_path.name}/outside.h5"):
        assert "outside" in problem(server.post("/v1/jobs", json={"scan": scan}), 403)["detail"]


def test_unknown_jobs_routes_and_queries_are_problems(server):
    for path in ("nothing", "%00", "%2e%2e", "nothing/result", "nothing/slice", "a/b/c"):
        problem(server.get(f"/v1/jobs/{path}"), 404)
    problem(server.post("/v1/jobs/nothing/cancel"), 404)
    problem(server.delete("/v1/jobs/%2e%2e"), 404)
    problem(server.put("/v1/jobs"), 405)
    for field, value in (("status", "done"), ("limit", 0), ("cursor", "x")):
        assert field in problem(server.get("/v1/jobs", params={field: value}), 422)["detail"]


def test_an_idempotency_key_makes_one_job_even_in_a_race(server):
    def post(name):
        body = {"scan": "scan.h5", "parameters": QUICK, "name": name}
        return server.post("/v1/jobs", json=body, headers={"Idempotency-Key": "scan 17"})

    before = server.get("/v1/jobs").json()["total"]
    with ThreadPoolExecutor(8) as pool:
        responses = list(pool.map(post, ["same"] * 8))
    (job_id,) = {response.json()["id"] for response in responses}
    assert {response.status_code for response in responses} == {201}
    assert {response.headers["location"] for response in responses} == {f"/v1/jobs/{job_id}"}
    assert server.get("/v1/jobs").json()["total"] == before + 1
    assert job_id in problem(post("other"), 409)["detail"]
    server.delete(f"/v1/jobs/{job_id}")
    assert post("other").status_code == 201


def test_the_api_loads_neither_numba_nor_cupy():
    code = "import sys, rectv.cli, rectv.supervisor.listener, rectv_api.server; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "fastapi" in loaded
    assert not {"numba", "cupy"} & set(loaded)
