"""What the processes of a worker's pool run."""

import os
import signal
from functools import cache
from typing import Any

from billiard.process import current_process
from celery import Celery, Task, current_app, shared_task, signals

from rectv_jobs.queue import WORK_TASK
from rectv_jobs.service import JobService
from rectv_worker.slot import Slot

# A worker that is leaving sends this to its pool. A process that is still starting ignores it.
LEAVE_SIGNAL = signal.SIGURG


@signals.worker_process_init.connect
def load_kernels(**_: Any) -> None:
    """The solver loads in the pool, and not in the process that feeds it."""
    if gpus := current_app.conf.rectv_gpus:
        # A process that replaces a dead one inherits its index.
        os.environ["CUDA_VISIBLE_DEVICES"] = gpus[current_process().index % len(gpus)]
    import rectv_worker.steps  # noqa: F401
    from rectv_core.pipeline import warm_up

    warm_up()


@shared_task(name=WORK_TASK, bind=True)
def work(task: Task) -> None:
    slot = Slot(_service(task.app), task.app.conf.rectv_worker)
    # systemd and `kill -- -GROUP` send SIGTERM to the pool as well as to the worker.
    handlers = {
        number: signal.signal(number, lambda *_: slot.leaving.set())
        for number in (LEAVE_SIGNAL, signal.SIGTERM)
    }
    try:
        slot.work()
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if not slot.sound:
        os._exit(1)  # and the pool starts another


@cache
def _service(app: Celery) -> JobService:
    return JobService(app.conf.rectv_settings)
