"""Real `rectv` processes, and a client for them."""

import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from unittest.mock import patch
from urllib.parse import parse_qsl, urlsplit

import httpx
import psutil
from typer.testing import CliRunner

from rectv.cli import app
from rectv_api.scans import demo
from rectv_jobs.home import Home

RECTV = [sys.executable, "-m", "rectv"]
QUICK = {"method": "tv", "center": 15.5, "iterations": 3}
ENDLESS = QUICK | {"iterations": 100_000, "tolerance": 0}
FINAL = {"successful", "failed", "dismissed"}


def environment(**variables):
    """Ours, without any RECTV_* setting of whoever runs the tests."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("RECTV_")}
    inherited.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of many processes compiles rectv anew
    return inherited | {name: str(value) for name, value in variables.items()}


def rectv(*arguments, cwd=None, **variables):
    command = [*RECTV, *map(str, arguments)]
    return subprocess.run(
        command, cwd=cwd, env=environment(**variables), capture_output=True, text=True, timeout=300
    )


def invoke(*arguments, **variables):
    """Run a command in this process, which is quicker, and let its errors through."""
    env = dict.fromkeys(os.environ) | environment(**variables)
    return CliRunner().invoke(app, list(map(str, arguments)), env=env, catch_exceptions=False)


def refusal(done):
    """The one message of a command that failed as it should."""
    assert done.returncode != 0
    assert "Traceback" not in done.stderr
    assert done.stderr.count("Error:") == 1
    return done.stderr


def eventually(condition, seconds=300):
    """The condition's first true value. The limit allows for a first compilation of kernels."""
    began = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - began
        assert waited < seconds, "timed out"
        time.sleep(min(0.05 + waited / 20, 1))  # or asking would slow down what is waited for
    return value


def shrink_demo(home, scene):
    """The real one takes a minute or two to solve."""
    with patch.object(demo, "_FOAM", scene):
        demo.demo_file(Home(home))


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def started(*arguments, cwd=None, stderr=None, wrapper=(), **variables):
    command = [*wrapper, *RECTV, *map(str, arguments)]
    env = environment(**{"RECTV_THREADS": 1, **variables})
    streams = {"stdout": subprocess.PIPE, "stderr": stderr, "text": True}
    with psutil.Popen(command, cwd=cwd, env=env, **streams) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                process.terminate()
                process.wait(30)


@contextmanager
def serving(*arguments, command="serve", verify=False, **keywords):
    if command == "api":  # it prints no key to a pipe
        keywords.setdefault("RECTV_API_KEY", "the-key")
    with started(command, "--port=0", *arguments, **keywords) as process:
        greeting = ""
        while "Ctrl-C" not in greeting:
            line = process.stdout.readline()
            assert line, "the server stopped before it was ready"
            greeting += line
        with Server(process, greeting, keywords.get("RECTV_API_KEY"), verify) as server:
            yield server


class Caller(httpx.Client):
    """Somebody with a key. For HTTPS, `verify` gives the authorities, which are slow to load."""

    def __init__(self, url, key, verify=False):
        self.key = key
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        super().__init__(base_url=url, headers=headers, timeout=60, trust_env=False, verify=verify)

    def upload(self, content, name="scan.h5"):
        begun = self.post("/v1/uploads", json={"name": name, "bytes": len(content)})
        path = f"/v1/uploads/{begun.raise_for_status().json()['id']}"
        sent = self.patch(path, content=content, headers={"Upload-Offset": "0"})
        return sent.raise_for_status().json()

    def submit(self, scan="scan.h5", parameters=QUICK, **fields):
        body = {"scan": str(scan), "parameters": parameters, **fields}
        response = self.post("/v1/jobs", json=body)
        assert response.status_code == 201, response.text
        return response.json()["id"]

    def job(self, job_id):
        return self.get(f"/v1/jobs/{job_id}").raise_for_status().json()

    def wait(self, job_id, until=lambda job: False):
        """The job, once it has ended or meets the condition."""

        def reached():
            job = self.job(job_id)
            return (job["status"] in FINAL or until(job)) and job

        return eventually(reached)

    def succeeded(self, job_id):
        job = self.wait(job_id)
        assert job["status"] == "successful", job["message"]
        return job

    def solving(self, job_id, attempt=1):
        job = self.wait(job_id, lambda job: job["iteration"] and job["attempt"] >= attempt)
        assert (job["status"], job["attempt"]) == ("running", attempt), job["message"]
        return job


class Server(Caller):
    """The operator, who also has the processes."""

    def __init__(self, process, greeting, key, verify):
        link = urlsplit(re.search(r"https?://\S+", greeting)[0])
        self.process, self.greeting, self.link = process, greeting, dict(parse_qsl(link.fragment))
        super().__init__(link._replace(fragment="").geturl(), self.link.get("key", key), verify)

    def child(self, word):
        """The supervisor's child that has this word in its command line."""
        (child,) = [p for p in self.process.children() if word in " ".join(p.cmdline()).split()]
        return child

    def broker(self):
        (child,) = [p for p in self.process.children() if p.name() == "valkey-server"]
        return child

    def pool(self):
        children = self.child("worker").children()
        return [p for p in children if alive(p) and "spawn_main" in " ".join(p.cmdline())]


def problem(response, status):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    document = response.json()
    assert document["status"] == status
    return document
