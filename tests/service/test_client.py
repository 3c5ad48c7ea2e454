"""`rectv.Client` and `rectv submit`, on a good network and a poor one."""

import os
import socket
import subprocess
import sys

import h5py
import numpy as np
import pytest

from rectv import Client, RectvError, ServiceError
from service.harness import ENDLESS, QUICK, invoke, rectv, refusal
from service.relay import relaying


@pytest.fixture
def relay(server):
    with relaying(server.base_url) as relay:
        yield relay


@pytest.fixture
def client(relay, new_user):
    with Client(relay.url, new_user().key) as client:
        yield client


@pytest.fixture
def operator(relay, server):
    with Client(relay.url, server.key, patience=0) as client:
        yield client


def sent(relay, method, header):
    return [headers[header] for verb, headers in relay.seen if verb == method and headers[header]]


@pytest.mark.smoke
def test_a_job_from_upload_to_deletion(client, data, tmp_path):
    scan = client.upload(data / "scan.h5")
    angles = {"degrees": np.arange(48) * 7.5}
    job = client.submit(scan, QUICK | {"center": np.float32(15.5), "angles": angles}, name="é")
    reports = []
    assert client.wait(job["id"], report=reports.append) == client.job(job["id"]) == reports[-1]
    assert client.inspect(scan)["shape"] == [48, 3, 32]
    with h5py.File(client.download(job["id"], tmp_path / "result.h5")) as file:
        np.testing.assert_array_equal(
            client.slice(job["id"], frame=2), file["entry/data/volume"][2, 1]
        )
    with pytest.raises(RectvError, match="exists"):
        client.download(job["id"], tmp_path / "result.h5")
    assert [each["name"] for each in client.jobs(status="successful")] == ["é"]
    client.delete(job["id"]), client.delete(job["id"])
    assert list(client.jobs()) == []


def test_a_submit_whose_answer_is_lost_makes_one_job(client, relay):
    relay.faults = {"POST": ["busy", "lose", "lose"], "GET": ["lose", "busy"]}
    job = client.wait(client.submit("scan.h5", QUICK)["id"])
    assert len(sent(relay, "POST", "Idempotency-Key")) == 4
    assert [each["id"] for each in client.jobs()] == [job["id"]]


def test_an_upload_resumes_and_the_same_file_is_not_sent_twice(client, relay, home, tmp_path):
    file, content = tmp_path / "big.h5", os.urandom(8000)
    file.write_bytes(content)
    relay.faults = {"POST": ["lose"], "PATCH": ["cut", "cut"]}
    scan = client.upload(file)
    assert client.upload(file) == scan
    assert sent(relay, "PATCH", "Upload-Offset") == ["0", "4000", "6000"]
    assert (home / "uploads" / scan[7:].replace("/", "/data/")).read_bytes() == content
    os.utime(file, (1, 1))
    assert client.upload(file) != scan


def test_a_file_that_grows_while_it_is_sent_is_refused(client, tmp_path):
    (file := tmp_path / "growing.h5").write_bytes(b"start")
    with pytest.raises(RectvError, match="changed while"):
        client.upload(file, report=lambda *_: file.write_bytes(b"start and more"))


def test_a_download_resumes_within_a_call_and_across_calls(
    operator, relay, server, finished, tmp_path
):
    whole, path = server.get(f"/v1/jobs/{finished['id']}/result").content, tmp_path / "r.h5"
    relay.faults = {"GET": ["cut", "cut", "busy"]}
    with pytest.raises(ServiceError, match="502"):
        operator.download(finished["id"], path)
    assert not path.exists()
    assert operator.download(finished["id"], path).read_bytes() == whole
    starts = [int(each[6:-1]) / len(whole) for each in sent(relay, "GET", "Range")]
    assert starts == pytest.approx([0.5, 0.75, 0.75], abs=0.01)
    assert list(tmp_path.iterdir()) == [path]


def test_a_broken_zip_starts_again(operator, relay, finished, tmp_path):
    relay.faults = {"GET": ["cut"]}
    broken, whole = (operator.download(finished["id"], tmp_path / n, format="tiff") for n in "ab")
    assert broken.stat().st_size == whole.stat().st_size


def test_refusals_and_failures_raise_with_their_cause_and_are_not_retried(client, relay, tmp_path):
    with pytest.raises(ServiceError, match="binning") as refused:
        client.submit("scan.h5", {"binning": 3})
    assert (refused.value.status, len(relay.seen)) == (422, 1)
    failed = client.submit("scan.h5", {"rows": [50, 60]})["id"]
    with pytest.raises(RectvError, match="failed: rows"):
        client.wait(failed)
    with pytest.raises(ServiceError, match="no result"):
        client.download(failed, tmp_path / "r.h5")
    assert list(tmp_path.iterdir()) == []
    endless = client.submit("scan.h5", ENDLESS)["id"]
    with pytest.raises(RectvError, match="is still"):
        client.wait(endless, timeout=0.1)
    assert client.cancel(endless)["status"] == "dismissed"


def test_submit_uploads_waits_and_saves_with_the_key_of_the_home(server, home, data, tmp_path):
    flags = "--upload", "-o", tmp_path / "r.h5", "--name=[/b]"
    flags += tuple(f"--{name}={value}" for name, value in QUICK.items())
    done = invoke("submit", data / "scan.h5", *flags, "--home", home, RECTV_URL=server.base_url)
    job = server.job(done.stdout.strip())
    assert (job["name"], job["parameters"]) == ("[/b]", QUICK)
    assert "100%" in done.stderr
    assert (tmp_path / "r.h5").read_bytes() == server.get(f"/v1/jobs/{job['id']}/result").content
    with pytest.raises(RectvError, match="not a result"):
        invoke("submit", "other.h5", "-o", data / "scan.h5")


def test_submit_fails_with_one_message(server, home):
    service = {"RECTV_URL": server.base_url, "RECTV_API_KEY": server.key}
    failed = rectv("submit", "../scan.h5", "--rows=50:60", "--wait", cwd=home, **service)
    assert "failed: rows" in refusal(failed)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        for flag, cause in (
            (f"--url=http://127.0.0.1:{deaf.getsockname()[1]}", "Cannot reach"),
            ("--url=localhost:8000", "must look like"),
            ("--api-key=wrong", "missing, wrong or revoked"),
            ("--api-key=é", "Copy it again"),
        ):
            with pytest.raises(RectvError, match=cause):
                invoke("submit", "scan.h5", "--patience=0", flag, **service)


def test_the_stored_key_is_not_offered_to_another_host(server, home, monkeypatch):
    monkeypatch.setenv("RECTV_HOME", str(home))
    monkeypatch.delenv("RECTV_API_KEY", raising=False)
    with Client(str(server.base_url)) as client:
        list(client.jobs())
    with pytest.raises(RectvError, match="no key"):
        Client("http://127.0.0.2:8000")


def test_the_client_loads_nothing_heavy():
    code = "import sys; from rectv import Client; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "httpx" in loaded
    assert not {"cupy", "fastapi", "h5py", "numba", "numpy"} & set(loaded)
