"""What routes ask FastAPI for."""

from typing import Annotated

from fastapi import Depends, Request

from rectv_jobs.service import JobService


async def _service(request: Request) -> JobService:
    return request.state.service


Service = Annotated[JobService, Depends(_service)]
