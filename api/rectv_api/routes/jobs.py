"""Submitting, listing and ending jobs."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from rectv_api.access.users import User
from rectv_api.context import Context
from rectv_api.dependencies import Api, Caller, IdempotencyKey, OwnJob
from rectv_api.http.responses import TAGGED, Documented, IfNoneMatch, tagged
from rectv_jobs.callbacks.hosts import check_callback_url
from rectv_jobs.job import Job, JobPage, Status
from rectv_jobs.submission import Submission

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

_LOCATED: Documented = {201: {"headers": {"Location": {"schema": {"type": "string"}}}}}


@router.post("", status_code=201, responses=_LOCATED)
async def submit_job(
    submission: Submission,
    api: Api,
    user: Caller,
    response: Response,
    idempotency_key: IdempotencyKey = None,
) -> Job:
    """Queue a reconstruction. A repeated `Idempotency-Key` returns the job that it first made."""
    job = await api.submitting.run(_submit, api, user, submission, idempotency_key)
    response.headers["Location"] = f"{api.settings.path_prefix}{router.prefix}/{job.id}"
    return job


@router.get("", response_model=JobPage, responses=TAGGED)
def list_jobs(
    api: Api,
    user: Caller,
    status: Annotated[list[Status], Query(default_factory=list, description="Repeat for several.")],
    q: Annotated[
        str | None, Query(max_length=1000, description="Text in the name, the scan or the id.")
    ] = None,
    limit: Annotated[int, Query(ge=1, le=1000, description="Jobs on a page.")] = 50,
    cursor: Annotated[
        str | None, Query(pattern=r"^[0-9]{1,18}$", description="The last page's `next_cursor`.")
    ] = None,
    if_none_match: IfNoneMatch = None,
) -> Response:
    """Your jobs, newest first. The operator sees everyone's."""
    owner = None if user.is_operator else user.name
    return tagged(api.service.page(owner, status, q or None, limit, cursor), if_none_match)


@router.get("/{job_id}", response_model=Job, responses=TAGGED)
async def get_job(job: OwnJob, if_none_match: IfNoneMatch = None) -> Response:
    """The job's status and progress."""
    return tagged(job, if_none_match)


@router.post("/{job_id}/cancel")
def cancel_job(job: OwnJob, api: Api) -> Job:
    """Stop a job that is waiting or running. Its record stays."""
    return api.service.cancel(job.id)


@router.delete("/{job_id}", status_code=204, response_class=Response)
def delete_job(job: OwnJob, api: Api) -> None:
    """Stop the job if need be, and remove it and its files. The scan is left alone."""
    api.service.delete(job.id)


def _submit(api: Context, user: User, submission: Submission, key: str | None) -> Job:
    # A repeat gets its first answer even if the scan has since been moved.
    if key and (job := api.service.recall(submission, user.name, key)):
        return job
    if submission.callback:
        check_callback_url(submission.callback.url, api.settings.callback_hosts)
    source = api.sources.find(submission.scan, user, awaited=bool(submission.wait_for_scan))
    source.require_inside(submission.parameters)
    most_bytes = api.quotas.admit_job(user)
    return api.service.submit(
        submission,
        owner=user.name,
        scan=source.path,
        roots=source.roots,
        idempotency_key=key,
        most_queued=api.quotas.limits(user).queued_jobs,
        most_bytes=most_bytes,
    )
