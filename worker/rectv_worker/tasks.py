"""What the processes of a worker's pool run."""

from contextlib import closing
from typing import Any

from celery import Task, shared_task, signals

from rectv_jobs.home import Home
from rectv_jobs.queue import RECONSTRUCT_TASK
from rectv_jobs.store import JobStore
from rectv_worker.attempt import run_attempt


@signals.worker_process_init.connect
def load_kernels(**_: Any) -> None:
    """The solver loads in the pool, and not in the process that feeds it."""
    from rectv_core.pipeline import warm_up

    warm_up()


@shared_task(name=RECONSTRUCT_TASK, bind=True)
def reconstruct(task: Task, job_id: str) -> None:
    settings = task.app.conf.rectv_settings
    with closing(JobStore(settings.broker_url, settings.lease_seconds)) as store:
        if claim := store.claim(job_id, task.request.hostname):
            run_attempt(store, Home(settings.home), claim)
