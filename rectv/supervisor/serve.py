"""The life of `rectv serve`."""

import fcntl
import os
import signal
import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection, HTTPException
from typing import IO

from pydantic import SecretStr

from rectv.supervisor.broker import embedded_broker, socket_folder
from rectv.supervisor.children import Children, Role
from rectv.supervisor.listener import greeting, listen
from rectv_core.errors import RectvError
from rectv_core.simulation import Foam
from rectv_jobs.home import Home
from rectv_jobs.job import OPERATOR
from rectv_jobs.logs import configure_logging
from rectv_jobs.service import JobService
from rectv_jobs.settings import Settings
from rectv_jobs.submission import Submission
from rectv_jobs.validation import printable

_POLL_SECONDS = 0.1


def serve(settings: Settings, port: int, workers: int, demo: bool) -> None:
    """Run the whole service until a signal stops it."""
    configure_logging()
    home = Home(settings.home)
    with _lock(home) as lock, listen(port) as listener:
        welcome = greeting(settings, listener)
        scratch = socket_folder()
        with Children(scratch, lock) as children, _until_signalled():
            if settings.redis_url is None:
                broker_socket = scratch / "broker.sock"
                children.start(embedded_broker(home, broker_socket))
                url = SecretStr(f"unix://{broker_socket}")
                settings = settings.model_copy(update={"redis_url": url})
            with closing(JobService(settings)) as service:
                _supervise(children, until=service.healthy)
                for role in _roles(settings, listener, workers):
                    children.start(role)
                if demo:
                    _submit_demo(service)
            _supervise(children, until=lambda: _api_answers(listener))
            print(printable(welcome), flush=True)
            _supervise(children, until=lambda: False)


def _roles(settings: Settings, listener: socket.socket, workers: int) -> list[Role]:
    """Secrets travel in the environment, as any user can read a command line."""
    environment = {
        **os.environ,
        "RECTV_HOME": str(settings.home),
        "RECTV_REDIS_URL": settings.broker_url,
    }
    rectv = [sys.executable, "-P", "-m", "rectv"]
    worker = [*rectv, "worker", f"--workers={workers}"]
    api = [*rectv, "api", f"--listener={listener.fileno()}"]
    api += [f"--data-root={root}" for root in settings.data_root]
    return [
        Role("worker", worker, settings.home, environment),
        Role("API", api, settings.home, environment, [listener.fileno()]),
    ]


def _submit_demo(service: JobService) -> None:
    scan = service.home.scans / "demo.h5"
    Foam().save(scan)
    submission = Submission(scan=str(scan), name="Demo: moving bubbles")
    service.submit(submission, owner=OPERATOR, scan=scan, roots=[service.home.scans])


def _supervise(children: Children, until: Callable[[], bool]) -> None:
    while not until():
        time.sleep(_POLL_SECONDS)
        children.revive()


def _api_answers(listener: socket.socket) -> bool:
    host, port = listener.getsockname()
    connection = HTTPConnection(host, port, timeout=1)
    with suppress(OSError, HTTPException), closing(connection):
        connection.request("GET", "/healthz")
        return connection.getresponse().status == 200
    return False


@contextmanager
def _lock(home: Home) -> Iterator[IO[str]]:
    """Two brokers on one folder would corrupt it."""
    with (home.path / "serve.lock").open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RectvError(
                f"Another `rectv serve` is using {home.path}. Stop it, or choose another --home."
            ) from None
        yield file


@contextmanager
def _until_signalled() -> Iterator[None]:
    """Leave the block quietly at a signal to stop, and let no later one cut the shutdown short."""
    stops = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        stops.append(signal.SIGHUP)
    for stop in stops:
        signal.signal(stop, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        for stop in stops:
            signal.signal(stop, signal.SIG_IGN)
