"""The result of a job, whole or a plane at a time."""

from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Response
from fastapi.responses import FileResponse
from starlette.datastructures import Headers
from starlette.types import Message, Receive, Scope, Send

from rectv_api.dependencies import Service
from rectv_core.planes import Axis, PlaneFormat, read_plane

router = APIRouter(prefix="/jobs/{job_id}", tags=["results"])

_HDF5 = "application/x-hdf5"
_PLANE_TYPES = {"png": "image/png", "npy": "application/octet-stream", "tiff": "image/tiff"}


class Download(FileResponse):
    """A file whose refusal of a `Range` is a problem document like any other."""

    chunk_size = 2**20

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_unless_refused(message: Message) -> None:
            if (status := message.get("status", 200)) >= 400:
                extent = Headers(raw=message["headers"]).get("content-range")
                detail = "Range must name bytes inside the file, as in `bytes=0-1023`."
                raise HTTPException(status, detail, {"Content-Range": extent} if extent else None)
            await send(message)

        await super().__call__(scope, receive, send_unless_refused)


def _binary(*media_types: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {media_type: {} for media_type in media_types}}}


@router.head("/result", include_in_schema=False)
@router.get("/result", response_class=Response, responses=_binary(_HDF5))
def get_result(job_id: str, service: Service) -> Response:
    """The NeXus result file. `Range` resumes a download."""
    return Download(
        _present(service.result_file(job_id)), media_type=_HDF5, filename=f"{job_id}.h5"
    )


@router.get("/slice", response_class=Response, responses=_binary(*_PLANE_TYPES.values()))
def get_slice(
    job_id: str,
    service: Service,
    frame: int = 0,
    axis: Axis = "z",
    index: Annotated[int | None, Query(description="The middle when absent.")] = None,
    format: PlaneFormat = "png",
) -> Response:
    """One plane across `axis`. Every `png` of a result has the same contrast."""
    plane = read_plane(_present(service.result_file(job_id)), frame, axis, index)
    return Response(plane.encode(format), media_type=_PLANE_TYPES[format])


def _present(result: Path) -> Path:
    if not result.is_file():
        raise HTTPException(
            410,
            "The result file is not in the server's home. Either it was removed, "
            "or the API and the worker do not share RECTV_HOME.",
        )
    return result
