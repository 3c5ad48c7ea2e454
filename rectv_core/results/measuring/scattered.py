"""Reading a small box through many frames, whose tiles lie far apart on the disk."""

import os
from itertools import islice, product

import h5py

from rectv_core.common.arrays import Floats
from rectv_core.results.boxes import Box

_MOST_ANNOUNCED = 2048  # runs of tiles, so that none has left the page cache when its turn comes


def read_scattered(volume: h5py.Dataset, box: Box) -> Floats:
    """HDF5 would wait for each tile in turn. Told of them all, the disk fetches many at once."""
    if volume.chunks and hasattr(os, "posix_fadvise"):
        _announce(volume, box)
    return volume[box.slices]


def _announce(volume: h5py.Dataset, box: Box) -> None:
    """As a job lays its tiles out. In any other file this is a wrong hint, and no worse."""
    # By its number, HDF5 would first count all the tiles.
    first, tile = volume.id.get_chunk_info_by_coord((0, 0, 0, 0)), volume.chunks[3]
    if not first.size:
        return
    tiles = -(-volume.shape[3] // tile)
    lines, columns = (range(side[0] // tile, side[-1] // tile + 1) for side in box[2:])
    descriptor = volume.file.id.get_vfd_handle()
    for frame, z, line in islice(product(box.frames, box.z, lines), _MOST_ANNOUNCED):
        number = ((frame * volume.shape[1] + z) * tiles + line) * tiles + columns.start
        start = first.byte_offset + number * first.size
        os.posix_fadvise(descriptor, start, len(columns) * first.size, os.POSIX_FADV_WILLNEED)
