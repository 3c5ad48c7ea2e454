"""The result of a job: whole, cropped, a plane at a time, or as an animation."""

import hashlib
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse

from rectv_api.dependencies import Api, OwnJob
from rectv_api.http.responses import PLANE_TYPES, TAGGED, Download, IfNoneMatch, content, unmodified
from rectv_api.routes.result_query import (
    KEEP,
    Across,
    Crop,
    Frame,
    Position,
    ResultFile,
    attachment,
    placed,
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
from rectv_core.results.planes import Axis, Plane, PlaneFormat, animation, read_plane
from rectv_jobs.job import Job

router = APIRouter(prefix="/v1/jobs/{job_id}", tags=["results"])

_HDF5, _ZIP, _GIF = "application/x-hdf5", "application/zip", "image/gif"
_ENDINGS = {"hdf5": ".h5", "tiff": ".tiff.zip", "ome-zarr": ".ome.zarr.zip"}
_VELOCITY_FILES = {
    "hdf5": (".h5", _HDF5),
    "tiff": (".tif", PLANE_TYPES["tiff"]),
    "csv": (".csv", "text/csv"),
}

Level = Annotated[
    float | None,
    Query(
        ge=-1e30,
        le=1e30,
        description="`low` is black and `high` is white. The result's `display_range` when absent.",
    ),
]
Extreme = Annotated[
    float | None,
    Query(description="What 16 or 8 `bits` span. The least and the greatest value when absent."),
]


@router.head("/result", include_in_schema=False)
@router.get(
    "/result",
    response_class=Response,
    responses={
        **TAGGED,
        **content(_HDF5, _ZIP),
        206: {"description": "The bytes that `Range` names"},
    },
)
async def get_result(
    job: OwnJob,
    result: ResultFile,
    api: Api,
    request: Request,
    spans: Crop,
    format: Annotated[ExportFormat, Query(description="The last two come as a zip.")] = "hdf5",
    bits: Annotated[int, Query(description="32 keeps the floats. 16 and 8 are scaled.")] = 32,
    low: Extreme = None,
    high: Extreme = None,
    if_none_match: IfNoneMatch = None,
) -> Response:
    """The result, or a crop of it. `Range` resumes a download of the whole HDF5 file."""
    excerpt = Excerpt(spans, bits, low, high)
    crop = placed("crop", spans._asdict() | {"bits": None if bits == 32 else bits})
    name = attachment(job, ("" if excerpt == WHOLE else crop) + _ENDINGS[format])
    if format == "hdf5" and excerpt == WHOLE:
        file = Download(
            result, headers=name, media_type=_HDF5, stat_result=await api.filing.run(result.stat)
        )
        return unmodified(file.headers["etag"], if_none_match) or file
    asked = hashlib.blake2b(ascii((format, excerpt)).encode(), digest_size=8).hexdigest()
    name["ETag"] = f'W/"{job.id}-{asked}"'  # weak, as a zip holds the time that it was made
    if known := unmodified(name["ETag"], if_none_match):
        return known
    blocks = await api.exporting.run(streamed, result, format, excerpt)
    body = api.exporting.stream(iter(()) if request.method == "HEAD" else blocks)
    return StreamingResponse(body, headers=name, media_type=_HDF5 if format == "hdf5" else _ZIP)


@router.get(
    "/velocity",
    response_class=Response,
    responses=content(*(kind for _, kind in _VELOCITY_FILES.values())),
)
async def get_velocity(
    job: OwnJob, result: ResultFile, api: Api, spans: Crop, format: VelocityFormat = "hdf5"
) -> Response:
    """The velocity field and its trust: all of it, or the nodes around a crop."""
    ending, kind = _VELOCITY_FILES[format]
    blocks = await api.exporting.run(streamed_velocity, result, format, spans)
    name = attachment(job, f"-velocity{ending}")
    return StreamingResponse(api.exporting.stream(blocks), headers=name, media_type=kind)


@router.get("/slice", response_class=Response, responses=content(*PLANE_TYPES.values()))
async def get_slice(
    job: OwnJob,
    api: Api,
    frame: Frame = 0,
    axis: Across = "z",
    index: Position = None,
    format: Annotated[PlaneFormat, Query(description="`npy` and `tiff` keep the values.")] = "png",
    low: Level = None,
    high: Level = None,
) -> Response:
    """One plane. Every `png` of a result has the same contrast.

    While the job runs, this gives the rows that are finished; the others are NaN, or black.
    """
    place = f"-frame{frame}-{axis}{'' if index is None else index}"
    name = attachment(job, f"{place}.tif") if format == "tiff" else {}
    if not job.ended and (early := await api.imaging.run(_early, api, job, frame, axis, index)):
        image = await api.imaging.run(early.between(low, high).encode, format)
        return Response(
            image, headers=name | {"Cache-Control": "no-store"}, media_type=PLANE_TYPES[format]
        )
    result = await api.filing.run(result_file, job, api)
    image = await api.imaging.run(
        lambda: read_plane(result, frame, axis, index).between(low, high).encode(format)
    )
    return Response(image, headers=name | KEEP, media_type=PLANE_TYPES[format])


@router.get("/animation", response_class=Response, responses=content(_GIF))
async def get_animation(
    job: OwnJob,
    result: ResultFile,
    api: Api,
    axis: Across = "z",
    index: Position = None,
    low: Level = None,
    high: Level = None,
) -> Response:
    """One plane through all the frames, as a GIF that loops."""
    blocks = await api.exporting.run(animation, result, axis, index, low, high)
    name = attachment(job, ".gif")
    return StreamingResponse(api.exporting.stream(blocks), headers=name, media_type=_GIF)


def _early(api: Api, job: Job, frame: int, axis: Axis, index: int | None) -> Plane | None:
    with suppress(FileNotFoundError):  # the job has just ended
        if folder := api.service.home.job(job.id).draft():
            return Draft(folder).read_plane(frame, axis, index)
    return None
