"""What measurements and exports take from a result file: all of it, or a box."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.common.errors import RectvError
from rectv_core.common.provenance import Provenance
from rectv_core.parameters.sweep import Sweep
from rectv_core.results.boxes import Box, Spans
from rectv_core.results.file import FORMAT
from rectv_core.results.fit import Fit, read_fit
from rectv_core.results.provenance import read_provenance

VOLUME = "entry/data/volume"


@dataclass(frozen=True)
class StoredResult:
    """A result file's metadata, with coordinates, logs and a sweep's values cropped to `box`."""

    path: Path
    box: Box
    half_turn: Floats
    row: Floats
    y: Floats
    x: Floats
    display_range: tuple[float, float]
    version: str
    parameters: dict[str, Any]
    warnings: list[str]
    origin: Provenance
    sweep: Sweep | None
    time: Floats | None = None  # in seconds
    fit: Fit | None = None  # of the whole result, whatever the box

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.box.shape

    @property
    def pixel_um(self) -> float | None:
        """The width of an unbinned detector pixel."""
        return self.parameters.get("pixel_size_um")

    @property
    def voxel(self) -> float:
        """The side of a voxel: in µm if the pixel's is known, else in unbinned pixels."""
        return self.parameters["binning"] * (self.pixel_um or 1.0)

    @property
    def half_turn_seconds(self) -> float | None:
        return self.parameters.get("half_turn_seconds")

    @property
    def seconds(self) -> list[float] | None:
        return self.times.tolist() if self.half_turn_seconds else None

    @property
    def times(self) -> Floats:
        """The frames' times: in seconds if those are known, else in half-turns."""
        return self.half_turn if self.time is None else self.time

    @property
    def provenance(self) -> dict[str, Any]:
        return {
            "rectv_format": FORMAT,
            "version": self.version,
            "values": "attenuation per unbinned detector pixel",
            "box": {name: [span.start, span.stop] for name, span in self.box._asdict().items()},
            "half_turn": self.half_turn.tolist(),
            "seconds": self.seconds,
            "row": self.row.tolist(),
            "voxel_size_um": self.voxel if self.pixel_um else None,
            "parameters": self.parameters,
            "warnings": self.warnings,
            "fit": self.fit and self.fit.model_dump(mode="json"),
            "sweep": self.sweep and self.sweep.model_dump(mode="json"),
        } | self.origin.model_dump(exclude={"frame_seconds"})

    def slices(self, every: int = 1) -> Iterator[Floats]:
        """Each slice of each frame in turn, or only one in `every`."""
        frames, rows, *_ = self.box
        with open_result(self.path) as file:
            volume, inside = file[VOLUME], self.box.slices[2:]
            scale, offset = (volume.attrs.get(name) for name in ("scale_factor", "add_offset"))
            for number in range(0, len(frames) * len(rows), every):
                image = volume[frames[number // len(rows)], rows[number % len(rows)], *inside]
                # An export in 16 or 8 bits can be exported again.
                yield image if scale is None else (offset + scale * image).astype(np.float32)


def open_result(path: Path) -> h5py.File:
    # A result never changes once it has its name, and shared file systems may refuse locks.
    return h5py.File(path, "r", locking=False)


def read_result(path: Path, spans: Spans | None = None) -> StoredResult:
    if not path.is_file():
        raise RectvError(f"{path} is missing, or is not a file. Give a result of rectv.")
    try:
        with open_result(path) as file:
            if file.attrs["rectv_format"] > FORMAT:
                raise RectvError(f"{path.name} was written by a later rectv. Upgrade this one.")
            data, process, volume = file["entry/data"], file["entry/process"], file[VOLUME]
            low, high = volume.attrs["display_range"]
            whole = StoredResult(
                path=path,
                box=Spans().within(volume.shape),
                **{axis: data[axis][()].astype(float) for axis in ("half_turn", "row", "y", "x")},
                time=data["time"][()] if "time" in data else None,
                display_range=(float(low), float(high)),
                version=process["version"].asstr()[()],
                parameters=json.loads(process["parameters"][()]),
                warnings=list(process["warnings"].asstr()[()]),
                origin=read_provenance(file["entry"]),
                fit=read_fit(file),
                sweep=Sweep.model_validate_json(process["sweep"][()])
                if "sweep" in process
                else None,
            )
    except (OSError, KeyError) as error:
        raise RectvError(
            f"{path.name} is not a result, or not a whole one. Give a file that "
            "`rectv reconstruct` or a job wrote."
        ) from error
    return _cropped(whole, spans.within(whole.shape)) if spans else whole


def spacing(coordinates: Floats) -> float:
    """The step between evenly spaced coordinates, or 1 if there is only one."""
    return float(np.ptp(coordinates)) / max(1, len(coordinates) - 1) or 1.0


def _cropped(whole: StoredResult, box: Box) -> StoredResult:
    frames, z, y, x = box.slices
    logs = {
        name: log.model_copy(update={"values": log.values[frames]})
        for name, log in whole.origin.logs.items()
    }
    return replace(
        whole,
        box=box,
        half_turn=whole.half_turn[frames],
        time=None if whole.time is None else whole.time[frames],
        row=whole.row[z],
        y=whole.y[y],
        x=whole.x[x],
        origin=whole.origin.model_copy(update={"logs": logs}),
        sweep=whole.sweep and whole.sweep.model_copy(update={"values": whole.sweep.values[z]}),
    )
