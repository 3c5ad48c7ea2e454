"""What an export takes from a result file."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.common.errors import RectvError
from rectv_core.common.provenance import Provenance
from rectv_core.parameters.sweep import Sweep
from rectv_core.results.file import FORMAT
from rectv_core.results.provenance import read_provenance


@dataclass(frozen=True)
class Source:
    path: Path
    shape: tuple[int, int, int, int]
    half_turn: Floats
    row: Floats
    display_range: tuple[float, float]
    version: str
    parameters: dict[str, Any]
    warnings: list[str]
    origin: Provenance
    sweep: Sweep | None

    @property
    def pixel_um(self) -> float | None:
        """The width of an unbinned detector pixel."""
        return self.parameters.get("pixel_size_um")

    @property
    def voxel(self) -> float:
        """The side of a voxel: in µm if the pixel's is known, else in unbinned pixels."""
        return self.parameters["binning"] * (self.pixel_um or 1.0)

    @property
    def in_seconds(self) -> bool:
        return bool(self.parameters.get("half_turn_seconds"))

    @property
    def times(self) -> Floats:
        """Of the frames: in seconds if those are known, else in half-turns."""
        return self.half_turn * (self.parameters.get("half_turn_seconds") or 1.0)

    @property
    def interval(self) -> float:
        """From one frame to the next. Frames are evenly spaced."""
        return float(np.ptp(self.times)) / max(1, len(self.times) - 1) or 1.0

    @property
    def provenance(self) -> dict[str, Any]:
        return {
            "rectv_format": FORMAT,
            "version": self.version,
            "values": "attenuation per unbinned detector pixel",
            "half_turn": self.half_turn.tolist(),
            "seconds": self.times.tolist() if self.in_seconds else None,
            "row": self.row.tolist(),
            "voxel_size_um": self.voxel if self.pixel_um else None,
            "parameters": self.parameters,
            "warnings": self.warnings,
            "sweep": self.sweep and self.sweep.model_dump(mode="json"),
        } | self.origin.model_dump()

    def slices(self) -> Iterator[Floats]:
        """Each slice of each frame in turn, as little-endian float32."""
        with h5py.File(self.path, locking=False) as file:
            volume = file["entry/data/volume"]
            for place in np.ndindex(self.shape[:2]):
                yield volume[place].astype("<f4", copy=False)


def read_source(path: Path) -> Source:
    if not path.is_file():
        raise RectvError(f"{path} is missing, or is not a file. Give a result of rectv.")
    try:
        with h5py.File(path, locking=False) as file:
            if file.attrs["rectv_format"] > FORMAT:
                raise RectvError(f"{path.name} was written by a later rectv. Upgrade this one.")
            data, process = file["entry/data"], file["entry/process"]
            low, high = data["volume"].attrs["display_range"]
            return Source(
                path=path,
                shape=data["volume"].shape,
                half_turn=data["half_turn"][()].astype(float),
                row=data["row"][()].astype(float),
                display_range=(float(low), float(high)),
                version=process["version"].asstr()[()],
                parameters=json.loads(process["parameters"][()]),
                warnings=list(process["warnings"].asstr()[()]),
                origin=read_provenance(file["entry"]),
                sweep=Sweep.model_validate_json(process["sweep"][()])
                if "sweep" in process
                else None,
            )
    except (OSError, KeyError) as error:
        raise RectvError(
            f"{path.name} is not a result, or not a whole one. Give a file that "
            "`rectv reconstruct` or a job wrote."
        ) from error
