"""A whole series as one TIFF in ImageJ's hyperstack layout."""

import json
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import tifffile

from rectv_core.common.arrays import Array
from rectv_core.results.exports.packing import Packing
from rectv_core.results.exports.sparse import Hole, SparseFile
from rectv_core.results.source import Source, spacing
from rectv_core.results.velocity import CHANNELS, Velocity

# TIFF's offsets stop at 4 GB. Beyond that, ImageJ lists the first image and counts on from it.
_MOST_LISTED_BYTES = 2**32 - 2**27
_MOST_LISTED_IMAGES = 2**16


def volume_stack(source: Source, packing: Packing) -> Iterator[bytes]:
    unit = "s" if source.half_turn_seconds else "half-turns"
    slices = source.sweep.labels if source.sweep else [f"row {row:g}" for row in source.row]
    labels = (f"{time:.6g} {unit}, {label}" for time in source.times for label in slices)
    low, high = map(packing.stored, source.display_range)
    metadata = {
        "axes": "TZYX",
        "finterval": spacing(source.times),
        "min": low,
        "max": high,
        "Info": json.dumps(source.provenance | packing.attributes, indent=1),
    }
    if packing.attributes:  # a straight-line calibration, with which ImageJ shows true values
        metadata |= {"cf": 0, "c0": packing.offset, "c1": packing.scale, "vunit": "1/pixel"}
    images = map(packing.pack, source.slices())
    steps = [source.voxel] * 3
    return _hyperstack(source, source.shape, packing.dtype, steps, metadata, labels, images)


def velocity_stack(velocity: Velocity) -> Iterator[bytes]:
    source, grid, (times, rows, *plane) = velocity.source, velocity.grid, velocity.shape
    names = [*(f"{name} ({velocity.units})" for name in CHANNELS[:3]), CHANNELS[3]]
    metadata = {
        "axes": "TZCYX",
        "mode": "grayscale",
        "finterval": spacing(velocity.times),
        "Info": json.dumps(velocity.provenance, indent=1),
    }
    shape, labels = (times, rows, len(names), *plane), names * (times * rows)
    steps = [spacing(axis) * (source.pixel_um or 1) for axis in (grid.row, grid.y, grid.x)]
    return _hyperstack(source, shape, np.dtype("<f4"), steps, metadata, labels, velocity.planes())


def _hyperstack(
    source: Source,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    steps: list[float],
    metadata: dict[str, Any],
    labels: Iterable[str],
    images: Iterable[Array],
) -> Iterator[bytes]:
    """`steps` are along z, y and x."""
    file, size = SparseFile(), dtype.itemsize * math.prod(shape)
    few = math.prod(shape[:-2]) <= _MOST_LISTED_IMAGES
    calibration = {
        # ImageJ would take "pixel" to mean no scale at all, and binned voxels have one.
        "unit": "um" if source.pixel_um else "px",
        "spacing": steps[0],
        "tunit": "sec" if source.half_turn_seconds else "half-turn",
    }
    room = tifffile.imwrite(
        file,  # type: ignore[arg-type]
        shape=shape,
        dtype=dtype,
        byteorder="<",
        imagej=True,
        photometric="minisblack",
        truncate=size > _MOST_LISTED_BYTES or not few,
        resolution=(1 / steps[2], 1 / steps[1]),
        metadata=metadata | calibration | ({"Labels": list(labels)} if few else {}),
        software=f"rectv {source.version}",
        returnoffset=True,
    )
    assert room is not None
    return file.filled([Hole(room[0], size, (image.tobytes() for image in images))])
