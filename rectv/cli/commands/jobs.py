"""`rectv jobs`."""

import json
import sys
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rectv.cli import remote
from rectv.cli.options import group_defaulting_to_list
from rectv.cli.outputs import AS_OUTPUT, protect_scans, require_writable
from rectv.cli.remote import AsJson, Connect, escape_controls, with_service
from rectv_core.common.errors import RectvError

if TYPE_CHECKING:
    from rectv.client.client import Job

app = group_defaulting_to_list("jobs", "List, follow, cancel, retry and download jobs.")

Ids = Annotated[list[str], typer.Argument(help="The jobs' ids.", metavar="ID...")]

# The words that the web page uses for the statuses.
_STATUS_ALIASES = {"queued": "accepted", "done": "successful", "cancelled": "dismissed"}


@app.command("list")
@with_service
def list_jobs(
    connect: Connect,
    status: Annotated[
        str | None,
        typer.Option(
            help="accepted (queued), running, successful (done), failed or dismissed (cancelled)."
        ),
    ] = None,
    owner: Annotated[str | None, typer.Option(help="Only this owner's.", metavar="NAME")] = None,
    search: Annotated[str | None, typer.Option(help="Text in the name, scan or id.")] = None,
    since: Annotated[
        str | None,
        typer.Option(help="From this local time, such as 2026-03-01T18:00.", metavar="TIME"),
    ] = None,
    until: Annotated[str | None, typer.Option(help="Before this time.", metavar="TIME")] = None,
    warnings: Annotated[bool, typer.Option("--warnings", help="Only those with warnings.")] = False,
    limit: Annotated[int, typer.Option(help="The most to list; 0 for all.", min=0)] = 50,
    as_json: AsJson = False,
) -> None:
    """List jobs, newest first."""
    found = connect().jobs(
        status=status and _parse_status(status.lower()),
        text=search,
        owner=owner,
        since=_parse_time(since, "--since"),
        until=_parse_time(until, "--until"),
        warnings=warnings or None,
    )
    jobs = list(islice(found, limit or None))
    if as_json:
        print(json.dumps(jobs))
        return
    width = max((len(job["owner"]) for job in jobs), default=0)
    for job in jobs:
        created = datetime.fromisoformat(job["created"]).astimezone()
        facts = f"{job['id']}  {created:%Y-%m-%d %H:%M}  {_state_text(job):<11}"
        print(escape_controls(f"{facts}  {job['owner']:<{width}}  {job['name'] or job['scan']}"))
    if not jobs or next(found, None):
        print(
            "There are more; raise --limit." if jobs else "There is no such job.", file=sys.stderr
        )


@app.command()
@with_service
def status(
    connect: Connect,
    ids: Ids,
    wait: Annotated[bool, typer.Option("--wait", help="Until they end; fail if one does.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show how jobs stand."""
    from rectv.client.connection import ServiceError

    client = connect()

    def show(job_id: str) -> None:
        try:
            job = remote.wait_for(client, job_id) if wait else client.job(job_id)
        except RectvError as error:
            if as_json and not isinstance(error, ServiceError):  # it has ended, but not well
                print(json.dumps(client.job(job_id)))
            raise
        print(json.dumps(job) if as_json else _report(job))

    remote.for_each(ids, show)


@app.command()
@with_service
def cancel(connect: Connect, ids: Ids, as_json: AsJson = False) -> None:
    """Stop jobs that are waiting or running."""
    client = connect()
    remote.for_each(ids, lambda job_id: remote.show_job(client.cancel(job_id), as_json))


@app.command()
@with_service
def retry(connect: Connect, ids: Ids, as_json: AsJson = False) -> None:
    """Submit failed or cancelled jobs again, and print the new ids."""
    client = connect()
    remote.for_each(ids, lambda job_id: remote.show_job(client.retry(job_id), as_json))


@app.command()
@with_service
def download(
    connect: Connect,
    ids: Ids,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="A folder, or a .h5, .tif or .ome.zarr.", **AS_OUTPUT),
    ] = Path(),
    as_json: AsJson = False,
) -> None:
    """Save results. In a folder, each is named after its scan."""
    require_writable(output, several=len(ids) > 1)
    client = connect()

    def save(job_id: str) -> None:
        job = client.job(job_id)
        protect_scans(Path(job["scan"]), output)
        path = remote.save_result(client, job, output)
        if as_json:
            print(json.dumps({"id": job_id, "path": str(path)}))

    remote.for_each(ids, save)


@app.command()
@with_service
def delete(connect: Connect, ids: Ids, as_json: AsJson = False) -> None:
    """Remove jobs and their results. Scans and outputs stay."""
    client = connect()

    def remove(job_id: str) -> None:
        client.delete(client.job(job_id)["id"])
        if as_json:
            print(json.dumps({"id": job_id}))

    remote.for_each(ids, remove)


def _parse_status(word: str) -> str:
    from rectv_jobs.job import ENDED, LIVE

    if (status := _STATUS_ALIASES.get(word, word)) not in LIVE + ENDED:
        raise RectvError(f"--status must be one of {', '.join(LIVE + ENDED)}, not {word!r}.")
    return status


def _parse_time(text: str | None, flag: str) -> datetime | None:
    try:
        return datetime.fromisoformat(text).astimezone() if text else None
    except (ValueError, OverflowError):
        raise RectvError(f"{flag} must look like 2026-03-01 or 2026-03-01T18:00.") from None


def _state_text(job: "Job") -> str:
    return f"running {int(job['progress'])}%" if job["status"] == "running" else job["status"]


def _report(job: "Job") -> str:
    result = job["result"] or {}
    lines = [
        ("Job", job["id"]),
        ("Name", job["name"]),
        ("Scan", job["scan"]),
        ("Owner", job["owner"]),
        ("Status", f"{_state_text(job)}: {job['message']}"),
        ("Result", result and f"{' x '.join(map(str, result['shape']))} (frame, row, y, x)"),
        ("Center", result and f"{result['parameters']['center']:g}"),
        ("Fit", remote.fit_in_words(job)),
        ("Output", result.get("output")),
        *(("Warning", warning) for warning in job["warnings"]),
    ]
    return "\n".join(f"{label:<9}{escape_controls(text)}" for label, text in lines if text)
