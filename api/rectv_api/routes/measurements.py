"""Numbers from a result, without downloading it."""

import io
from collections.abc import Iterator, Mapping
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import FiniteFloat

from rectv_api.context import Context
from rectv_api.dependencies import Api, OwnJob
from rectv_api.http.responses import PLANE_TYPES, content
from rectv_api.routes.result_query import (
    KEEP,
    Across,
    Frame,
    Position,
    ResultFile,
    Span,
    attachment,
)
from rectv_core.common.arrays import Floats
from rectv_core.results.boxes import Spans
from rectv_core.results.measuring.curves import Curve, measure_curve
from rectv_core.results.measuring.cuts import CutTable, measure_cut
from rectv_core.results.measuring.flow import velocity_plane
from rectv_core.results.measuring.outline import Outline, outline_of
from rectv_jobs.file_names import safe_name
from rectv_jobs.job import Job

router = APIRouter(prefix="/v1/jobs/{job_id}", tags=["measurements"])

_JSON, _CSV, _NPY = "application/json", "text/csv", PLANE_TYPES["npy"]

Side = Annotated[
    str | None, Query(description="A voxel's index, or `START:STOP`. The middle when absent.")
]
End = Annotated[
    str | None, Query(description="A voxel, as `Z,Y,X`. When absent, an end of the middle line.")
]


@router.get("/curve", response_model=Curve, responses=content(_CSV))
async def get_curve(
    job: OwnJob,
    result: ResultFile,
    api: Api,
    z: Side = None,
    y: Side = None,
    x: Side = None,
    radius: Annotated[FiniteFloat, Query(ge=0, le=1e6, description="In voxels.")] = 0,
    threshold: Annotated[
        FiniteFloat | None,
        Query(ge=-1e30, le=1e30, description="Also gives the `fraction` above it."),
    ] = None,
    frames: Span = None,
    format: Literal["json", "csv"] = "json",
) -> Response:
    """The voxels within `radius` of one voxel, or of a box, in each frame."""
    spans = Spans(frames, z, y, x)
    curve = await api.measuring.run(measure_curve, result, spans, radius, threshold)
    if format == "csv":
        place = {"z": z, "y": y, "x": x, "r": radius and f"{radius:g}"}
        return _table(curve.csv(), job, "curve", place, api)
    return Response(curve.model_dump_json(), headers=KEEP, media_type=_JSON)


@router.get("/cut", response_model=CutTable, responses=content(_CSV, _NPY))
async def get_cut(
    job: OwnJob,
    result: ResultFile,
    api: Api,
    start: End = None,
    end: End = None,
    frames: Span = None,
    format: Annotated[
        Literal["json", "csv", "npy"], Query(description="`npy` has the `values` alone.")
    ] = "json",
) -> Response:
    """The voxels along a line in each frame. One frame of this space-time cut is a profile."""
    cut = await api.measuring.run(measure_cut, result, start, end, frames)
    if format == "csv":
        return _table(cut.csv(), job, "cut", {"from": start, "to": end}, api)
    if format == "npy":
        return _array(cut.values)
    return StreamingResponse(api.measuring.stream(cut.json()), headers=KEEP, media_type=_JSON)


@router.get("/outline", response_model=Outline)
async def get_outline(result: ResultFile, api: Api) -> Response:
    """The frames' times, how much changes at each, the scan's logs, and the velocity's scale."""
    outline = await api.measuring.run(outline_of, result)
    return Response(outline.model_dump_json(), headers=KEEP, media_type=_JSON)


@router.get("/velocity/slice", response_class=Response, responses=content(_NPY))
async def get_velocity_slice(
    result: ResultFile, api: Api, frame: Frame = 0, axis: Across = "z", index: Position = None
) -> Response:
    """The velocity in a plane as `npy`, at points spread evenly from its first voxel to its last.

    The last axis holds the components along row, y and x in the outline's units, and the trust.
    """
    return _array(await api.imaging.run(velocity_plane, result, frame, axis, index))


def _array(values: Floats) -> Response:
    np.save(buffer := io.BytesIO(), values)
    return Response(buffer.getvalue(), headers=KEEP, media_type=_NPY)


def _table(
    lines: Iterator[bytes], job: Job, what: str, place: Mapping[str, object], api: Context
) -> Response:
    """Named after its place, or the tables of several regions could not be told apart."""
    parts = [what, *(f"{name}{value}" for name, value in place.items() if value)]
    name = attachment(job, f"-{safe_name('-'.join(parts))}.csv")
    return StreamingResponse(api.measuring.stream(lines), headers=name, media_type=_CSV)
