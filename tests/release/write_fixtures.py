"""Write `fixtures/` with an install of the release, commit 18a60bc:

    cd tests && /path/to/release/bin/python -m release.write_fixtures

They are what that release left on its users' disks. Never write them again with a later version.
"""

import json
import shutil
import socket
import tempfile
import time
from pathlib import Path

from release.interface import describe_interface
from release.relocation import FIXTURES, PLACEHOLDER, replace_in_home
from service.harness import Caller, rectv, serving

# The scan has more rows than one part takes, and is otherwise as small as can be.
TALL = "--columns=16", "--rows=66", "--half-turns=1", "--per-half-turn=16"
SMALL = "--columns=32", "--rows=2", "--half-turns=4", "--per-half-turn=32"
LONG = {"method": "tv", "center": 7.5, "iterations": 400, "tolerance": 0}


def run(folder, *arguments):
    done = rectv(*arguments, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def fill_home(root):
    """Use the service as a person would, and stop it in the middle of a job's second part."""
    token = run(root, "token", "create", "ann", "--home=home", f"--data-root={root / 'data'}")
    options = "--home=home", "--data-root=data", "--workers=1"
    with serving(*options, cwd=root) as server, Caller(server.base_url, token) as ann:
        (root / "openapi.json").write_bytes(server.get("/openapi.json").content)
        upload = ann.upload((root / "data/small.h5").read_bytes(), "sent.h5")
        request = {"scan": "tall.h5", "parameters": LONG, "name": "finished"}
        posted = ann.post("/v1/jobs", json=request, headers={"Idempotency-Key": "first"})
        finished = ann.succeeded(posted.json()["id"])
        stopped = ann.submit("tall.h5", LONG, name="stopped")
        queued = ann.submit(upload["scan"], {}, name="queued", priority="low")
        ann.wait(stopped, lambda job: job["iteration"] and job["parts"]["done"] == 1)
        (slot,) = server.pool()
        slot.suspend()  # or the part would end before word of the shutdown reached it
        assert ann.job(queued)["attempt"] == 0
        server.process.terminate()
        time.sleep(5)
        slot.resume()
        server.process.wait(60)
    left = {path.name.split("-")[0] for path in root.glob(f"home/jobs/{stopped}/work/plan-*/*")}
    assert {"plan.json", "part", "checkpoint"} <= left, left
    return {
        "token": token,
        "operator_key": server.key,
        "upload": upload,
        "finished": finished,
        "stopped": stopped,
        "queued": queued,
    }


def write_json(path, document):
    path.write_text(json.dumps(document, indent=1) + "\n")


def main():
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch).resolve()
        (root / "data").mkdir()
        run(root, "simulate", "-o", "data/tall.h5", *TALL)
        run(root, "simulate", "-o", "data/small.h5", *SMALL)
        run(root, "reconstruct", "data/small.h5", "-o", "result.h5")
        write_json(root / "answers.json", fill_home(root))
        write_json(root / "interface.json", describe_interface())
        for name in ("broker/broker.log", "broker/reserve"):  # a log, and random bytes
            (root / "home" / name).unlink(missing_ok=True)
        replace_in_home(root / "home", str(root), PLACEHOLDER)
        for form in ("@{}", '"{}"'):  # in a worker's name, and as its host
            replace_in_home(root / "home", *map(form.format, (socket.gethostname(), "beamline")))
        shutil.rmtree(FIXTURES, ignore_errors=True)
        shutil.copytree(root, FIXTURES)


if __name__ == "__main__":
    main()
