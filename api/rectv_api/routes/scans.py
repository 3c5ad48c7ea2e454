"""Finding a scan, and looking at it before a job is spent on it."""

from collections.abc import Callable
from functools import partial
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response
from pydantic import Field

from rectv_api.context import Context
from rectv_api.dependencies import Api, Caller
from rectv_api.http.responses import PLANE_TYPES, media_responses
from rectv_api.scans.browsing import Listing, list_folder, list_roots
from rectv_api.scans.demo import DEMO, demo_file
from rectv_api.scans.estimates import budgets_for
from rectv_api.scans.readers import T, png_of
from rectv_core.parameters import Parameters
from rectv_core.parameters.base import Index, StrictModel
from rectv_core.parameters.source import Name
from rectv_core.pipeline.inspection import ImageKind, Inspection, inspect_scan
from rectv_core.planning.duration import Throughput
from rectv_core.scans.scan import Scan

router = APIRouter(prefix="/v1", tags=["scans"])


class ScanName(StrictModel):
    """A scan, named as a job would name it."""

    scan: Annotated[Name, Field(examples=[DEMO])]


class ScanRequest(ScanName):
    """A scan and how to read it."""

    parameters: Parameters = Parameters()


class ImageRequest(ScanRequest):
    """Which picture of a scan to make."""

    kind: ImageKind = "projection"

    index: Index | None = None
    """The projection, by default the first selected; or the sinogram's row, the middle one."""


@router.get("/files")
async def list_files(
    api: Api,
    user: Caller,
    path: Annotated[
        str, Query(max_length=4096, description="A folder. The data roots when absent.")
    ] = "",
) -> Listing:
    """What a folder inside your data roots holds."""
    if not path:
        return await api.file_pool.run(list_roots, user.roots)
    return await api.file_pool.run(list_folder, path, user.roots)


@router.post("/scans/inspect")
async def inspect(body: ScanRequest, api: Api, request: Request) -> Inspection:
    """What a scan holds, which half-turns move, and what a job on it would take."""
    budgets = await api.file_pool.run(budgets_for, api, body.parameters)
    work = partial(
        inspect_scan, budgets=budgets, throughput=Throughput(api.service.home.throughput)
    )
    return await _read_scan(work, body, api, request)


@router.post("/scans/image", response_class=Response, responses=media_responses(PLANE_TYPES["png"]))
async def draw_scan(body: ImageRequest, api: Api, request: Request) -> Response:
    """A projection or a sinogram, as line integrals."""
    # The picture is of the scan alone, so it is shown even if the reference is wrong.
    alone = body.model_copy(update={"parameters": body.parameters.without_reference()})
    image = await _read_scan(partial(png_of, kind=body.kind, index=body.index), alone, api, request)
    return Response(image, media_type=PLANE_TYPES["png"])


@router.post("/scans/demo")
async def make_demo(api: Api) -> ScanName:
    """A simulated scan of moving bubbles, which every user may read."""
    await api.file_pool.run(demo_file, api.service.home)
    return ScanName(scan=DEMO)


async def _read_scan(
    work: Callable[[Scan, Parameters], T], body: ScanRequest, api: Context, request: Request
) -> T:
    """Return what `work` makes of the requested scan, in one of the readers' processes."""
    user = request.state.user
    source = await api.file_pool.run(api.find_source, body.scan, body.parameters, user)
    async with api.readers.reserved():
        if await request.is_disconnected():  # the page drops a request when a field is edited
            raise HTTPException(400, "The request was abandoned.")
        return await api.readers.read(work, source, body.parameters)
