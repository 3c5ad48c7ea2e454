"""Stacks of images over arrays that are sliced on demand, and views of such stacks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from rectv_core.common.arrays import Array, Indices
from rectv_core.common.errors import ScanError
from rectv_core.parameters.source import MAX_IMAGES, Axes
from rectv_core.scans.scan import Stack

MAX_SIDE = 32_768
STANDARD_AXES: Axes = "theta:y:x"

_BLOCK_BYTES = 64 << 20

Grain = tuple[int, int]  # how many images, and rows of them, are compressed together


class Sliceable(Protocol):
    """A NumPy array, or something on disk that gives one when it is sliced."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, box: Any, /) -> Any: ...


def check_images(name: str, shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Refuse what cannot be detector images, before anything is allocated for it."""
    count, rows, columns = shape
    declared = f"{count:,} images of {rows:,} rows by {columns:,} columns"
    if dtype.kind not in "uif":
        raise ScanError(f"{name} holds {dtype}, not real numbers. Give the detector's images.")
    if count > MAX_IMAGES or max(rows, columns) > MAX_SIDE:
        raise ScanError(
            f"{name} declares {declared}, past the limits of {MAX_IMAGES:,} images and "
            f"{MAX_SIDE:,} rows or columns. Check the file and `axes`, or divide the scan."
        )
    if 0 in shape:
        raise ScanError(f"{name} is empty: {declared}. Check that the scan was completed.")


def stack_of(array: Sliceable, name: str, axes: Axes = STANDARD_AXES) -> Stack:
    """The images of a 3-D array, a 2-D sinogram, or a 4-D array of one scan after another."""
    order = axes.split(":")
    if len(array.shape) == 2:
        order.remove("y")
    elif len(array.shape) == 4:
        order.insert(0, "scan")
    if len(array.shape) != len(order):
        raise ScanError(
            f"{name} has shape {array.shape}, which is not a stack of images. Give projections."
        )
    stack = _Sliced(array, tuple(order))
    check_images(name, stack.shape, array.dtype)
    return stack


def restarts_in(array: Sliceable, stack: Stack) -> list[int]:
    """The images of its stack at which a 4-D array begins another scan."""
    each = stack.shape[0] // array.shape[0] if len(array.shape) == 4 else 0
    return list(range(each, stack.shape[0], each)) if each > 1 else []


def grain_of(chunks: Sequence[int], axes: Axes) -> Grain | None:
    """From the shape of a stack's compressed chunks."""
    if len(chunks) < 3:
        return None
    sizes = dict(zip(axes.split(":"), chunks[-3:], strict=True))
    return sizes["theta"], sizes["y"]


def reordered(pages: Stack, name: str, axes: Axes) -> Stack:
    """The projections in pages that are something else, such as sinograms."""
    return pages if axes == STANDARD_AXES else stack_of(_Pages(pages), name, axes)


def pages_like(pages: Stack, name: str, projections: Stack, axes: Axes) -> Stack:
    """Flats or darks in pages, which lie on their side if those of the projections do."""
    return pages if axes == STANDARD_AXES else images_like(_Pages(pages), name, projections, axes)


def images_like(array: Sliceable, name: str, projections: Stack, axes: Axes) -> Stack:
    """Flats or darks: one image or a stack, stored as the projections are or the usual way."""
    size = projections.shape[1:]
    orders = [tuple(each.split(":")) for each in (axes, STANDARD_AXES)]
    if len(array.shape) == 4:
        orders = [("scan", *order) for order in orders]
    elif len(array.shape) == 2:
        orders = [tuple(axis for axis in order if axis != "theta") for order in orders]
        orders.append(("theta", "x"))
    elif len(array.shape) == 1:
        orders = [("x",)]
    for order in orders:
        if len(order) == len(array.shape) and (stack := _Sliced(array, order)).shape[1:] == size:
            check_images(name, stack.shape, array.dtype)
            return stack
    raise mismatch(name, array.shape, projections)


def mismatch(name: str, shape: Sequence[int], projections: Stack) -> ScanError:
    _, rows, columns = projections.shape
    return ScanError(
        f"{name} has shape {tuple(shape)}, but the projections have {rows} rows by {columns} "
        "columns. Set `flats` and `darks` to images of that size, or check `axes`."
    )


def uniform(value: float, projections: Stack) -> Stack:
    """One image with the same value in every pixel."""
    return _Sliced(np.broadcast_to(np.float32(value), projections.shape[1:]), ("y", "x"))


def select(stack: Stack, images: Indices) -> Stack:
    return stack if len(images) == stack.shape[0] else _Selection(stack, images)


def shuffled(stack: Stack, order: Indices) -> Stack:
    return _Shuffled(stack, order)


def unsigned(stack: Stack) -> Stack:
    """The same bits as uint16, if they are int16."""
    return _Unsigned(stack, stack.shape, np.dtype(np.uint16)) if stack.dtype == np.int16 else stack


def scaled(stack: Stack, factor: float | Array) -> Stack:
    """Times a number, or one for each column."""
    return _Scaled(stack, stack.shape, factor)


def join(stacks: Sequence[Stack], name: str) -> Stack:
    if len(sizes := {stack.shape[1:] for stack in stacks}) > 1:
        raise ScanError(f"{name} holds images of several sizes, {sorted(sizes)}. Separate them.")
    joined = stacks[0] if len(stacks) == 1 else _Joined(tuple(stacks))
    check_images(name, joined.shape, joined.dtype)
    return joined


def sample(stack: Stack, count: int) -> Array:
    """A few middle rows of `count` images from all along a stack: cheap at any size."""
    images = np.unique(np.linspace(0, stack.shape[0] - 1, count).astype(int))
    return stack.read(images, middle_rows(stack))


def is_blank(stack: Stack) -> bool:
    """Whether some images from along a stack, and the whole of its first, hold only zeros."""
    if np.nan_to_num(sample(stack, 3)).any():
        return False
    bands = (slice(top, top + 256) for top in range(0, stack.shape[1], 256))
    return not any(np.nan_to_num(stack.read(np.zeros(1, int), band)).any() for band in bands)


def middle_rows(stack: Stack) -> slice:
    middle = stack.shape[1] // 2
    return slice(max(0, middle - 2), min(stack.shape[1], middle + 2))


def runs(labels: Array) -> list[slice]:
    """The stretches over which `labels` stay the same."""
    edges = [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist(), len(labels)]
    return [slice(start, stop) for start, stop in pairwise(edges) if start < stop]


def allocate(stack: Stack, images: Indices, rows: slice) -> Array:
    """Room for what `stack.read(images, rows)` returns."""
    _, height, width = stack.shape
    return np.empty((len(images), len(range(height)[rows]), width), stack.dtype)


@dataclass(frozen=True)
class _Sliced:
    array: Sliceable
    axes: tuple[str, ...]  # some of `scan`, `theta`, `y` and `x`, as stored

    @cached_property
    def _sizes(self) -> dict[str, int]:
        stored = dict(zip(self.axes, self.array.shape, strict=True))
        return {axis: stored.get(axis, 1) for axis in ("scan", "theta", "y", "x")}

    @property
    def shape(self) -> tuple[int, int, int]:
        scans, views, rows, columns = self._sizes.values()
        return scans * views, rows, columns

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype.newbyteorder("=")

    def read(self, images: Indices, rows: slice) -> Array:
        out = allocate(self, images, rows)
        if not out.size:
            return out
        rows = slice(*rows.indices(self.shape[1])[:2])
        for batch in self._batches(np.asarray(images), out[0].nbytes):
            scans, views = np.divmod(images[batch], self._sizes["theta"])
            block = self._block(int(scans[0]), slice(int(views[0]), int(views[-1]) + 1), rows)
            out[batch] = block if np.all(np.diff(views) == 1) else block[views - views[0]]
        return out

    def _batches(self, images: Indices, image_bytes: int) -> list[slice]:
        """Groups of images to read as one box, so that no stored chunk is visited twice."""
        chunks = getattr(self.array, "chunks", None) or (1,) * len(self.axes)
        most = max(1, _BLOCK_BYTES // image_bytes)
        depth = min(dict(zip(self.axes, chunks, strict=True)).get("theta", 1), 4 * most)
        scans, views = np.divmod(images, self._sizes["theta"])
        # Only a compressed chunk has to be read whole, and with it the images not asked for.
        apart = np.diff(views) > 1
        if getattr(self.array, "packed", False):
            apart &= np.diff(views // depth) > 0
        full = np.diff(views // (depth * max(1, most // depth))) > 0
        return runs(np.cumsum(np.append(False, apart | full | (np.diff(scans) > 0))))

    def _block(self, scan: int, views: slice, rows: slice) -> Array:
        box = {"scan": slice(scan, scan + 1), "theta": views, "y": rows, "x": slice(None)}
        block = self.array[tuple(box[axis] for axis in self.axes)]
        block = block.transpose([self.axes.index(axis) for axis in box if axis in self.axes])
        return block.reshape(views.stop - views.start, -1, self.shape[2])


@dataclass(frozen=True)
class _Selection:
    whole: Stack
    chosen: Indices

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.chosen), *self.whole.shape[1:]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.whole.dtype

    def read(self, images: Indices, rows: slice) -> Array:
        return self.whole.read(self.chosen[images], rows)


class _Shuffled(_Selection):
    def read(self, images: Indices, rows: slice) -> Array:
        ascending, places = np.unique(self.chosen[images], return_inverse=True)
        return self.whole.read(ascending, rows)[places]


@dataclass(frozen=True)
class _Unsigned:
    signed: Stack
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]

    def read(self, images: Indices, rows: slice) -> Array:
        return self.signed.read(images, rows).view(self.dtype)


@dataclass(frozen=True)
class _Scaled:
    stack: Stack
    shape: tuple[int, int, int]
    factor: float | Array
    dtype: np.dtype[Any] = field(default_factory=lambda: np.dtype(np.float32))

    def read(self, images: Indices, rows: slice) -> Array:
        return (self.factor * self.stack.read(images, rows)).astype(self.dtype)


@dataclass(frozen=True)
class _Joined:
    parts: tuple[Stack, ...]

    @cached_property
    def _starts(self) -> Indices:
        return np.cumsum([0, *(part.shape[0] for part in self.parts)])

    @property
    def shape(self) -> tuple[int, int, int]:
        return int(self._starts[-1]), *self.parts[0].shape[1:]

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*{part.dtype for part in self.parts})

    def read(self, images: Indices, rows: slice) -> Array:
        out = allocate(self, images, rows)
        owners = np.searchsorted(self._starts, images, side="right") - 1
        for run in runs(owners):
            owner = owners[run.start]
            out[run] = self.parts[owner].read(images[run] - self._starts[owner], rows)
        return out


@dataclass(frozen=True)
class _Pages:
    """A stack seen as an array, so that its axes can be given other meanings."""

    stack: Stack

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stack.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stack.dtype

    def __getitem__(self, box: tuple[slice, slice, slice]) -> Array:
        return self.stack.read(np.arange(self.shape[0])[box[0]], box[1])[..., box[2]]
