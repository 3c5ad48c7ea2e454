"""Submitting, listing and ending jobs."""

from datetime import UTC, datetime
from typing import Annotated

from fastapi import APIRouter, BackgroundTasks, Query, Response

from rectv_api import admission
from rectv_api.context import Context
from rectv_api.dependencies import Api, Caller, IdempotencyKey, OwnJob
from rectv_api.http.responses import TAGGED, Documented, IfNoneMatch, tagged
from rectv_api.scans.estimates import estimate_queued
from rectv_jobs.job import Job, JobPage, Status
from rectv_jobs.store.selection import Selection
from rectv_jobs.submission import Submission

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

_LOCATED: Documented = {201: {"headers": {"Location": {"schema": {"type": "string"}}}}}


@router.post("", status_code=201, responses=_LOCATED)
async def submit_job(
    submission: Submission,
    api: Api,
    user: Caller,
    response: Response,
    later: BackgroundTasks,
    idempotency_key: IdempotencyKey = None,
) -> Job:
    """Queue a reconstruction. A repeated `Idempotency-Key` returns the job that it first made."""
    job = await api.submitting.run(admission.submit, api, user, submission, idempotency_key)
    later.add_task(estimate_queued, api, job, user)
    return _located(job, api, response)


@router.get("", response_model=JobPage, responses=TAGGED)
def list_jobs(
    api: Api,
    user: Caller,
    status: Annotated[list[Status], Query(default_factory=list, description="Repeat for several.")],
    q: Annotated[
        str | None, Query(max_length=1000, description="Text in the name, the scan or the id.")
    ] = None,
    owner: Annotated[
        str | None, Query(max_length=64, pattern=r"^[\w.+@-]*$", description="Whose jobs.")
    ] = None,
    since: Annotated[datetime | None, Query(description="Submitted at or after this time.")] = None,
    until: Annotated[datetime | None, Query(description="Submitted before this time.")] = None,
    warnings: Annotated[bool | None, Query(description="With warnings, or without.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000, description="Jobs on a page.")] = 50,
    cursor: Annotated[
        str | None, Query(pattern=r"^[0-9]{1,18}$", description="The last page's `next_cursor`.")
    ] = None,
    if_none_match: IfNoneMatch = None,
) -> Response:
    """The jobs that you may see, newest first. A time without a zone is in UTC."""
    selection = Selection(user.scope, owner, status, q, _zoned(since), _zoned(until), warnings)
    return tagged(api.service.page(selection, limit, cursor), if_none_match)


@router.get("/{job_id}", response_model=Job, responses=TAGGED)
async def get_job(job: OwnJob, if_none_match: IfNoneMatch = None) -> Response:
    """The job's status and progress."""
    return tagged(job, if_none_match)


@router.post("/{job_id}/cancel")
def cancel_job(job: OwnJob, api: Api) -> Job:
    """Stop a job that is waiting or running. Its record stays."""
    return api.service.cancel(job.id)


@router.post("/{job_id}/retry", status_code=201, responses=_LOCATED)
async def retry_job(
    job: OwnJob, api: Api, user: Caller, response: Response, idempotency_key: IdempotencyKey = None
) -> Job:
    """Submit a failed or cancelled job again, as a new job of the same owner."""
    again = await api.submitting.run(admission.retry, api, user, job, idempotency_key)
    return _located(again, api, response)


@router.delete("/{job_id}", status_code=204, response_class=Response)
def delete_job(job: OwnJob, api: Api) -> None:
    """Stop the job if need be, and remove it and its files. The scan is left alone."""
    api.service.delete(job.id)


def _located(job: Job, api: Context, response: Response) -> Job:
    response.headers["Location"] = f"{api.settings.path_prefix}{router.prefix}/{job.id}"
    return job


def _zoned(moment: datetime | None) -> datetime | None:
    return moment and moment.replace(tzinfo=moment.tzinfo or UTC)
