"""The result of a job: whole, a plane at a time, or as an animation."""

from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse

from rectv_api.dependencies import Api, OwnJob
from rectv_api.http.responses import PLANE_TYPES, TAGGED, Download, IfNoneMatch, content, unmodified
from rectv_core.results.exports.formats import zipped
from rectv_core.results.planes import Axis, PlaneFormat, animation, read_plane
from rectv_jobs.file_names import download_stem
from rectv_jobs.job import Job

router = APIRouter(prefix="/v1/jobs/{job_id}", tags=["results"])

_HDF5, _ZIP, _GIF = "application/x-hdf5", "application/zip", "image/gif"
_ENDINGS = {"hdf5": ".h5", "tiff": ".tiff.zip", "ome-zarr": ".ome.zarr.zip"}
# A result never changes, so a viewer that loops need not ask twice.
_KEEP = {"Cache-Control": "private, max-age=3600", "Vary": "Authorization, Cookie"}


def _result_file(job: OwnJob, api: Api) -> Path:
    if not (result := api.service.result_file(job.id)).is_file():
        raise HTTPException(
            410,
            "The result file is not in the server's home. Either it was removed, "
            "or the API and the worker do not share RECTV_HOME.",
        )
    return result


ResultFile = Annotated[Path, Depends(_result_file)]
Across = Annotated[Axis, Query(description="The axis that the plane cuts.")]
Position = Annotated[int | None, Query(description="Along `axis`. The middle when absent.")]
Level = Annotated[
    float | None,
    Query(
        ge=-1e30,
        le=1e30,
        description="`low` is black and `high` is white. The result's `display_range` when absent.",
    ),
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
    format: Annotated[
        Literal["hdf5", "tiff", "ome-zarr"], Query(description="The last two come as a zip.")
    ] = "hdf5",
    if_none_match: IfNoneMatch = None,
) -> Response:
    """The whole result. `Range` resumes a download of the HDF5 file."""
    name = _attachment(job, _ENDINGS[format])
    if format == "hdf5":
        file = Download(
            result, headers=name, media_type=_HDF5, stat_result=await api.filing.run(result.stat)
        )
        return unmodified(file.headers["etag"], if_none_match) or file
    name["ETag"] = f'W/"{job.id}-{format}"'  # weak, as a zip holds the time that it was made
    if known := unmodified(name["ETag"], if_none_match):
        return known
    blocks = (
        iter(()) if request.method == "HEAD" else await api.exporting.run(zipped, result, format)
    )
    return StreamingResponse(api.exporting.stream(blocks), headers=name, media_type=_ZIP)


@router.get("/slice", response_class=Response, responses=content(*PLANE_TYPES.values()))
async def get_slice(
    result: ResultFile,
    api: Api,
    frame: Annotated[int, Query(description="The time frame, from 0.")] = 0,
    axis: Across = "z",
    index: Position = None,
    format: Annotated[PlaneFormat, Query(description="`npy` and `tiff` keep the values.")] = "png",
    low: Level = None,
    high: Level = None,
) -> Response:
    """One plane. Every `png` of a result has the same contrast."""
    image = await api.imaging.run(
        lambda: read_plane(result, frame, axis, index).between(low, high).encode(format)
    )
    return Response(image, headers=_KEEP, media_type=PLANE_TYPES[format])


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
    name = _attachment(job, ".gif")
    return StreamingResponse(api.exporting.stream(blocks), headers=name, media_type=_GIF)


def _attachment(job: Job, ending: str) -> dict[str, str]:
    stem = download_stem(job.scan, job.name, job.id)
    return {"Content-Disposition": f'attachment; filename="{stem}{ending}"'}
