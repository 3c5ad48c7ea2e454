"""TIFF files as stacks of images."""

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from rectv_core.arrays import Array, Indices
from rectv_core.errors import RectvError, ScanError
from rectv_core.parameters.source import MAX_IMAGES
from rectv_core.scans.roots import Roots, locate
from rectv_core.scans.scan import Stack
from rectv_core.scans.stacks import allocate, check_images, join, runs

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def tiff_stack(paths: Sequence[Path], roots: Roots) -> Stack:
    """The images of some files, in order."""
    first = _index(locate(paths[0], roots))
    if len(paths) == 1:
        return first
    # A folder can hold tens of thousands of single images: check those only as they are read.
    if first.shape[0] == 1 and _index(locate(paths[-1], roots)).shape == first.shape:
        check_images(paths[0].parent.name, (len(paths), *first.shape[1:]), first.dtype)
        return _Series(paths, roots, (len(paths), *first.shape[1:]), first.dtype)
    name = f"{paths[0].name} to {paths[-1].name}"
    return join([first, *(_index(locate(path, roots)) for path in paths[1:])], name)


@dataclass(frozen=True)
class _File:
    path: Path
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    pages: list[int]  # where each page's directory is, to go straight to it
    planes: int  # images in each page

    def read(self, images: Indices, rows: slice) -> Array:
        out = allocate(self, images, rows)
        pages, planes = np.divmod(images, self.planes)
        with _opened(self.path) as file:
            for run in runs(pages):
                number = int(pages[run.start])
                file.filehandle.seek(self.pages[number])
                page = tifffile.TiffPage(file, index=number)
                _require_like(page, self)
                out[run] = _rows(page, planes[run], rows)
        return out


@dataclass(frozen=True)
class _Series:
    paths: Sequence[Path]
    roots: Roots
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]

    def read(self, images: Indices, rows: slice) -> Array:
        out = allocate(self, images, rows)
        for place, image in enumerate(images):
            with _opened(locate(self.paths[image], self.roots)) as file:
                _require_like(file.pages.first, self)
                if file.pages.is_multipage:
                    raise ScanError(f"{file.filename} has several pages, unlike its neighbours.")
                out[place] = _rows(file.pages.first, np.zeros(1, int), rows)[0]
        return out


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    try:
        # Without OME and its kin, which would open the other files that they name.
        with tifffile.TiffFile(path, is_ome=False, is_mmstack=False, is_ndtiff=False) as file:
            yield file
    except (RectvError, MemoryError):
        raise
    except Exception as error:  # each codec has errors of its own
        raise ScanError(
            f"{path.name} is truncated or is not a valid TIFF file ({error}). "
            "If it is still being written or copied, wait; else copy it again."
        ) from error


def _index(path: Path) -> _File:
    with _opened(path) as file:
        first = file.pages.first
        separate, depth, rows, columns, colours = first.shaped
        if colours > 1 or first.dtype is None:
            raise ScanError(f"{path.name} is not a greyscale image. Give the detector's files.")
        pages, planes = _page_offsets(file), separate * depth
        if len(pages) == 1 and first.is_final:
            planes = max(planes, _declared_images(file, rows * columns))
        shape = (len(pages) * planes, rows, columns)
        check_images(path.name, shape, first.dtype)
        stack = _File(path, shape, first.dtype.newbyteorder("="), pages, planes)
        end = first.dataoffsets[0] + planes * rows * columns * first.dtype.itemsize
        if first.is_final and end > file.filehandle.size:
            raise EOFError(f"it has {file.filehandle.size} of at least {end} bytes")
        return stack


def _page_offsets(file: tifffile.TiffFile) -> list[int]:
    """Follow the chain of pages. tifffile would only log a break in it, and drop the rest."""
    layout, handle = file.tiff, file.filehandle
    offsets: dict[int, None] = {}
    offset = file.pages.first.offset
    while offset and len(offsets) <= MAX_IMAGES:
        if offset in offsets or offset >= handle.size:
            raise EOFError(f"it breaks off after page {len(offsets)}")
        offsets[offset] = None
        handle.seek(offset)
        (tags,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
        handle.seek(tags * layout.tagsize, 1)
        (offset,) = struct.unpack(layout.offsetformat, handle.read(layout.offsetsize))
    return list(offsets)


def _declared_images(file: tifffile.TiffFile, pixels: int) -> int:
    """Past 4 GB, ImageJ writes one page and then the other images with no directories."""
    if file.is_imagej:
        return int((file.imagej_metadata or {}).get("images", 1))
    if file.is_shaped and file.shaped_metadata:
        return math.prod(file.shaped_metadata[0]["shape"]) // pixels
    return 1


def _require_like(page: Any, stack: Stack) -> None:
    if page.shaped[2:] != (*stack.shape[1:], 1) or not np.can_cast(page.dtype, stack.dtype):
        raise ScanError(
            f"{page.parent.filename} has an image of {page.shape} {page.dtype} among others of "
            f"{stack.shape[1:]} {stack.dtype}. Remove it, or leave it out with `exclude`."
        )


def _rows(page: Any, planes: Indices, rows: slice) -> Array:
    """Some rows of some of a page's images, reading no others where the layout allows."""
    separate, depth, height, width, _ = page.shaped
    start, stop, _ = rows.indices(height)
    handle = page.parent.filehandle
    if page.is_final:
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        blocks = []
        for plane in planes.tolist():
            handle.seek(page.dataoffsets[0] + (plane * height + start) * width * dtype.itemsize)
            blocks.append(
                np.frombuffer(handle.read((stop - start) * width * dtype.itemsize), dtype)
            )
        return np.reshape(blocks, (len(planes), stop - start, width))
    if page.is_tiled or separate * depth > 1 or page.jpegtables or start >= stop:
        return page.asarray(maxworkers=1).reshape(-1, height, width)[planes, rows]
    first = start // page.rowsperstrip
    strips = []
    for strip in range(first, -(-stop // page.rowsperstrip)):
        handle.seek(page.dataoffsets[strip])
        strips.append(page.decode(handle.read(page.databytecounts[strip]), strip)[0])
    block = np.concatenate([strip.reshape(-1, width) for strip in strips])
    return block[None, start - first * page.rowsperstrip :][:, : stop - start]
