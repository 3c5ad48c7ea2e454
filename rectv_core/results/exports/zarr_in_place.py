"""A result file as an OME-Zarr store, whose keys are made one at a time as they are asked for."""

import re
from pathlib import Path

import h5py
import numpy as np

from rectv_core.results.exports.packing import Packing
from rectv_core.results.exports.zarr_layout import Level, even_share, halvings, metadata
from rectv_core.results.motion import GROUP
from rectv_core.results.source import VOLUME, open_result, read_source
from rectv_core.results.velocity import find_velocity

_CHUNK_SIDE, _LEAST_SIDE = 256, 64  # coarser chunks are smaller, as each voxel stands for more

_INDEX = r"(0|[1-9][0-9]{0,8})"
_VOLUME_KEY = re.compile("/".join([_INDEX] * 5))
_VELOCITY_KEY = re.compile(f"velocity/0/{_INDEX}/0/{_INDEX}/0/0")


def read_key(result: Path, key: str) -> bytes | None:
    """None if the store has no such key."""
    if found := _VOLUME_KEY.fullmatch(key):
        with open_result(result) as file:
            return _chunk(file[VOLUME], *map(int, found.groups()))
    source = read_source(result)
    velocity = find_velocity(source)
    if velocity and (found := _VELOCITY_KEY.fullmatch(key)):
        time, row = map(int, found.groups())
        if time >= velocity.shape[0] or row >= velocity.shape[1]:
            return None
        with open_result(result) as file:
            return np.moveaxis(velocity.read(file[GROUP], (time, row)), -1, 0).tobytes()
    return metadata(source, _levels(source.shape[1:]), Packing(), velocity).get(key)


def _levels(finest: tuple[int, ...]) -> list[Level]:
    """Coarser levels skip slices, so that showing one plane never reads more than one."""
    levels = []
    for number, (shape, factors) in enumerate(halvings(finest)):
        most = max(_CHUNK_SIDE // factors[2], _LEAST_SIDE)
        chunks = 1, even_share(shape[1], most), even_share(shape[2], most)
        first = factors[0] // 2, (factors[1] - 1) / 2, (factors[2] - 1) / 2
        levels.append(Level(str(number), shape, factors, chunks, first))
    return levels


def _chunk(volume: h5py.Dataset, number: int, frame: int, z: int, y: int, x: int) -> bytes | None:
    levels = _levels(volume.shape[1:])
    if number >= len(levels) or frame >= len(volume):
        return None
    level = levels[number]
    start = np.multiply((z, y, x), level.chunks)
    if np.any(start >= level.shape):
        return None
    _, height, width = np.minimum(level.chunks, level.shape - start)
    (deep, tall, wide), (_, top, left) = level.factors, start * level.factors
    row = z * deep + int(level.first[0])
    image = volume[frame, row, top : top + height * tall, left : left + width * wide]
    if number:
        strips = image.reshape(height, tall, -1).sum(1)
        image = sum(strips[:, each::wide] for each in range(wide)) / (tall * wide)
    return level.padded(image[None].astype("<f4", copy=False))
