"""`rectv submit`."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rectv.cli.flags import with_parameter_flags
from rectv.cli.options import HomeFolder, option
from rectv.cli.outputs import protect_scans
from rectv_core.common.errors import RectvError

if TYPE_CHECKING:
    from rectv.client.client import Client, Job
    from rectv_core.parameters import Parameters

# Variables of their own, for words that would mean too little as RECTV_NAME or RECTV_WAIT.
own = partial(option, prefix="RECTV_SUBMIT")


@with_parameter_flags
def submit(
    parameters: "Parameters",
    scan: Annotated[str, typer.Argument(help="A scan on the server; with --upload, a file here.")],
    url: Annotated[
        str | None, option("--url", "The service; http://127.0.0.1:8000 by default.")
    ] = None,
    api_key: Annotated[
        str | None, option("--api-key", "Your token. Prefer the variable, which others cannot see.")
    ] = None,
    home: HomeFolder = None,
    upload: Annotated[bool, own("--upload", "Send the file to the server first.")] = False,
    wait: Annotated[bool, own("--wait", "Show progress, and fail if the job does.")] = False,
    output: Annotated[Path | None, own("--output", "Wait, and save the result here.", "-o")] = None,
    name: Annotated[str | None, own("--name", "A label for the job.")] = None,
    priority: Annotated[str | None, own("--priority", "high, normal or low.")] = None,
    wait_for_scan: Annotated[
        float | None, own("--wait-for-scan", "Seconds to wait for a scan still being written.")
    ] = None,
    idempotency_key: Annotated[
        str | None, own("--idempotency-key", "Repeating it gives the first job, not another.")
    ] = None,
    patience: Annotated[
        float, own("--patience", "Seconds to retry a service that does not answer.", min=0)
    ] = 20,
) -> None:
    """Send a job to a service, and print its id."""
    from rectv.client.client import Client
    from rectv.client.connection import address, is_local, stored_key

    if output:
        _require_writable(Path(scan), output)
    service = address(url)
    with Client(url, api_key or stored_key(service, home), patience=patience) as client:
        if upload:
            with _transfer("uploading") as report:
                scan = client.upload(scan, report=report)
        elif is_local(service) and os.path.lexists(scan):
            scan = str(Path(scan).absolute())  # the server would start from its data roots
        job = client.submit(
            scan,
            parameters.model_dump(mode="json", exclude_unset=True),
            name=name,
            priority=priority,
            wait_for_scan=wait_for_scan,
            idempotency_key=idempotency_key,
        )
        print(job["id"], flush=True)
        if wait or output:
            _wait(client, job["id"])
        if output:
            with _transfer("downloading") as report:
                client.download(job["id"], output, overwrite=True, report=report)
            print(f"Wrote {typer.format_filename(output)}.", file=sys.stderr)


def _require_writable(scan: Path, output: Path) -> None:
    """Found out now, and not after a job of hours."""
    if output.is_dir() or not os.access(output.parent, os.W_OK):
        raise RectvError(f"Cannot write {output}. Name a file in a writable folder.")
    protect_scans(scan, output)


def _wait(client: "Client", job_id: str) -> None:
    from rectv.cli.progress import bar, describe

    def words(job: "Job") -> str:
        stage = job["stage"] or job["message"]
        return describe(stage, job["iteration"], job["seconds_left"])

    try:
        with bar() as show:
            job = client.wait(job_id, report=lambda job: show(job["progress"], words(job)))
    except KeyboardInterrupt:
        print(f"Stopped waiting. Job {job_id} goes on.", file=sys.stderr)
        raise
    for warning in job["warnings"]:
        print(f"Warning: {warning}", file=sys.stderr)


@contextmanager
def _transfer(words: str) -> Iterator[Callable[[int, int], None]]:
    from rectv.cli.progress import bar

    with bar() as show:
        yield lambda done, size: show(100 * done / size, words)
