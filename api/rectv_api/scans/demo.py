"""The simulated scan that lets anyone try the service."""

from pathlib import Path

from rectv_core.scans.simulation import Foam
from rectv_jobs.home import Home
from rectv_jobs.job import OPERATOR, Job
from rectv_jobs.service import JobService
from rectv_jobs.submission import Submission

DEMO = "demo:bubbles"


def demo_file(home: Home) -> Path:
    """Made at first use, alone in its folder."""
    file = home.scans / "demo" / "bubbles.h5"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        Foam().save(file)
    return file.resolve()


def submit_demo(service: JobService) -> Job:
    file = demo_file(service.home)
    submission = Submission(scan=DEMO, name="Demo: moving bubbles")
    return service.submit(submission, owner=OPERATOR, scan=file, roots=[file.parent])
