"""Virtual datasets, read from their sources directly.

HDF5 would look for the sources wherever it likes, and read a missing one as zeros.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import h5py
import numpy as np

from rectv_core.arrays import Array, Indices
from rectv_core.errors import ScanError
from rectv_core.parameters.source import MAX_IMAGES
from rectv_core.scans.stacks import Sliceable


@dataclass(frozen=True)
class _Mapping:
    """The product of the indices in `target` is filled from the product of those in `source`."""

    file: str
    path: str
    target: list[Indices]
    source: list[Indices]
    pairs: dict[int, int]  # the source's axis for each target axis that has several indices


class VirtualArray:
    def __init__(
        self, dataset: h5py.Dataset, name: str, open_source: Callable[[str, str], Sliceable]
    ) -> None:
        self._name = name
        self._open = lru_cache(maxsize=4)(open_source)
        self.dtype: np.dtype[Any] = dataset.dtype
        self._fill = dataset.fillvalue
        self._mappings: list[_Mapping] = []
        self.chunks: tuple[int, ...] | None = None
        layout = dataset.id.get_create_plist()
        # Asking the dataset for its shape would make HDF5 open the sources of one that grows.
        declared = layout.get_virtual_vspace(0).shape if layout.get_virtual_count() else (0,)
        if max(declared, default=0) > MAX_IMAGES:
            raise ScanError(f"{name} declares shape {declared}, past the limit of {MAX_IMAGES:,}.")
        for index in range(layout.get_virtual_count()):
            self._add(layout, index, declared)
        ends = [[axis[-1] + 1 for axis in each.target] for each in self._mappings]
        self.shape: tuple[int, ...] = tuple(np.max([declared, *ends], axis=0).tolist())
        self._extents = np.array(
            [(each.target[0][0], each.target[0][-1]) for each in self._mappings]
        ).reshape(-1, 2)

    def written(self, axis: int) -> Array:
        """Which indices along an axis have a source."""
        written = np.zeros(self.shape[axis], bool)
        for mapping in self._mappings:
            written[mapping.target[axis]] = True
        return written

    def __getitem__(self, box: tuple[slice, ...]) -> Array:
        spans = [range(size)[part] for size, part in zip(self.shape, box, strict=True)]
        out = np.full([len(span) for span in spans], self._fill, self.dtype)
        first, last = self._extents.T
        for index in np.flatnonzero((first < spans[0].stop) & (last >= spans[0].start)):
            self._copy(self._mappings[index], spans, out)
        return out

    def _add(self, layout: Any, index: int, declared: tuple[int, ...]) -> None:
        file = layout.get_virtual_filename(index).replace("%%", "%")
        path = layout.get_virtual_dsetname(index).replace("%%", "%")
        array = self._open(file, path)
        source = self._indices(layout.get_virtual_srcspace(index), array.shape, array.shape)
        if any(len(axis) and axis[-1] >= n for axis, n in zip(source, array.shape, strict=True)):
            raise self._short(file, path, array)
        target = self._indices(
            layout.get_virtual_vspace(index), declared, [MAX_IMAGES] * len(declared)
        )
        if not all(map(len, target)):
            return
        if self._grows(layout.get_virtual_vspace(index)):
            target[0] = target[0][: len(source[0])]
        long_target, long_source = (
            [axis for axis, indices in enumerate(side) if len(indices) != 1]
            for side in (target, source)
        )
        if [len(target[a]) for a in long_target] != [len(source[a]) for a in long_source]:
            fewer = np.prod(list(map(len, source))) < np.prod(list(map(len, target)))
            raise self._short(file, path, array) if fewer else self._unsupported()
        if all(map(len, target)):
            pairs = dict(zip(long_target, long_source, strict=True))
            self._mappings.append(_Mapping(file, path, target, source, pairs))
        if len(array.shape) == len(declared):
            self.chunks = getattr(array, "chunks", None)

    def _indices(self, space: Any, shape: tuple[int, ...], limits: Any) -> list[Indices]:
        """A selection, axis by axis. One without an end stops at `limits`."""
        if max(shape, default=0) > MAX_IMAGES:
            raise self._unsupported()
        if space.get_select_type() == h5py.h5s.SEL_ALL:
            return [np.arange(size) for size in shape]
        if space.get_select_type() == h5py.h5s.SEL_NONE:
            return [np.arange(0) for _ in shape]
        if not space.is_regular_hyperslab() or len(space.shape) != len(shape):
            raise self._unsupported()
        indices = []
        for *pattern, limit in zip(*space.get_regular_hyperslab(), limits, strict=True):
            start, stride, count, block = pattern
            endless = h5py.h5s.UNLIMITED in (count, block)
            stop = limit if endless else start + stride * (count - 1) + block
            if stop > MAX_IMAGES:
                raise self._unsupported()
            offsets = np.arange(max(0, stop - start))
            indices.append(start + (offsets if count == 1 else offsets[offsets % stride < block]))
        return indices

    @staticmethod
    def _grows(space: Any) -> bool:
        if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
            return False
        _, _, counts, blocks = space.get_regular_hyperslab()
        return h5py.h5s.UNLIMITED in (counts[0], blocks[0])

    def _copy(self, mapping: _Mapping, spans: list[range], out: Array) -> None:
        places, source = [], list(mapping.source)
        for axis, (indices, span) in enumerate(zip(mapping.target, spans, strict=True)):
            inside = slice(*np.searchsorted(indices, [span.start, span.stop]))
            places.append(indices[inside] - span.start)
            if axis in mapping.pairs:
                source[mapping.pairs[axis]] = source[mapping.pairs[axis]][inside]
        if not all(map(len, places)):
            return
        block = self._open(mapping.file, mapping.path)[tuple(map(_hull, source))]
        block = np.asarray(block)[_product([indices - indices[0] for indices in source])]
        out[_product(places)] = block.reshape([len(indices) for indices in places])

    def _short(self, file: str, path: str, array: Sliceable) -> ScanError:
        return ScanError(
            f"{self._name} is a virtual dataset whose source {path} in {file} has shape "
            f"{array.shape}, less than it needs. If the scan is still being written, wait."
        )

    def _unsupported(self) -> ScanError:
        return ScanError(
            f"{self._name} is a virtual dataset that reshapes or scatters its sources, or whose "
            "sources are past the limits. Name a source in `projections`, or copy it with h5repack."
        )


def _hull(indices: Indices) -> slice:
    return slice(int(indices[0]), int(indices[-1]) + 1)


def _product(axes: list[Indices]) -> tuple[Any, ...]:
    """An index for every combination; plain slices where they do, as they are much faster."""
    if all(indices[-1] - indices[0] + 1 == len(indices) for indices in axes):
        return tuple(map(_hull, axes))
    return np.ix_(*axes)
