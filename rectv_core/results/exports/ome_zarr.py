"""OME-Zarr 0.4 on Zarr 2, which old and new viewers alike open.

The files are written here because the zarr library needs a store that it can go back to.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.results.exports.archive import Entry
from rectv_core.results.exports.source import Source

_COARSEST = 128  # an axis is halved for as long as it is longer than this
_CHUNK_SIDE = 1024  # a chunk has at most the square of this in voxels


@dataclass
class _Level:
    """One resolution of the pyramid. It gathers slices until they fill a layer of chunks."""

    name: str
    shape: tuple[int, ...]  # z, y, x
    factors: tuple[int, ...]  # voxels of the finest level in one of these
    _layer: list[Floats] = field(default_factory=list)
    _count: int = 0

    @property
    def chunks(self) -> tuple[int, int, int]:
        side = _even_share(self.shape[2], _CHUNK_SIDE)
        return _even_share(self.shape[0], _CHUNK_SIDE**2 // side**2), side, side

    def add(self, image: Floats) -> Iterator[Entry]:
        frame, index = divmod(self._count, self.shape[0])
        depth, side, _ = self.chunks
        self._layer.append(image)
        self._count += 1
        if len(self._layer) < depth and index + 1 < self.shape[0]:
            return
        layer, self._layer = self._layer, []
        for y, x in product(range(math.ceil(self.shape[2] / side)), repeat=2):
            chunk = np.zeros(self.chunks, "<f4")  # those at the edges are stored whole too
            for place, each in enumerate(layer):
                tile = each[y * side : (y + 1) * side, x * side : (x + 1) * side]
                chunk[place, : tile.shape[0], : tile.shape[1]] = tile
            yield f"{self.name}/{frame}/{index // depth}/{y}/{x}", [chunk.tobytes()]


def ome_zarr_entries(source: Source) -> Iterator[Entry]:
    levels = _levels(source.shape[1:])
    yield _document(".zgroup", {"zarr_format": 2})
    yield _document(".zattrs", _attributes(source, levels))
    for level in levels:
        yield _document(f"{level.name}/.zarray", _array(source.shape[0], level))
    unpaired: dict[str, Floats] = {}
    for number, image in enumerate(source.slices()):
        yield from _cascade(image, number % source.shape[1], levels, unpaired)


def _cascade(
    image: Floats, index: int, levels: list[_Level], unpaired: dict[str, Floats]
) -> Iterator[Entry]:
    """Give slice `index` to the first level, and its mean over blocks to the coarser ones."""
    level, *coarser = levels
    yield from level.add(image)
    if not coarser:
        return
    if (width := coarser[0].shape[2]) < level.shape[2]:
        rows = image[0 : 2 * width : 2] + image[1 : 2 * width : 2]
        image = (rows[:, 0 : 2 * width : 2] + rows[:, 1 : 2 * width : 2]) / 4
    if coarser[0].shape[0] == level.shape[0]:
        yield from _cascade(image, index, coarser, unpaired)
    elif index % 2:
        yield from _cascade((unpaired[level.name] + image) / 2, index // 2, coarser, unpaired)
    else:
        unpaired[level.name] = image


def _levels(shape: tuple[int, ...]) -> list[_Level]:
    levels = [_Level("0", shape, (1, 1, 1))]
    while max((last := levels[-1]).shape) > _COARSEST:
        steps = np.where(np.array(last.shape) > _COARSEST, 2, 1)
        smaller = np.floor_divide(last.shape, steps).tolist()
        factors = np.multiply(last.factors, steps).tolist()
        levels.append(_Level(str(len(levels)), tuple(smaller), tuple(factors)))
    return levels


def _even_share(size: int, most: int) -> int:
    """The length of the fewest pieces, of at most `most`, that leave the least padding."""
    return math.ceil(size / math.ceil(size / most))


def _document(name: str, content: dict[str, Any]) -> Entry:
    return name, [json.dumps(content, indent=1).encode()]


def _array(frames: int, level: _Level) -> dict[str, Any]:
    return {
        "zarr_format": 2,
        "shape": [frames, *level.shape],
        "chunks": [1, *level.chunks],
        "dtype": "<f4",
        "order": "C",
        "fill_value": 0.0,
        "compressor": None,
        "filters": None,
        "dimension_separator": "/",
    }


def _attributes(source: Source, levels: list[_Level]) -> dict[str, Any]:
    time = {"type": "time"} | ({"unit": "second"} if source.in_seconds else {})
    space = {"type": "space"} | ({"unit": "micrometer"} if source.pixel_um else {})
    low, high = source.display_range
    window = {"start": low, "end": high, "min": low, "max": high}
    pyramid = {
        "version": "0.4",
        "name": "attenuation",
        "type": "mean",
        "axes": [{"name": "t"} | time, *({"name": name} | space for name in "zyx")],
        "datasets": [
            {"path": level.name, "coordinateTransformations": _placement(source, level)}
            for level in levels
        ],
    }
    channel = {"label": "attenuation", "color": "FFFFFF", "active": True, "window": window}
    return {
        "multiscales": [pyramid],
        "omero": {"channels": [channel], "rdefs": {"model": "greyscale"}},
        "rectv": source.provenance,
    }


def _placement(source: Source, level: _Level) -> list[dict[str, Any]]:
    """Measured from the top detector row and the rotation axis, so that any two results overlay."""
    factors, corner = np.array(level.factors), -source.voxel * (source.shape[3] - 1) / 2
    first = np.array([source.row[0] * (source.pixel_um or 1), corner, corner])
    first += source.voxel * (factors - 1) / 2
    return [
        {"type": "scale", "scale": [source.interval, *(source.voxel * factors).tolist()]},
        {"type": "translation", "translation": [float(source.times[0]), *first.tolist()]},
    ]
