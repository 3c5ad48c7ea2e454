"""Splitting a slab into chunks of rows that go through a GPU one after another.

A chunk has rows of its own, and a *halo*: copies of its neighbours' rows, which are needed to
update its own and are then thrown away. Usually the halo is the one row after it, for the forward
difference. If the sample moves along the axis, a warp reads up to `reach` rows away. An iteration
warps twice, for Aᵀ and then for A, so the halo is 2 · `reach` rows on either side. A change term
takes differences between the rows of what is warped, which needs one *extra* row on either side.
"""

import math
from itertools import count, pairwise
from typing import NamedTuple

from rectv_core.numerics.flow.projector import RowWindow

# Chunks that a GPU holds at once: one is copied while the other is computed. A third buffer would
# take the memory of taller chunks, which spend less on halos.
BUFFERS_PER_GPU = 2


class Chunk(NamedTuple):
    """Both slices are rows of the slab."""

    rows: slice  # its own
    held: slice  # its own and the halos

    @property
    def height(self) -> int:
        """The number of rows that it holds, halos included."""
        return self.held.stop - self.held.start

    @property
    def window(self) -> RowWindow:
        top = self.held.start
        return RowWindow(top, slice(self.rows.start - top, self.rows.stop - top))


def split_rows(rows: int, max_rows: int, gpus: int = 1) -> list[slice]:
    """Nearly equal runs of at most `max_rows` rows. If possible, each GPU gets as many of them."""
    number = min(rows, gpus * -(-rows // (max_rows * gpus)))
    return [slice(*ends) for ends in pairwise(rows * i // number for i in range(number + 1))]


def split_with_halos(
    rows: int, max_height: int, reach: int, gpus: int = 1, extra: int = 0
) -> list[Chunk]:
    """Chunks that hold at most `max_height` rows, for warps that read `reach` rows away.

    The list is empty if a halo would have to extend past the neighbouring chunk, into rows that
    the same iteration may already have changed.
    """
    if not reach:
        runs = split_rows(rows, max_height - 1, gpus)
        return [Chunk(run, slice(run.start, min(run.stop + 1, rows))) for run in runs]
    if rows <= max_height:
        return [Chunk(slice(0, rows), slice(0, rows))]
    # The first and the last chunk have more rows of their own, in place of a second halo.
    halo = 2 * reach + extra
    for gpu_count in (gpus, 1) if max_height > 2 * halo else ():
        runs = split_rows(rows - 2 * halo, max_height - 2 * halo, gpu_count)
        if len(runs) == 2 or (rows - 2 * halo) // len(runs) >= halo:
            own_rows = pairwise([0, *(halo + run.start for run in runs[1:]), rows])
            return [
                Chunk(slice(*ends), slice(run.start, run.stop + 2 * halo))
                for run, ends in zip(runs, own_rows, strict=True)
            ]
    return []


def max_axial_displacement(rows: int, max_height: int, extra: int = 0) -> float:
    """The longest displacement along the axis, in rows, whose halos fit in chunks so tall."""
    if rows <= max_height:
        return math.inf
    # A displacement d has a reach of d + 1. The limit is the first d for which d + 1 does not fit.
    return next(d for d in count() if not split_with_halos(rows, max_height, d + 2, 1, extra))
