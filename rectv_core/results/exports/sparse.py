"""A library lays a file out in memory, with holes where the voxels go as it is sent."""

import io
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

_BLOCK = 2**20


class Hole(NamedTuple):
    start: int
    size: int
    filling: Iterable[bytes]


class SparseFile(io.RawIOBase):
    """A file in memory whose holes take no room."""

    def __init__(self) -> None:
        self._writes: list[tuple[int, bytes]] = []
        self._position = self._size = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def write(self, block: Any) -> int:
        self._writes.append((self._position, bytes(block)))
        self._position += len(block)
        self._size = max(self._size, self._position)
        return len(block)

    def readinto(self, buffer: Any) -> int:
        buffer[:] = self._between(self._position, self._position + len(buffer))
        self._position += len(buffer)
        return len(buffer)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def filled(self, holes: Iterable[Hole]) -> Iterator[bytes]:
        """The whole file, in blocks that are large enough to be worth sending."""
        position, gathered = 0, bytearray()
        for hole in sorted(holes, key=lambda hole: hole.start):
            yield self._between(position, hole.start)
            for block in hole.filling:
                gathered += block
                if len(gathered) >= _BLOCK:
                    yield bytes(gathered)
                    gathered.clear()
            yield bytes(gathered)
            gathered.clear()
            position = hole.start + hole.size
        yield self._between(position, self._size)

    def _between(self, start: int, stop: int) -> bytes:
        content = bytearray(stop - start)
        for position, block in self._writes:
            first, last = max(start, position), min(stop, position + len(block))
            if first < last:
                content[first - start : last - start] = block[first - position : last - position]
        return bytes(content)
