"""The OpenAPI file, the examples in the docs, and requests made up from the description."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error

from rectv_core.scans.simulation import Foam
from service.harness import environment
from service.relay import relaying

DOCS = Path(__file__).parents[2] / "docs"
PINNED = json.loads((DOCS / "openapi.json").read_text())
OPERATIONS = [(verb, path) for path, verbs in PINNED["paths"].items() for verb in verbs]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@pytest.fixture
def run(server, new_user, data, tmp_path):
    """Runs a command as a user would, in a folder of the data root that holds `scan.h5`."""

    def run(*command, url=server.base_url):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        env = environment(
            RECTV_URL=str(url).rstrip("/"), RECTV_API_KEY=key, PATH=path, no_proxy="*"
        )
        done = subprocess.run(
            command, cwd=run.folder, env=env, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    key, run.folder = new_user().key, data / tmp_path.name
    run.folder.mkdir()
    still = Foam(columns=32, rows=3, half_turns=2, per_half_turn=24, motion="still")
    still.save(run.folder / "scan.h5")  # which the defaults solve soonest
    return run


def rows_of(result):
    with h5py.File(result) as file:
        return file["entry/data/volume"].shape[1]


needs_tools = pytest.mark.skipif(
    not (shutil.which("curl") and shutil.which("jq")), reason="the examples use curl and jq"
)


def test_the_description_is_as_pinned(server):
    remedy = "if the change is meant: python -m rectv_api.description > docs/openapi.json"
    assert server.get("/openapi.json").json() == PINNED, remedy


def test_every_operation_is_described_and_in_the_manual():
    manual = (DOCS / "api.md").read_text()
    for verb, path in OPERATIONS:
        operation = PINNED["paths"][path][verb]
        assert operation["description"]
        assert ("security" in operation) == (path != "/healthz")
        assert "application/problem+json" in operation["responses"]["default"]["content"]
        assert re.sub(r"{\w+}", "{id}", path[path.rindex("/") :]) in manual


@needs_tools
def test_the_curl_examples(run):
    output = run("bash", "-e", "-o", "pipefail", "-c", "\n".join(examples("api.md", "sh")))
    assert '"status":"successful"' in output
    assert '"shape":[48,3,32]' in output
    assert rows_of(run.folder / "result.h5") == 2
    assert (run.folder / "slice.png").read_bytes().startswith(b"\x89PNG")


@needs_tools
def test_the_hook_may_run_early_and_twice_on_a_poor_network(run, server):
    hook, scan = examples("beamline.md", "sh")[2], run.folder / 'foam "17" $(x).h5'
    with relaying(server.base_url) as relay:
        relay.faults = {"POST": ["busy"]}
        first = json.loads(run("sh", "-c", hook, "hook", scan, url=relay.url))
    (run.folder / "scan.h5").rename(scan)
    assert json.loads(run("sh", "-c", hook, "hook", scan))["id"] == first["id"]
    assert server.succeeded(first["id"])["name"] == scan.name
    assert "leads outside" in run("sh", "-c", '! sh -c "$0" hook /elsewhere.h5', hook)


def test_the_bluesky_callback_submits_a_good_run_and_outlives_a_refusal(
    server, new_user, monkeypatch, caplog
):
    alice, names = new_user(), {}
    monkeypatch.setenv("RECTV_URL", str(server.base_url))
    monkeypatch.setenv("RECTV_API_KEY", new_user(role="beamline").key)
    exec(*examples("beamline.md", "python"), names)
    callback = names["Reconstruct"]()
    for uid, scan, end in (
        ("a", "/x.h5", "success"),
        ("b", "b.h5", "abort"),
        ("c", "c.h5", "success"),
    ):
        callback("start", {"uid": uid, "scan_path": scan, "user": alice.name})
        callback("stop", {"run_start": uid, "exit_status": end})
    (job,) = alice.get("/v1/jobs").json()["jobs"]
    assert (job["metadata"]["uid"], "leads outside" in caplog.text) == ("c", True)
    alice.delete(f"/v1/jobs/{job['id']}")


def test_the_python_and_submit_examples(run):
    assert "100" in run(sys.executable, "-c", *examples("client.md", "python"))
    assert rows_of(run.folder / "result.h5") == 2
    run("bash", "-e", "-c", examples("client.md", "sh")[0])
    assert rows_of(run.folder / "result.h5") == 3


@pytest.fixture(scope="module")
def schema(server):
    return schemathesis.openapi.from_url(f"{server.base_url}openapi.json")


@pytest.mark.parametrize(("verb", "path"), OPERATIONS)
@pytest.mark.thorough
def test_schemathesis_finds_no_server_error(server, schema, new_user, finished, verb, path):
    """Made-up names would all be refused at the door, so half the requests get real ones."""
    user = server if verb == "get" and "{job_id}" in path else new_user()
    real = {"job_id": finished["id"], "upload_id": user.upload(b"not a scan")["id"]}
    real |= {"preset_name": "made up", "key": "0/0/0/0/0", "link_id": "0"}
    # A job with made-up parameters could run for days. One that awaits its scan never starts.
    scan = {"scan": "absent", "wait_for_scan": 600} if path == "/v1/jobs" else {"scan": "scan.h5"}
    cases = st.one_of(schema[path][verb].as_strategy(mode) for mode in GenerationMode)

    @settings(max_examples=20, suppress_health_check=list(HealthCheck), phases=[Phase.generate])
    @given(cases, st.booleans())
    def ask(case, realistic):
        if realistic:
            case.path_parameters = {name: real[name] for name in case.path_parameters}
        if (
            isinstance(case.body, dict)
            and "scan" in case.body
            and (realistic or "absent" in scan.values())
        ):
            case.body |= scan
        headers = {"Authorization": f"Bearer {user.key}"}
        case.call_and_validate(headers=headers, checks=[not_a_server_error], timeout=300)

    ask()
    if user is not server:
        for job in user.get("/v1/jobs").json()["jobs"]:
            user.delete(f"/v1/jobs/{job['id']}")
