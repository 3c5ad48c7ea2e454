"""Reading single planes of a result without the rest of their frame, and encoding them."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import tifffile

from rectv_core.common.arrays import Floats
from rectv_core.common.errors import ParameterError
from rectv_core.common.packages import importing
from rectv_core.results.fit import FIT
from rectv_core.results.source import VOLUME, open_result, read_result

if TYPE_CHECKING:
    from PIL import Image

Axis = Literal["z", "y", "x"]
PlaneFormat = Literal["png", "npy", "tiff"]

_FRAME_MILLISECONDS = 120  # for which an animation shows each frame
_RESIDUAL_RANGE = -4.0, 4.0  # times the noise, so that noise alone is grey and hardly ever clipped


@dataclass(frozen=True)
class Plane:
    """A 2-D cut through one frame, with the values to show as black and white."""

    values: Floats
    display_range: tuple[float, float]  # of the whole result, so that it does not flicker
    voxel_um: float | None = None

    def between(self, low: float | None, high: float | None) -> "Plane":
        """The plane with black at `low` and white at `high`, where they are given."""
        black, white = self.display_range
        levels = black if low is None else low, white if high is None else high
        return replace(self, display_range=levels)

    def encode(self, format: PlaneFormat) -> bytes:
        """The plane as a file: `png` is for looking at, the others keep the values."""
        buffer = io.BytesIO()
        match format:
            case "png":
                self.picture().save(buffer, "PNG", compress_level=1)
            case "npy":
                np.save(buffer, self.values)
            case "tiff":
                tifffile.imwrite(
                    buffer, self.values, photometric="minisblack", **self._imagej_calibration()
                )
        return buffer.getvalue()

    def _imagej_calibration(self) -> dict[str, Any]:
        """The arguments with which tifffile records the voxel's size, if known, for ImageJ."""
        if self.voxel_um is None:
            return {}
        return {"imagej": True, "resolution": (1 / self.voxel_um,) * 2, "metadata": {"unit": "um"}}

    def picture(self) -> "Image.Image":
        """The plane in 8-bit grey, from black to white over its `display_range`."""
        with importing("pillow", "Making a picture"):
            from PIL import Image

        low, high = self.display_range
        if abs(high - low) < 1e-20:  # no room for greys, and float32 could not divide by it
            return Image.fromarray(np.uint8(255) * (self.values > low))
        share = np.fmin(np.fmax((self.values - low) / (high - low), 0), 1)  # NaN is black
        return Image.fromarray(np.rint(255 * share).astype(np.uint8))


def read_plane(result: Path, frame: int, axis: Axis, index: int | None) -> Plane:
    """The plane at right angles to `axis` at `index`, or through the middle if that is None.

    The other two axes keep their order.
    """
    with open_result(result) as file:
        volume = file[VOLUME]
        selection: list[int | slice] = [frame, slice(None), slice(None), slice(None)]
        selection[1 + "zyx".index(axis)] = plane_index(volume.shape, frame, axis, index)
        low, high = map(float, volume.attrs["display_range"])
        return Plane(volume[tuple(selection)], (low, high), volume.attrs.get("voxel_size_um"))


def read_residual(result: Path) -> Plane | None:
    """The residual sinogram (view, column), or None if the result has none."""
    with open_result(result) as file:
        sinogram = file.get(f"{FIT}/residual/sinogram")
        return None if sinogram is None else Plane(sinogram[()], _RESIDUAL_RANGE)


def animation(
    result: Path, axis: Axis, index: int | None, low: float | None, high: float | None
) -> Iterator[bytes]:
    """The bytes of a looping GIF of one plane through time, which is made a frame at a time.

    A bad `index` is refused by this call, before any block is asked for.
    """
    with importing("pillow", "Making an animation"):
        from PIL import GifImagePlugin

    first, count = read_plane(result, 0, axis, index), read_result(result).shape[0]

    def blocks() -> Iterator[bytes]:
        # Pillow's `save_all` would hold every frame, and merge those that are alike.
        header, _ = GifImagePlugin.getheader(first.picture(), info={"loop": 0})
        yield b"".join(header)
        for frame in range(count):
            picture = read_plane(result, frame, axis, index).between(low, high).picture()
            yield b"".join(GifImagePlugin.getdata(picture, duration=_FRAME_MILLISECONDS))
        yield b";"  # the GIF trailer

    return blocks()


def plane_index(shape: Sequence[int], frame: int, axis: Axis, index: int | None) -> int:
    """Return `index`, or the middle if it is None. Refuses a plane that the volume lacks."""
    count = shape[1 + "zyx".index(axis)]
    index = count // 2 if index is None else index
    _require_within("frame", frame, shape[0])
    _require_within("index", index, count)
    return index


def _require_within(field: str, value: int, count: int) -> None:
    if not 0 <= value < count:
        raise ParameterError(field, f"must be from 0 to {count - 1} for this result, not {value}")
