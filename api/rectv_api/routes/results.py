"""The result of a job: whole, cropped, a plane at a time, or as an animation; and its residual."""

import hashlib
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse

from rectv_api.dependencies import Api, VisibleJob
from rectv_api.http.responses import (
    ETAG_RESPONSES,
    PLANE_TYPES,
    FileDownload,
    IfNoneMatch,
    media_responses,
    not_modified,
)
from rectv_api.routes.result_query import (
    CACHE_HEADERS,
    Crop,
    Frame,
    PlaneAxis,
    PlaneIndex,
    ResultFile,
    attachment,
    name_suffix,
    result_file,
)
from rectv_core.results.draft import Draft
from rectv_core.results.exports.formats import (
    WHOLE,
    Excerpt,
    ExportFormat,
    VelocityFormat,
    streamed,
    streamed_velocity,
)
from rectv_core.results.planes import Axis, Plane, PlaneFormat, animation, read_plane, read_residual
from rectv_jobs.job import Job

router = APIRouter(prefix="/v1/jobs/{job_id}", tags=["results"])

_HDF5, _ZIP, _GIF = "application/x-hdf5", "application/zip", "image/gif"
_ENDINGS = {"hdf5": ".h5", "tiff": ".tiff.zip", "ome-zarr": ".ome.zarr.zip"}
_VELOCITY_FILES = {
    "hdf5": (".h5", _HDF5),
    "tiff": (".tif", PLANE_TYPES["tiff"]),
    "csv": (".csv", "text/csv"),
}

DisplayLimit = Annotated[
    float | None,
    Query(
        ge=-1e30,
        le=1e30,
        description="`low` is black and `high` is white. The result's `display_range` when absent.",
    ),
]
ScaleLimit = Annotated[
    float | None,
    Query(description="What 16 or 8 `bits` span. The least and the greatest value when absent."),
]


@router.head("/result", include_in_schema=False)
@router.get(
    "/result",
    response_class=Response,
    responses={
        **ETAG_RESPONSES,
        **media_responses(_HDF5, _ZIP),
        206: {"description": "The bytes that `Range` names"},
    },
)
async def get_result(
    job: VisibleJob,
    result: ResultFile,
    api: Api,
    request: Request,
    spans: Crop,
    format: Annotated[ExportFormat, Query(description="The last two come as a zip.")] = "hdf5",
    bits: Annotated[int, Query(description="32 keeps the floats. 16 and 8 are scaled.")] = 32,
    low: ScaleLimit = None,
    high: ScaleLimit = None,
    if_none_match: IfNoneMatch = None,
) -> Response:
    """The result, or a crop of it. `Range` resumes a download of the whole HDF5 file."""
    excerpt = Excerpt(spans, bits, low, high)
    crop = name_suffix("crop", spans._asdict() | {"bits": None if bits == 32 else bits})
    headers = attachment(job, ("" if excerpt == WHOLE else crop) + _ENDINGS[format])
    if format == "hdf5" and excerpt == WHOLE:
        file = FileDownload(
            result,
            headers=headers,
            media_type=_HDF5,
            stat_result=await api.file_pool.run(result.stat),
        )
        return not_modified(file.headers["etag"], if_none_match) or file
    digest = hashlib.blake2b(ascii((format, excerpt)).encode(), digest_size=8).hexdigest()
    headers["ETag"] = f'W/"{job.id}-{digest}"'  # weak, as a zip holds the time that it was made
    if cached := not_modified(headers["ETag"], if_none_match):
        return cached
    blocks = await api.export_pool.run(streamed, result, format, excerpt)
    body = api.export_pool.stream(iter(()) if request.method == "HEAD" else blocks)
    return StreamingResponse(body, headers=headers, media_type=_HDF5 if format == "hdf5" else _ZIP)


@router.get(
    "/velocity",
    response_class=Response,
    responses=media_responses(*(kind for _, kind in _VELOCITY_FILES.values())),
)
async def get_velocity(
    job: VisibleJob, result: ResultFile, api: Api, spans: Crop, format: VelocityFormat = "hdf5"
) -> Response:
    """The velocity field and its trust: all of it, or the nodes around a crop."""
    ending, kind = _VELOCITY_FILES[format]
    blocks = await api.export_pool.run(streamed_velocity, result, format, spans)
    headers = attachment(job, f"-velocity{ending}")
    return StreamingResponse(api.export_pool.stream(blocks), headers=headers, media_type=kind)


@router.get("/slice", response_class=Response, responses=media_responses(*PLANE_TYPES.values()))
async def get_slice(
    job: VisibleJob,
    api: Api,
    frame: Frame = 0,
    axis: PlaneAxis = "z",
    index: PlaneIndex = None,
    format: Annotated[PlaneFormat, Query(description="`npy` and `tiff` keep the values.")] = "png",
    low: DisplayLimit = None,
    high: DisplayLimit = None,
) -> Response:
    """One plane. Every `png` of a result has the same contrast.

    While the job runs, this gives the rows that are finished; the others are NaN, or black.
    """
    place = f"-frame{frame}-{axis}{'' if index is None else index}"
    headers = attachment(job, f"{place}.tif") if format == "tiff" else {}
    if not job.ended and (
        plane := await api.image_pool.run(_draft_plane, api, job, frame, axis, index)
    ):
        image = await api.image_pool.run(plane.between(low, high).encode, format)
        return Response(
            image, headers=headers | {"Cache-Control": "no-store"}, media_type=PLANE_TYPES[format]
        )
    result = await api.file_pool.run(result_file, job, api)
    image = await api.image_pool.run(
        lambda: read_plane(result, frame, axis, index).between(low, high).encode(format)
    )
    return Response(image, headers=headers | CACHE_HEADERS, media_type=PLANE_TYPES[format])


@router.get("/animation", response_class=Response, responses=media_responses(_GIF))
async def get_animation(
    job: VisibleJob,
    result: ResultFile,
    api: Api,
    axis: PlaneAxis = "z",
    index: PlaneIndex = None,
    low: DisplayLimit = None,
    high: DisplayLimit = None,
) -> Response:
    """One plane through all the frames, as a GIF that loops."""
    blocks = await api.export_pool.run(animation, result, axis, index, low, high)
    headers = attachment(job, ".gif")
    return StreamingResponse(api.export_pool.stream(blocks), headers=headers, media_type=_GIF)


@router.get("/residual", response_class=Response, responses=media_responses(*PLANE_TYPES.values()))
async def get_residual(
    job: VisibleJob,
    result: ResultFile,
    api: Api,
    format: Annotated[PlaneFormat, Query(description="`npy` and `tiff` keep the values.")] = "png",
) -> Response:
    """A sinogram (projection, column) of the middle row: the result projected again, less the scan.

    It is in units of the noise, and a `png` runs from black at -4 to white at 4.
    """
    if (plane := await api.image_pool.run(read_residual, result)) is None:
        raise HTTPException(
            404, "This result has no residual: it is a sweep, or an earlier rectv made it."
        )
    image = await api.image_pool.run(plane.encode, format)
    headers = attachment(job, "-residual.tif") if format == "tiff" else {}
    return Response(image, headers=headers | CACHE_HEADERS, media_type=PLANE_TYPES[format])


def _draft_plane(api: Api, job: Job, frame: int, axis: Axis, index: int | None) -> Plane | None:
    """Return a plane of a running job's draft, or None if none of it is written yet."""
    with suppress(FileNotFoundError):  # the job has just ended
        if folder := api.service.home.job(job.id).draft():
            return Draft(folder).read_plane(frame, axis, index)
    return None
