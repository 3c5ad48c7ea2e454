"""What the commands that talk to a service have in common."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rectv.cli.options import HomeFolder, option, with_options_of
from rectv_core.common.errors import RectvError
from rectv_core.common.signals import Stopped

if TYPE_CHECKING:
    from rectv.client.client import Client, Job

# These read RECTV_SUBMIT_*, since a name such as RECTV_NAME or RECTV_WAIT would say too little.
submit_option = partial(option, prefix="RECTV_SUBMIT")

AsJson = Annotated[bool, option("--json", "Print JSON, as the API gives it.")]


def _client(
    context: typer.Context,
    url: Annotated[
        str | None, option("--url", "The service; http://127.0.0.1:8000 by default.")
    ] = None,
    api_key: Annotated[
        str | None, option("--api-key", "Your token. Prefer the variable, which others cannot see.")
    ] = None,
    home: HomeFolder = None,
    patience: Annotated[
        float,
        submit_option("--patience", "Seconds to retry a service that does not answer.", min=0),
    ] = 20,
) -> Callable[[], "Client"]:
    """Return a function that connects, so that a command can first check its own arguments."""

    def connect() -> "Client":
        from rectv.client.client import Client
        from rectv.client.connection import service_url, stored_key

        key = api_key or stored_key(service_url(url), home)
        return context.with_resource(Client(url, key, patience=patience))

    return connect


def _job_fields(
    preset: Annotated[
        str | None, submit_option("--preset", "Saved parameters; flags override them.")
    ] = None,
    center_from: Annotated[
        str | None, submit_option("--center-from", "Use this job's rotation axis.", metavar="ID")
    ] = None,
    owner: Annotated[
        str | None,
        submit_option("--owner", "Whose job it is to be; for a beamline token.", metavar="NAME"),
    ] = None,
    metadata: Annotated[
        str | None,
        submit_option("--metadata", "Your own notes, for the result.", metavar="JSON_OR_FILE"),
    ] = None,
    priority: Annotated[str | None, submit_option("--priority", "high, normal or low.")] = None,
    wait_for_scan: Annotated[
        float | None,
        submit_option("--wait-for-scan", "Seconds to wait for a scan still being written."),
    ] = None,
) -> dict[str, Any]:
    """Return the fields of a submission that these options give."""
    from rectv.cli.documents import read_object

    fields = {
        "preset": preset,
        "center_from": center_from,
        "owner": owner,
        "metadata": metadata and read_object(metadata, "--metadata", '{"sample": "foam"}'),
        "priority": priority and priority.lower(),
        "wait_for_scan": wait_for_scan,
    }
    return {name: value for name, value in fields.items() if value not in (None, "")}


Connect = Callable[[], "Client"]
with_service = with_options_of("connect", _client)
with_job_fields = with_options_of("fields", _job_fields)


def for_each(items: Iterable[str], act: Callable[[str], object]) -> None:
    """Call `act` on every item, and raise at the end if any was refused.

    A wrong key or an unreachable service raises at once, since every item would fail alike.
    """
    from rectv.client.connection import ServiceError

    items, failures = list(items), 0
    for item in items:
        try:
            act(item)
        except RectvError as error:
            if len(items) == 1 or (isinstance(error, ServiceError) and error.status in (None, 401)):
                raise
            print(escape_controls(f"{item}: {error}"), file=sys.stderr)
            failures += 1
    if failures:
        raise RectvError(f"{failures} of {len(items)} did not succeed. Their causes are above.")


def show_job(job: "Job", as_json: bool) -> None:
    print(json.dumps(job) if as_json else job["id"], flush=True)


def escape_controls(text: str) -> str:
    """Escape unprintable characters, so that others' text cannot forge terminal output."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def fit_in_words(job: "Job") -> str | None:
    """Return how well a job's result fits its scan, if it has one and its service says."""
    return ((job["result"] or {}).get("fit") or {}).get("summary")


def wait_for(client: "Client", job_id: str) -> "Job":
    """Show a job's progress until it succeeds, print its warnings, and return it."""
    from rectv.cli.progress import bar, describe

    def words(job: "Job") -> str:
        if job.get("compiling"):  # which an earlier service does not say
            return job["message"]
        return describe(job["stage"] or job["message"], job["iteration"], job["seconds_left"])

    try:
        with bar() as show:
            job = client.wait(job_id, report=lambda job: show(job["progress"], words(job)))
    except Stopped:
        print(f"Stopped waiting. Job {job_id} goes on.", file=sys.stderr)
        raise
    for warning in job["warnings"]:
        print(f"Warning: {warning}", file=sys.stderr)
    return job


def save_result(client: "Client", job: "Job", output: Path) -> Path:
    """Download a result in the format that `output` implies, or into that folder."""
    from rectv_core.results.exports.formats import result_named
    from rectv_jobs.file_names import download_stem

    if output.is_dir():
        output /= f"{download_stem(job['scan'], job['name'], job['id'])}.h5"
    with result_named(output) as file, transfer_bar("downloading") as report:
        client.download(job["id"], file, overwrite=True, report=report)
    print(f"Wrote {typer.format_filename(output)}.", file=sys.stderr)
    return output


@contextmanager
def transfer_bar(words: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that shows the bytes done, and in all, as a bar."""
    from rectv.cli.progress import bar

    with bar() as show:
        yield lambda done, size: show(100 * done / size, words)
