"""The Celery worker."""

import os
import secrets
import socket
import warnings
from contextlib import closing, suppress
from typing import Any

from celery import Celery, signals
from celery.exceptions import SecurityWarning

from rectv_core.threads import thread_count
from rectv_jobs.errors import BrokerError
from rectv_jobs.logs import configure_logging
from rectv_jobs.queue import celery_app
from rectv_jobs.service import JobService
from rectv_jobs.settings import Settings


def run_worker(settings: Settings, slots: int) -> int:
    """Run up to `slots` jobs at once until told to stop. Returns an exit status."""
    _share_cores(slots)
    # Celery warns root of pickled messages, and we accept only JSON.
    warnings.simplefilter("ignore", SecurityWarning)
    name = f"{secrets.token_hex(4)}@{socket.gethostname()}"
    with closing(JobService(settings)) as service, service.sweeping():

        @signals.worker_shutting_down.connect
        def hand_back(**_: Any) -> None:
            """This makes our claims stale, so the pool stops at its next iteration."""
            with suppress(BrokerError):  # then the leases run out instead
                service.store.release(name)

        worker = _create_app(settings).Worker(
            hostname=name,
            concurrency=slots,
            quiet=True,
            without_gossip=True,
            without_heartbeat=True,
            without_mingle=True,
        )
        worker.start()
    return worker.exitcode or 0


def _create_app(settings: Settings) -> Celery:
    app = celery_app(settings.broker_url)
    app.conf.update(
        rectv_settings=settings,
        include=["rectv_worker.app", "rectv_worker.tasks"],
        # Messages are acknowledged at once and leases guard the work: with late
        # acknowledgement, a job of hours would be delivered again while it still ran.
        task_acks_late=False,
        worker_disable_prefetch=True,
        worker_prefetch_multiplier=1,
        worker_pool_start_method="spawn",  # neither CUDA nor thread pools survive a fork
        worker_proc_alive_timeout=600,  # a first start compiles the kernels
        worker_enable_remote_control=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
    )
    app.set_current()
    return app


@signals.setup_logging.connect
def _keep_our_logging(**_: Any) -> None:
    configure_logging()


def _share_cores(slots: int) -> None:
    if not os.environ.get("RECTV_THREADS"):
        os.environ["RECTV_THREADS"] = str(max(1, thread_count() // slots))
