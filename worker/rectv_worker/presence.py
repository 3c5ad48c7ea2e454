"""What a worker's main process does beside Celery: it shows itself, and minds its pool."""

import logging
import secrets
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from rectv_core.common.resources import free_memory
from rectv_jobs.background import repeating
from rectv_jobs.errors import BrokerError
from rectv_jobs.fleet import Worker
from rectv_jobs.service import JobService
from rectv_worker.hardware import Hardware, machine_id
from rectv_worker.tasks import LEAVE_SIGNAL, READY_SIGNAL

log = logging.getLogger(__name__)


class Presence:
    def __init__(self, service: JobService, hardware: Hardware, slots: int) -> None:
        self._service, self._hardware, self._leaving = service, hardware, False
        self._starting = hardware.problem is None
        host = socket.gethostname()
        self.worker = Worker(
            name=f"{secrets.token_hex(4)}@{host}",
            host=host,
            machine=machine_id(),
            device="cuda" if hardware.gpus else "cpu",
            slots=slots,
            memory_bytes=free_memory() // slots,
            gpu_bytes=hardware.gpu_bytes and hardware.gpu_bytes // -(-slots // len(hardware.gpus)),
            problem=hardware.problem,
        )

    @contextmanager
    def kept_up(self) -> Iterator[None]:
        tick = self._service.tick_seconds
        signal.signal(READY_SIGNAL, self._note_ready)
        try:
            with (
                repeating(self._greet, tick),
                repeating(self._service.sweep, tick),
                repeating(self._urge_pool, 0.1),
            ):
                yield
        finally:
            with suppress(BrokerError):
                self._service.schedule.leave(self.worker)

    def leave(self, **_: object) -> None:
        """Called from a signal's handler, so it only takes note."""
        self._leaving = True

    def _note_ready(self, *_: object) -> None:
        self._starting = False

    def _greet(self) -> None:
        schedule = self._service.schedule
        leases = schedule.greet(self.worker.model_copy(update={"starting": self._starting}))
        for token, process, job_id in leases:
            # We see our own pool die at once, so its steps need not wait for their leases.
            if not _lives(process) and schedule.lose(token):
                log.warning("job %s: the process that ran its step has died", job_id)
        if not leases:
            share = free_memory() // self.worker.slots
            self.worker = self.worker.model_copy(update={"memory_bytes": share})
        if self._service.settings.standalone and not self.worker.serves("cuda"):
            reason = self._hardware.problem or self._hardware.obstacle
            schedule.refuse(
                "cuda", f"device: `cuda` needs a GPU worker, but {reason} Or use `cpu`."
            )

    def _urge_pool(self) -> None:
        if self._leaving:
            for child in psutil.Process().children():
                with suppress(psutil.Error):
                    child.send_signal(LEAVE_SIGNAL)


def _lives(process: int) -> bool:
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(process).status() != psutil.STATUS_ZOMBIE
    return False
