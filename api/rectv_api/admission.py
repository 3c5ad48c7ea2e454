"""From a request to a job: whose it is, what it may read and write, and with which parameters."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fastapi import HTTPException
from pydantic import ValidationError

from rectv_api.access.users import User
from rectv_api.context import Context
from rectv_core.common.errors import ParameterError
from rectv_core.common.provenance import printable
from rectv_core.parameters import Parameters
from rectv_jobs.callbacks.hosts import check_callback_url
from rectv_jobs.errors import ConflictError, UnknownJobError
from rectv_jobs.job import Job
from rectv_jobs.outputs import destination, names_a_file
from rectv_jobs.store.records import Record
from rectv_jobs.submission import OWN_SCANS, Submission
from rectv_jobs.validation import Fault, describe


def submit(api: Context, user: User, submission: Submission, key: str | None) -> Job:
    # A repeat gets its first answer even if the scan or the preset has since been moved.
    if key and (job := api.service.recall(submission, user.name, key)):
        return job
    owner = _owner(api, user, submission.owner)
    inherited = _preset(api, submission, user, owner) | _center(api, submission, user, owner)
    try:
        merged = inherited | submission.parameters.model_dump(exclude_unset=True)
        parameters = Parameters.model_validate(merged)
    except ValidationError as invalid:
        clash = describe(map(Fault.from_error, invalid.errors()))
        raise ParameterError("preset", f"it does not suit this job: {clash}") from None
    return _admit(api, user, owner, submission, parameters, key)


def retry(api: Context, user: User, earlier: Job, key: str | None) -> Job:
    """A new job like one that failed or was cancelled, with the rights that hold now."""
    if earlier.status not in ("failed", "dismissed"):
        raise ConflictError(
            f"Job {earlier.id} is {earlier.status}. Only a failed or cancelled job can be retried."
        )
    record = api.service.record(earlier.id)
    submission = record.submission()
    if user.name != (earlier.submitter or earlier.owner):
        submission = submission.model_copy(update=_for_another(record))
    if key and (job := api.service.recall(submission, user.name, key)):
        return job
    owner = _owner(api, user, earlier.owner)
    return _admit(api, user, owner, submission, submission.parameters, key)


def _for_another(record: Record) -> dict[str, Any]:
    """The callback was the first submitter's, and relative paths started from their folders."""
    changes: dict[str, Any] = {"callback": None}
    if record.scan.is_absolute() and not record.job.scan.startswith(("/", *OWN_SCANS)):
        changes["scan"] = printable(str(record.scan))
    if output := record.output:
        changes["output"] = printable(str(output) if names_a_file(output) else f"{output}/")
    return changes


def _admit(
    api: Context,
    user: User,
    owner: User,
    submission: Submission,
    parameters: Parameters,
    key: str | None,
) -> Job:
    if submission.callback:
        check_callback_url(submission.callback.url, api.settings.callback_hosts)
    both = owner.within(user)
    scan = _as_meant(submission.scan, user.roots, both.roots)
    source = api.sources.find(scan, both, awaited=bool(submission.wait_for_scan))
    source.require_inside(parameters)
    output: Path | None = None
    if submission.output:
        if not user.may_write:
            raise HTTPException(
                403, "This token is too old to name an `output`. Ask the operator for a new one."
            )
        place = _as_meant(submission.output, user.output_roots, both.output_roots)
        output = destination(place, both.output_roots, api.settings.home)
    return api.service.submit(
        submission,
        owner=owner.name,
        submitter=user.name,
        parameters=parameters,
        scan=source.path,
        roots=source.roots,
        output=output,
        idempotency_key=key,
        most_queued=api.quotas.limits(user).queued_jobs,
        most_bytes=api.quotas.admit_job(user),
    )


def _as_meant(path: str, own: Sequence[Path], allowed: Sequence[Path]) -> str:
    """A relative path starts from the submitter's folders, if it leads on into a narrower one."""
    for root in (Path(os.path.realpath(each)) for each in own if own != allowed):
        if root not in allowed and any((root / path).is_relative_to(each) for each in allowed):
            return os.path.join(root, path)  # noqa: PTH118 (which keeps a last slash)
    return path


def _owner(api: Context, user: User, name: str | None) -> User:
    if name is None or name == user.name:
        return user
    if user.role == "user":
        raise HTTPException(403, "Only a beamline token or the operator can name another `owner`.")
    owner = api.users.named(name)
    if owner is None or owner.role != "user":
        raise ParameterError(
            "owner", f"there is no user's token {name!r}. `rectv token create` makes one."
        )
    return owner


def _preset(api: Context, submission: Submission, user: User, owner: User) -> dict[str, Any]:
    if submission.preset is None:
        return {}
    if preset := api.presets.find(submission.preset, [owner.name, user.name]):
        return preset.parameters
    raise ParameterError(
        "preset", f"there is none named {submission.preset!r}. `rectv presets list` names them."
    )


def _center(api: Context, submission: Submission, user: User, owner: User) -> dict[str, float]:
    if submission.center_from is None:
        return {}
    if submission.parameters.center is not None:
        raise ParameterError("center_from", "give either this or `center`.")
    try:
        record = api.service.record(submission.center_from)
        if not (user.scope.holds(record) or owner.scope.holds(record)):
            raise UnknownJobError(submission.center_from)
    except UnknownJobError as error:
        raise ParameterError("center_from", str(error)) from None
    earlier = record.job
    if earlier.result is None:
        raise ConflictError(f"Job {earlier.id} has no centre to give: it is {earlier.status}.")
    if earlier.sweep and earlier.sweep.parameter == "center":
        raise ConflictError(f"Job {earlier.id} tried several centres. Give the best as `center`.")
    used = earlier.result.parameters
    # A scan that does not show its centre may not show its tilt either. A drift is its own.
    tilt = {"axis_tilt": used["axis_tilt"]} if used.get("axis_tilt") else {}
    return {"center": used["center"]} | tilt
