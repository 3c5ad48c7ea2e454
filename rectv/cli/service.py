"""`rectv serve`, `rectv api` and `rectv worker`."""

import socket
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rectv.cli.options import option

if TYPE_CHECKING:
    from rectv_jobs.settings import Settings

Port = Annotated[int, option("--port", "Port on loopback; 0 takes any.", min=0, max=65535)]
Workers = Annotated[int, option("--workers", "Jobs to run at once.", min=1, max=256)]
HomeFolder = Annotated[
    Path | None, option("--home", "Where jobs and results are kept; ~/.rectv by default.")
]
# Its variable is left to the settings, which split it as PATH is split and not at spaces.
DataRoots = Annotated[
    list[Path] | None,
    typer.Option(
        "--data-root",
        help="A folder whose scans may be read; repeat for more. The current folder by default. "
        "[env var: RECTV_DATA_ROOT]",
    ),
]


def serve(
    port: Port = 8000,
    home: HomeFolder = None,
    data_root: DataRoots = None,
    workers: Workers = 1,
    demo: Annotated[bool, option("--demo", "Also submit a simulated scan.")] = False,
) -> None:
    """Run the broker, the workers and the API together."""
    from rectv.supervisor.serve import serve

    settings = _prepare(home, data_root)
    settings.require_data_roots()
    if settings.redis_url:
        _require_broker(settings)
    serve(settings, port, workers, demo)


def api(
    port: Port = 8000,
    home: HomeFolder = None,
    data_root: DataRoots = None,
    listener: Annotated[int | None, typer.Option(hidden=True)] = None,  # from `rectv serve`
) -> None:
    """Run the API alone, against RECTV_REDIS_URL."""
    from rectv.supervisor.listener import greeting, listen
    from rectv_api.app import run_api

    settings = _prepare(home, data_root)
    if listener is not None:
        run_api(settings, socket.socket(fileno=listener))
        return
    settings.require_data_roots()
    _require_broker(settings)
    with listen(port) as own:
        print(greeting(settings, own), flush=True)
        run_api(settings, own)


def worker(home: HomeFolder = None, workers: Workers = 1) -> None:
    """Run a worker alone, against RECTV_REDIS_URL."""
    from rectv_worker.app import run_worker

    settings = _prepare(home, None)
    _require_broker(settings)
    raise typer.Exit(run_worker(settings, workers))


def _prepare(home: Path | None, data_root: list[Path] | None) -> "Settings":
    from rectv_core.threads import thread_count
    from rectv_jobs.home import Home
    from rectv_jobs.settings import Settings

    thread_count()  # a bad RECTV_THREADS is refused now, and not by every job
    settings = Settings.load(home=home, data_root=data_root)
    Home(settings.home).create()
    return settings


def _require_broker(settings: "Settings") -> None:
    """A wrong URL is best found at the start. Later outages are waited out."""
    from rectv_jobs.service import JobService

    with closing(JobService(settings)) as service:
        service.require_broker()
