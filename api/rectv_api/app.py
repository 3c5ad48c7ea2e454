"""The FastAPI application and its server."""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from importlib.metadata import version
from typing import Any

import uvicorn
from fastapi import Depends, FastAPI
from fastapi.security import HTTPBearer

from rectv_api.access import RequireKey
from rectv_api.problems import MEDIA_TYPE, Problem, answer_errors_with_problems
from rectv_api.routes import jobs, public, results
from rectv_jobs.logs import configure_logging
from rectv_jobs.service import JobService
from rectv_jobs.settings import Settings


class Application(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """FastAPI would describe errors as plain JSON."""
        description = super().openapi()
        for operations in description["paths"].values():
            for operation in operations.values():
                refusal = operation["responses"]["default"]
                refusal["content"] = {MEDIA_TYPE: next(iter(refusal["content"].values()))}
        return description


def create_app(settings: Settings) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, JobService]]:
        with closing(JobService(settings)) as service, service.sweeping():
            yield {"service": service}

    app = Application(
        title="rectv",
        summary="4D tomographic reconstruction of samples that move while they are scanned",
        version=version("rectv"),
        lifespan=lifespan,
        responses={"default": {"model": Problem, "description": "A refusal and its cause"}},
        generate_unique_id_function=lambda route: route.name,
        docs_url=None,  # both viewers load their scripts from other hosts
        redoc_url=None,
    )
    app.add_middleware(RequireKey, key=settings.operator_key())
    answer_errors_with_problems(app)
    app.include_router(public.router)
    describes_the_key = Depends(HTTPBearer(auto_error=False))
    for router in (jobs.router, results.router):
        app.include_router(router, prefix="/v1", dependencies=[describes_the_key])
    return app


def run_api(settings: Settings, listener: socket.socket) -> None:
    """Serve on a listening socket until told to stop."""
    configure_logging()
    config = uvicorn.Config(
        create_app(settings), log_config=None, ws="none", timeout_graceful_shutdown=2
    )
    uvicorn.Server(config).run([listener])
