"""Sending the callbacks that are due, and trying again those that fail."""

import hmac
import logging
import threading
from collections.abc import Collection
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import urlsplit

from rectv_core.common.errors import ParameterError
from rectv_jobs.callbacks.hosts import check_callback_url
from rectv_jobs.errors import BrokerError, UnknownJobError
from rectv_jobs.job import Delivery
from rectv_jobs.store.jobs import JobStore
from rectv_jobs.store.script import Script

log = logging.getLogger(__name__)

SIGNATURE_HEADER = "X-Rectv-Signature"
MOST_ATTEMPTS = 36  # about a day, with waits that double from a second to an hour

_LONGEST_WAIT_SECONDS = 3600
_TIMEOUT_SECONDS = 10
_MOST_AT_ONCE = 16


class Courier:
    """Delivers each callback at least once, on threads, so that a slow host holds up no other."""

    def __init__(self, run: Script, allowed: Collection[str]) -> None:
        self._run, self._store, self._allowed = run, JobStore(run), allowed
        self._threads: list[threading.Thread] = []

    def dispatch(self) -> None:
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        free = _MOST_AT_ONCE - len(self._threads)
        for job_id in self._run("take", "callbacks", free, 2.5 * _TIMEOUT_SECONDS):
            self._threads.append(threading.Thread(target=self.deliver, args=[job_id], daemon=True))
            self._threads[-1].start()

    def deliver(self, job_id: str) -> None:
        with suppress(BrokerError, UnknownJobError):  # it falls due again, if it still exists
            record = self._store.record(job_id)
            if before := record.job.callback:
                body = record.job.model_dump_json(exclude={"callback"}).encode()
                after = self._attempt(before, body, record.callback_secret or "")
                wait = min(2.0**before.attempts, _LONGEST_WAIT_SECONDS)
                self._run("called", job_id, after.model_dump_json(), after.status, wait)
                log.info("job %s: callback %s. %s", job_id, after.status, after.message or "")

    def _attempt(self, before: Delivery, body: bytes, secret: str) -> Delivery:
        url, attempts = before.url, before.attempts + 1
        try:
            check_callback_url(url, self._allowed)  # the operator may have changed the list
            status = _post(url, body, secret)
        except ParameterError as refusal:
            return Delivery(url=url, status="failed", attempts=attempts, message=str(refusal))
        except (OSError, HTTPException, ValueError) as error:
            message = (
                f"No valid answer: {getattr(error, 'strerror', None) or type(error).__name__}."
            )
        else:
            if 200 <= status < 300:
                return Delivery(url=url, status="delivered", attempts=attempts)
            redirect = ", and redirects are not followed" if 300 <= status < 400 else ""
            message = f"The answer was {status}{redirect}."
        if attempts < MOST_ATTEMPTS:
            return Delivery(url=url, attempts=attempts, message=message)
        return Delivery(url=url, status="failed", attempts=attempts, message=message)


def _post(url: str, body: bytes, secret: str) -> int:
    """Straight to the host that was checked: `http.client` knows neither redirects nor proxies."""
    parts = urlsplit(url)
    kind = HTTPSConnection if parts.scheme == "https" else HTTPConnection
    port = kind.default_port if parts.port is None else parts.port
    target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    signature = hmac.new(secret.encode(), body, "sha256").hexdigest()
    headers = {"Content-Type": "application/json", SIGNATURE_HEADER: f"sha256={signature}"}
    with closing(kind(parts.hostname or "", port, timeout=_TIMEOUT_SECONDS)) as connection:
        connection.request("POST", target, body, headers)
        return connection.getresponse().status
