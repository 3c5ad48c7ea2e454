"""Submitting, watching and ending jobs."""

from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response

from rectv_api.dependencies import Service
from rectv_core.scans.roots import locate
from rectv_jobs.job import OPERATOR, Job, JobPage, Status
from rectv_jobs.submission import Submission

router = APIRouter(prefix="/jobs", tags=["jobs"])


@router.post("", status_code=201)
def submit_job(
    submission: Submission,
    service: Service,
    request: Request,
    response: Response,
    idempotency_key: Annotated[str | None, Header(min_length=1, max_length=1000)] = None,
) -> Job:
    """Queue a reconstruction. A repeated `Idempotency-Key` returns the job that it first made."""
    # A repeat gets its first answer even if the scan has since been moved.
    job = service.recall(submission, OPERATOR, idempotency_key) if idempotency_key else None
    if job is None:
        roots = list(service.settings.data_root)
        if Path(submission.scan).is_relative_to(service.home.scans):
            roots.append(service.home.scans)
        scan = locate(submission.scan, roots)
        job = service.submit(
            submission, owner=OPERATOR, scan=scan, roots=roots, idempotency_key=idempotency_key
        )
    response.headers["Location"] = request.url_for("get_job", job_id=job.id).path
    return job


@router.get("")
def list_jobs(
    service: Service,
    status: Annotated[list[Status], Query(default_factory=list)],
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    cursor: Annotated[str | None, Query(pattern=r"^[0-9]{1,15}$")] = None,
) -> JobPage:
    """Jobs, newest first. Repeat `status` to admit several."""
    return service.page(None, status, None, limit, cursor)


@router.get("/{job_id}")
def get_job(job_id: str, service: Service) -> Job:
    """The job's status and progress."""
    return service.get(job_id)


@router.post("/{job_id}/cancel")
def cancel_job(job_id: str, service: Service) -> Job:
    """Stop a job that is waiting or running. Its record stays."""
    return service.cancel(job_id)


@router.delete("/{job_id}", status_code=204, response_class=Response)
def delete_job(job_id: str, service: Service) -> None:
    """Stop the job if need be, and remove it and its files. The scan is left alone."""
    service.delete(job_id)
