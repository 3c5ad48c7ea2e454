"""Admission: turning a request into a job, with its owner, its paths and its parameters checked.

The *submitter* (`user`) sends the request. The *owner* gets the job, and is somebody else when a
beamline token or the operator submits for a user. The job may reach only what both of them may.
"""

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
from rectv_jobs.submission import HOME_SCAN_PREFIXES, Submission
from rectv_jobs.validation import Fault, describe


def submit(api: Context, user: User, submission: Submission, key: str | None) -> Job:
    """Queue the job, or return the one that the idempotency `key` has already made."""
    # A repeat gets its first answer even if the scan or the preset has since been moved.
    if key and (job := api.service.find_repeat(submission, user.name, key)):
        return job
    owner = _owner(api, user, submission.owner)
    preset = _preset_parameters(api, submission, user, owner)
    axis = _inherited_axis(api, submission, user, owner)
    try:
        given = submission.parameters.model_dump(exclude_unset=True)
        parameters = Parameters.model_validate(preset | axis | given)
    except ValidationError as invalid:
        faults = describe(map(Fault.from_error, invalid.errors()))
        raise ParameterError("preset", f"it does not suit this job: {faults}") from None
    return _admit(api, user, owner, submission, parameters, key)


def retry(api: Context, user: User, earlier: Job, key: str | None) -> Job:
    """Queue a copy of a failed or cancelled job, checked against the rights that hold now."""
    if earlier.status not in ("failed", "dismissed"):
        raise ConflictError(
            f"Job {earlier.id} is {earlier.status}. Only a failed or cancelled job can be retried."
        )
    record = api.service.record(earlier.id)
    submission = record.submission()
    if user.name != (earlier.submitter or earlier.owner):
        submission = submission.model_copy(update=_changes_for_other_submitter(record))
    if key and (job := api.service.find_repeat(submission, user.name, key)):
        return job
    owner = _owner(api, user, earlier.owner)
    return _admit(api, user, owner, submission, submission.parameters, key)


def _changes_for_other_submitter(record: Record) -> dict[str, Any]:
    """Return what must change in a submission when somebody other than its submitter retries it.

    The callback was the first submitter's, and relative paths started from that one's roots.
    """
    changes: dict[str, Any] = {"callback": None}
    if record.scan.is_absolute() and not record.job.scan.startswith(("/", *HOME_SCAN_PREFIXES)):
        changes["scan"] = printable(str(record.scan))
    given = record.submission().parameters
    if given.reference and not given.reference.startswith(("/", *HOME_SCAN_PREFIXES)):
        absolute = {"reference": printable(str(record.reference))}
        changes["parameters"] = given.model_copy(update=absolute)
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
    """Check the callback, the scans, the output and the quotas, and then queue the job."""
    if submission.callback:
        check_callback_url(submission.callback.url, api.settings.callback_hosts)
    restricted = owner.restricted_to(user)
    scan = _anchored(submission.scan, user.roots, restricted.roots)
    source = api.find_scan(scan, restricted, awaited=bool(submission.wait_for_scan))
    source.require_inside(parameters)
    named = parameters.reference and _anchored(parameters.reference, user.roots, restricted.roots)
    reference = api.find_reference(named, restricted)
    output: Path | None = None
    if submission.output:
        if not user.may_write:
            raise HTTPException(
                403, "This token is too old to name an `output`. Ask the operator for a new one."
            )
        path = _anchored(submission.output, user.output_roots, restricted.output_roots)
        output = destination(path, restricted.output_roots, api.settings.home)
    return api.service.submit(
        submission,
        owner=owner.name,
        submitter=user.name,
        parameters=parameters,
        scan=source.path,
        roots=source.roots,
        reference=reference,
        output=output,
        idempotency_key=key,
        max_queued=api.quotas.limits(user).queued_jobs,
        most_bytes=api.quotas.admit_job(user),
    )


def _anchored(path: str, submitter_roots: Sequence[Path], allowed: Sequence[Path]) -> str:
    """Return a path made absolute, if it starts at a submitter's root and enters an allowed folder.

    A beamline with the root /data writes `alice/scan.h5`, but Alice's job may read only
    /data/alice, from which that relative path would lead elsewhere. Other paths are unchanged.
    """
    for root in (
        Path(os.path.realpath(each)) for each in submitter_roots if submitter_roots != allowed
    ):
        if root not in allowed and any((root / path).is_relative_to(each) for each in allowed):
            return os.path.join(root, path)  # noqa: PTH118 (which keeps a last slash)
    return path


def _owner(api: Context, user: User, name: str | None) -> User:
    """Return the user whose job it is to be, if the submitter may name them."""
    if name is None or name == user.name:
        return user
    if user.role == "user":
        raise HTTPException(403, "Only a beamline token or the operator can name another `owner`.")
    owner = api.users.by_name(name)
    if owner is None or owner.role != "user":
        raise ParameterError(
            "owner", f"there is no user's token {name!r}. `rectv token create` makes one."
        )
    return owner


def _preset_parameters(
    api: Context, submission: Submission, user: User, owner: User
) -> dict[str, Any]:
    if submission.preset is None:
        return {}
    if preset := api.presets.find(submission.preset, [owner.name, user.name]):
        return preset.parameters
    raise ParameterError(
        "preset", f"there is none named {submission.preset!r}. `rectv presets list` names them."
    )


def _inherited_axis(
    api: Context, submission: Submission, user: User, owner: User
) -> dict[str, float]:
    """Return the centre, and any tilt, that the job named by `center_from` used."""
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
    # A scan that does not show its centre may not show its tilt either. A drift is not passed on,
    # since it differs from scan to scan.
    tilt = {"axis_tilt": used["axis_tilt"]} if used.get("axis_tilt") else {}
    return {"center": used["center"]} | tilt
