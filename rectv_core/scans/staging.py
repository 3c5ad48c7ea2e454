"""Sparing compressed scans from being decoded again and again.

A job reads a few rows of every image many times over, and each time a compressed chunk would be
decoded whole. So the rows around those asked for go to a scratch file, which later reads use.
"""

import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from threading import Lock
from typing import IO

import numpy as np

from rectv_core.common.arrays import Array, Indices
from rectv_core.scans.scan import Reference, Scan, Stack
from rectv_core.scans.stacks import Grain, allocate, runs

_MOST_BYTES = 4 << 30
_SHARE_OF_DISK = 0.1
_MOST_BLOCK_BYTES = 128 << 20  # decoded at once
_LEAST_GRAIN = 8  # rows of images; smaller chunks are read whole anyway


@contextmanager
def staged(scan: Scan, grain: Grain | None) -> Iterator[Scan]:
    """The same scan, whose images are stored in compressed chunks of `grain`, made quicker."""
    with ExitStack() as stack:
        if grain is None or math.prod(grain) <= _LEAST_GRAIN or not (scratch := _open(stack)):
            yield scan
            return
        stacks = [scan.projections, *(each.images for each in scan.flats + scan.darks)]
        row_bytes = sum(each.shape[0] * each.shape[2] * each.dtype.itemsize for each in stacks)
        reach = scratch.size // row_bytes

        def staged_references(references: tuple[Reference, ...]) -> tuple[Reference, ...]:
            return tuple(
                replace(each, images=_Staged(each.images, grain, scratch, reach))
                for each in references
            )

        yield replace(
            scan,
            projections=_Staged(scan.projections, grain, scratch, reach),
            flats=staged_references(scan.flats),
            darks=staged_references(scan.darks),
        )


@dataclass(frozen=True)
class _Kept:
    rows: range
    offset: int


class _Scratch:
    """A file with no name, which starts afresh when it is full."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.size, self.lock = size, Lock()
        self.kept: dict[object, _Kept] = {}
        self._file, self._end = file, 0

    def keep(self, key: object, rows: range, block: Array) -> None:
        if block.nbytes > self.size:
            return
        if self._end + block.nbytes > self.size:
            self.kept, self._end = {}, 0
        try:
            written = os.pwrite(self._file.fileno(), np.ascontiguousarray(block).data, self._end)
        except OSError:
            written = 0
        if written == block.nbytes:
            self.kept[key] = _Kept(rows, self._end)
            self._end += written
        else:  # the disk has filled up meanwhile: give the room back, and do without
            self.kept, self.size = {}, 0
            self._file.truncate(0)

    def fill(self, out: Array, offset: int) -> None:
        os.preadv(self._file.fileno(), [out.data], offset)


def _open(stack: ExitStack) -> _Scratch | None:
    if not hasattr(os, "preadv"):  # as on Windows
        return None
    try:
        free = shutil.disk_usage(tempfile.gettempdir()).free
        file = stack.enter_context(tempfile.TemporaryFile(prefix="rectv-"))  # noqa: SIM115
    except OSError:
        return None
    return _Scratch(file, min(_MOST_BYTES, int(_SHARE_OF_DISK * free)))


class _Staged:
    def __init__(self, stack: Stack, grain: Grain, scratch: _Scratch, reach: int) -> None:
        """`reach` is how many rows of every image the scratch file can hold."""
        self.shape, self.dtype = stack.shape, stack.dtype
        self._stack, self._scratch = stack, scratch
        self._depth, self._height = grain
        self._row_bytes = self.shape[2] * self.dtype.itemsize
        self._most_rows = _MOST_BLOCK_BYTES // (self._depth * self._row_bytes)
        self._reach = min(reach, self._most_rows)

    def read(self, images: Indices, rows: slice) -> Array:
        start, stop, _ = rows.indices(self.shape[1])
        if min(stop - start, self._height) > self._most_rows:
            return self._stack.read(images, rows)
        out = allocate(self, images, rows)
        for run in runs(images // self._depth):
            for top in range(start - start % self._height, stop, self._height):
                chunk = range(top, min(top + self._height, self.shape[1]))
                part = range(max(top, start), min(chunk.stop, stop))
                target = out[run, part.start - start : part.stop - start]
                with self._scratch.lock:
                    self._copy(images[run], part, chunk, target)
        return out

    def _copy(self, images: Indices, rows: range, chunk: range, out: Array) -> None:
        """Fill `out` with `rows`, of the rows `chunk`, of images that are stored together."""
        first = int(images[0] - images[0] % self._depth)
        key, places = (self, first, chunk), images - first
        kept = self._scratch.kept.get(key)
        if kept and kept.rows.start <= rows.start and rows.stop <= kept.rows.stop:
            for place, image in zip(places.tolist(), out, strict=True):
                row = place * len(kept.rows) + rows.start - kept.rows.start
                self._scratch.fill(image, kept.offset + row * self._row_bytes)
            return
        around = self._around(rows, chunk)
        together = np.arange(first, min(first + self._depth, self.shape[0]))
        block = self._stack.read(together, slice(around.start, around.stop))
        self._scratch.keep(key, around, block)
        out[...] = block[places, rows.start - around.start : rows.stop - around.start]

    def _around(self, rows: range, chunk: range) -> range:
        """The rows to keep: mostly further down, which is the way that a job moves."""
        count = min(max(self._reach, len(rows)), len(chunk))
        start = min(max(rows.start - (count - len(rows)) // 4, chunk.start), chunk.stop - count)
        return range(start, start + count)
