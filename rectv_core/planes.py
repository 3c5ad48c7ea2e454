"""Single planes of a result file, read without loading the frame that they cut."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import h5py
import numpy as np
import tifffile
from PIL import Image

from rectv_core.arrays import Array, Floats
from rectv_core.errors import ParameterError

Axis = Literal["z", "y", "x"]
PlaneFormat = Literal["png", "npy", "tiff"]


@dataclass(frozen=True)
class Plane:
    values: Floats
    display_range: tuple[float, float]  # of the whole result, so that contrast holds still

    def encode(self, format: PlaneFormat) -> bytes:
        """The plane as a file: `png` is for looking at, the others keep the values."""
        buffer = io.BytesIO()
        match format:
            case "png":
                Image.fromarray(self._greys()).save(buffer, "PNG", compress_level=1)
            case "npy":
                np.save(buffer, self.values)
            case "tiff":
                tifffile.imwrite(buffer, self.values, photometric="minisblack")
        return buffer.getvalue()

    def _greys(self) -> Array:
        low, high = self.display_range
        share = (self.values - low) / ((high - low) or 1)
        return np.rint(255 * np.clip(share, 0, 1)).astype(np.uint8)


def read_plane(result: Path, frame: int, axis: Axis, index: int | None) -> Plane:
    """The plane across `axis` at `index`, or through the middle. The other axes keep order."""
    # A result never changes once it has its name, and shared file systems may refuse locks.
    with h5py.File(result, "r", locking=False) as file:
        volume = file["entry/data/volume"]
        dimension = 1 + "zyx".index(axis)
        index = volume.shape[dimension] // 2 if index is None else index
        _require_within("frame", frame, volume.shape[0])
        _require_within("index", index, volume.shape[dimension])
        selection: list[int | slice] = [frame, slice(None), slice(None), slice(None)]
        selection[dimension] = index
        low, high = volume.attrs["display_range"]
        return Plane(volume[tuple(selection)], (float(low), float(high)))


def _require_within(field: str, value: int, count: int) -> None:
    if not 0 <= value < count:
        raise ParameterError(field, f"must be from 0 to {count - 1} for this result, not {value}")
