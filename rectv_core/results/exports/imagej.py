"""The whole series as one TIFF in ImageJ's hyperstack layout."""

import io
import json
import math
from collections.abc import Iterator
from typing import Any

import tifffile

from rectv_core.results.exports.source import Source

# TIFF's offsets stop at 4 GB. Beyond that, ImageJ lists the first image and counts on from it.
_MOST_LISTED_BYTES = 2**32 - 2**27
_MOST_LISTED_IMAGES = 2**16


def hyperstack(source: Source) -> Iterator[bytes]:
    head, tail = _surroundings(source)
    yield head
    yield from (image.tobytes() for image in source.slices())
    if tail:
        yield tail


def _surroundings(source: Source) -> tuple[bytes, bytes]:
    """The bytes before and after the pixels, from a file that tifffile leaves room for them in."""
    file, size = _SparseFile(), 4 * math.prod(source.shape)
    few = math.prod(source.shape[:2]) <= _MOST_LISTED_IMAGES
    room = tifffile.imwrite(
        file,  # type: ignore[arg-type]
        shape=source.shape,
        dtype="<f4",
        byteorder="<",
        imagej=True,
        photometric="minisblack",
        truncate=size > _MOST_LISTED_BYTES or not few,
        resolution=(1 / source.voxel, 1 / source.voxel),
        metadata=_metadata(source) | ({"Labels": _labels(source)} if few else {}),
        software=f"rectv {source.version}",
        returnoffset=True,
    )
    assert room is not None
    return file.between(0, room[0]), file.between(room[0] + size, file.size)


def _metadata(source: Source) -> dict[str, Any]:
    return {
        "axes": "TZYX",
        # ImageJ would take "pixel" to mean no scale at all, and binned voxels have one.
        "unit": "um" if source.pixel_um else "px",
        "spacing": source.voxel,
        "finterval": source.interval,
        "tunit": "sec" if source.in_seconds else "half-turn",
        "min": source.display_range[0],
        "max": source.display_range[1],
        "Info": json.dumps(source.provenance, indent=1),
    }


def _labels(source: Source) -> list[str]:
    unit = "s" if source.in_seconds else "half-turns"
    slices = source.sweep.labels if source.sweep else [f"row {row:g}" for row in source.row]
    return [f"{time:.6g} {unit}, {label}" for time in source.times for label in slices]


class _SparseFile(io.RawIOBase):
    """A file in memory whose holes take no room."""

    def __init__(self) -> None:
        self._writes: list[tuple[int, bytes]] = []
        self._position = self.size = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, block: Any) -> int:
        self._writes.append((self._position, bytes(block)))
        self._position += len(block)
        self.size = max(self.size, self._position)
        return len(block)

    def between(self, start: int, stop: int) -> bytes:
        content = bytearray(stop - start)
        for position, block in self._writes:
            if start <= position < stop:
                content[position - start : position - start + len(block)] = block
        return bytes(content)
