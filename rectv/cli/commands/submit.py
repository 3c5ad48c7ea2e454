"""`rectv submit`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rectv.cli import remote
from rectv.cli.flags import with_parameter_flags
from rectv.cli.outputs import AS_OUTPUT, protect_scans, require_writable
from rectv.cli.remote import AsJson, Connect, submit_option, with_job_fields, with_service
from rectv_core.common.errors import RectvError

if TYPE_CHECKING:
    from rectv_core.parameters import Parameters


@with_parameter_flags
@with_service
@with_job_fields
def submit(
    parameters: "Parameters",
    connect: Connect,
    fields: dict[str, Any],
    scans: Annotated[
        list[str] | None,
        typer.Argument(
            help="Scans on the server, or patterns of them; with --upload, files here.",
            metavar="[SCAN]...",
        ),
    ] = None,
    listed: Annotated[
        str | None,
        submit_option("--list", "A file with a scan on each line, or -.", metavar="FILE"),
    ] = None,
    upload: Annotated[
        bool, submit_option("--upload", "Send the files first, and a --reference that is here.")
    ] = False,
    wait: Annotated[
        bool, submit_option("--wait", "Show progress, and fail if a job does.")
    ] = False,
    output: Annotated[
        Path | None,
        submit_option(
            "--output", "Wait, and save the result in this file or folder.", "-o", **AS_OUTPUT
        ),
    ] = None,
    server_output: Annotated[
        str | None,
        submit_option(
            "--server-output", "A file or folder on the server for the result.", metavar="PATH"
        ),
    ] = None,
    name: Annotated[str | None, submit_option("--name", "A label for the jobs.")] = None,
    idempotency_key: Annotated[
        str | None,
        submit_option("--idempotency-key", "Repeating it gives the first job, not another."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Send jobs to a service, and print their ids."""
    from rectv.cli.documents import read_paths
    from rectv.client.patterns import expand, is_pattern

    asked = [*(scans or ()), *(read_paths(listed) if listed else ())]
    if not asked:
        raise RectvError("There is nothing to submit. Name a scan, or list some with --list.")
    several = len(asked) > 1 or listed is not None or is_pattern(asked[0])
    if output:
        require_writable(output, several)
        protect_scans(Path(asked[0]), output)
    client, job_ids = connect(), list[str]()
    found = expand(client, asked, local_only=upload)
    if len(found) > 1 and server_output:
        server_output = f"{server_output.rstrip('/')}/"  # one file cannot take them all

    given = parameters.model_dump(mode="json", exclude_unset=True)
    if upload and parameters.reference and Path(parameters.reference).exists():
        with remote.transfer_bar("uploading the reference") as report:
            given["reference"] = client.upload(parameters.reference, report=report)

    def send(scan: str) -> None:
        key = f"{idempotency_key} {scan}" if idempotency_key and several else idempotency_key
        if upload:
            with remote.transfer_bar("uploading") as report:
                scan = client.upload(scan, report=report)
        named = fields | {"name": name} | ({"output": server_output} if server_output else {})
        job = client.submit(scan, given, idempotency_key=key, **named)
        job_ids.append(job["id"])
        remote.show_job(job, as_json)

    def collect(job_id: str) -> None:
        job = remote.wait_for(client, job_id)
        if words := remote.fit_in_words(job):
            print(remote.escape_controls(words), file=sys.stderr)
        if output:
            remote.save_result(client, job, output)

    refused = None
    try:
        remote.for_each(found, send)
    except RectvError as error:
        refused = error
    remote.for_each(job_ids if wait or output else (), collect)
    if refused:
        raise refused
