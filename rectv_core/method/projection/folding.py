"""Folding of half-turns: views that look along the same line share one ray of the spectrum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.method.projection.gridding import LANES, Grid

# Views share a ray if that moves the image's rim by less than this many pixels.
_FOLD_WITHIN = 0.05
_FEWEST_IMAGES, MOST_IMAGES = 64, 256  # projected at once; the fewest give a GPU enough threads
_IDLE_LANES = 0.05  # of all, for the last batch being short

T = TypeVar("T")


@dataclass(frozen=True)
class Folding:
    """The distinct directions of a scan, and which one each view has."""

    angles: Floats  # ascending, within one half-turn from about 0
    direction: Indices  # for each view, its index in `angles`
    mirrored: Array  # for each view, whether it looks from the opposite side


def fold(angles: Floats, width: int) -> Folding:
    """Merge the `angles` that agree modulo π."""
    tolerance = _FOLD_WITHIN / (width / 2)
    half_turn, remainder = np.divmod(np.asarray(angles, float) + tolerance, np.pi)
    order = np.argsort(remainder)
    direction = np.empty(len(angles), np.intp)
    count, first = -1, -np.inf
    for view, angle in zip(order.tolist(), remainder[order].tolist(), strict=True):
        if angle > first + tolerance:
            count, first = count + 1, angle
        direction[view] = count
    mean = np.bincount(direction, remainder) / np.bincount(direction)
    return Folding(mean - tolerance, direction, half_turn % 2 == 1)


@dataclass(frozen=True)
class Batch(Generic[T]):
    """Up to `LANES` images, the rays through them that some view needs, and how views mix those.

    The mixing is a sparse matrix in compressed rows. Its row `ray * LANES + lane` lists the
    `lines` of the sinogram (`row * views + view`) that take that image's ray, with `weights`.
    """

    images: T  # `row * stride + frame`
    rays: T
    starts: T
    lines: T
    weights: T


def rows_at_once(frames: int, views: int, rays: int) -> int:
    """The fewest rows that are projected as quickly, row for row, as any more would be."""
    if own_rays(frames, views, rays):
        return LANES
    heights = range(math.ceil(_FEWEST_IMAGES / frames), max(MOST_IMAGES // frames, 1) + 1)
    return min(heights, key=lambda n: max(-n * frames % LANES / (n * frames), _IDLE_LANES))


def own_rays(frames: int, views: float, rays: int) -> bool:
    """Whether frames look along different rays, so that a batch had better keep to one frame."""
    return rays > 2.5 * views / frames


def batches(
    grid: Grid, folding: Folding, weights: Floats, rows: int, stride: int
) -> Iterator[Batch[Array]]:
    """Divide the frames of `rows` rows, mixed into views by `weights` (view, frame).

    The volume may have more frames than that: `stride` in each row.
    """
    views, frames = weights.shape
    by_frame = sparse.csr_array(weights.T.astype(np.float32))
    images = np.arange(rows * frames, dtype=np.int32)
    if by_frame.nnz < weights.size / 2:
        # A local basis: rows of the same frame need only that frame's own views, even if angles
        # never repeat. With a global one, frames of the same row touch the fewest lines instead.
        images = images.reshape(rows, frames).T.ravel()
    for start in range(0, len(images), LANES):
        chosen = images[start : start + LANES]
        terms = by_frame[chosen % frames].tocoo()
        lane, view = terms.row, terms.col
        needed, ray = np.unique(folding.direction[view], return_inverse=True)
        mixing = sparse.csr_array(
            (terms.data, (ray * LANES + lane, chosen[lane] // frames * views + view)),
            shape=(len(needed) * LANES, rows * views),
        )
        yield Batch(
            images=chosen // frames * stride + chosen % frames,
            rays=grid.rays(folding.angles[needed]),
            starts=mixing.indptr.astype(np.int32),
            lines=mixing.indices.astype(np.int32),
            weights=mixing.data,
        )
