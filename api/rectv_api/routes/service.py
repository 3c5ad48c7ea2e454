"""The state of the service as a whole."""

from typing import Literal

from fastapi import APIRouter, Response

from rectv_api.dependencies import Api
from rectv_api.http.responses import content
from rectv_api.metrics import MEDIA_TYPE, exposition
from rectv_jobs.errors import BrokerError
from rectv_jobs.fleet import Fleet
from rectv_jobs.job import Described

router = APIRouter(tags=["service"])
open_router = APIRouter(tags=["service"])


class Health(Described):
    """The API and its broker both answer."""

    status: Literal["ok"]


@open_router.head("/healthz", include_in_schema=False)
@open_router.get("/healthz")
def check_health(api: Api) -> Health:
    """200 when the API and its broker both answer. Needs no key."""
    if not api.service.healthy():  # the cause would give a stranger the broker's address
        raise BrokerError("see the server's log")
    return Health(status="ok")


@router.get("/v1/workers")
def list_workers(api: Api) -> Fleet:
    """The living workers, and how much work waits for them."""
    return api.service.workers()


@router.get("/metrics", response_class=Response, responses=content("text/plain"))
def get_metrics(api: Api) -> Response:
    """Counts for Prometheus. They name no user and no job."""
    return Response(exposition(api.service.statistics()), media_type=MEDIA_TYPE)
