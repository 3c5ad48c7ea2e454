"""Estimates of the memory that solving a slab takes, as a function of its number of rows.

They are counted from the arrays that the solver allocates, at 4 bytes a float. The planner sizes
the parts by them, and `placement` chooses between resident and streamed. All are of a GPU's memory,
except where they take `on_gpu`, or are for the pyramid or the field: those also serve the host.

`frames` is the number of key frames.
"""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass

from rectv_core.common.arrays import Floats
from rectv_core.devices.chunks import BUFFERS_PER_GPU
from rectv_core.devices.cuda.flow.source import VOXELS_AT_ONCE
from rectv_core.devices.cuda.layout import RadonLayout, max_views, threads_per_row, view_bytes
from rectv_core.numerics.device import dual_components
from rectv_core.numerics.flow.field import SPACING, node_count
from rectv_core.numerics.flow.projector import SPARE_IMAGES
from rectv_core.numerics.projection.folding import rows_at_once
from rectv_core.numerics.projection.gridding import Grid
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.numerics.slab import Model

# The share of free memory to plan on. The rest is for small tables, and for CUDA itself. More risks
# running out and starting again; less streams slabs that would have fitted.
_USABLE_SHARE = 0.95
# Images for each row: of a warp between its passes; and of a pair being registered, with its blur.
_WARPER_IMAGES, _PAIR_IMAGES = 4, 4
# Floats for each node and interval: in a flow; and the most that registration has besides, while it
# sums the moments, and while it solves for a smooth field.
_FLOW_FLOATS, _MOMENT_FLOATS, _SMOOTHING_FLOATS = 5, 24, 36
# The CPU runs a formula on this many nodes at once, or on one interval if that has more. With more,
# its temporaries, of this many floats a node, leave the cache; fewer take more calls.
NODES_AT_ONCE, _TEMPORARY_FLOATS = 2**15, 12


@dataclass(frozen=True)
class Footprint:
    """Bytes as a function of the rows: fixed + per_row · rows + each nonlinear term of the rows."""

    fixed: int = 0
    per_row: int = 0
    nonlinear: tuple[Callable[[int], float], ...] = ()

    def __add__(self, other: "Footprint") -> "Footprint":
        return Footprint(
            self.fixed + other.fixed, self.per_row + other.per_row, self.nonlinear + other.nonlinear
        )

    def bytes(self, rows: int) -> float:
        """The bytes in use with so many rows."""
        return self.fixed + rows * self.per_row + sum(term(rows) for term in self.nonlinear)

    def needs(self, rows: int) -> float:
        """The bytes that must be free for so many rows, which includes a margin."""
        return self.bytes(rows) / _USABLE_SHARE

    def max_rows(self, free: int) -> int:
        """The most rows that `free` bytes are enough for."""
        return bisect_right(range(1, int(free) // self.per_row + 1), float(free), key=self.needs)


@dataclass(frozen=True)
class Footprints:
    """The GPU footprint of each way to work on a slab."""

    backprojected: Footprint  # FBP
    resident: Footprint
    streamed: Footprint  # by the rows of a chunk, not counting one row of halo

    @classmethod
    def of(
        cls,
        grid: Grid,
        frames: int,
        views: int,
        directions: int,
        flow_rows: int = 0,
        block_rows: float = 0,
        change_weight: float = 0,
    ) -> "Footprints":
        """The footprints for `views` that have so many distinct `directions`.

        `flow_rows` is the height of the slab if it has a flow, and 0 if it has none. `block_rows`
        overrides `rows_at_once`.
        """
        layout = RadonLayout(grid, directions)
        block = block_rows or rows_at_once(frames, views, directions)
        # The bytes of one row: of a volume, of spectra, of a `State`, and of `PrimalDual`'s arrays.
        volume, spectra = 4 * frames * grid.width**2, 4 * views * grid.period
        dual = dual_bytes(volume, change_weight)
        state = volume + dual + 3 * spectra
        working = volume + spectra + 3 * 4 * threads_per_row(grid.width, views * grid.period)

        def detector_fft(rows: int) -> int:
            return min(rows * views, max_views(grid.period)) * view_bytes(grid.period)

        def backprojection(rows: int) -> float:
            held = min(rows, int(block))
            return held * spectra + layout.peak_bytes(held * frames) + detector_fft(held)

        def iteration(rows: int) -> float:
            if flow_rows:
                return rows * working + layout.peak_bytes(max(rows * frames, rows + SPARE_IMAGES))
            images = min(rows, int(block)) * frames
            return min(rows, block + 1) * working + layout.peak_bytes(images)

        tables = Footprint(layout.table_bytes)
        # A refill adds its mask, which is no larger than a row of spectra, and its FFT.
        resident = tables + Footprint(spectra, state, (iteration, detector_fft))
        # Each buffer also has one row of p, from above its chunk.
        streamed = Footprint(BUFFERS_PER_GPU * dual, BUFFERS_PER_GPU * state)
        if flow_rows:
            resident += flow_footprint(grid, frames, on_gpu=True)
            # Each GPU has the whole field. It registers only while it has no chunks.
            nodes = node_count(flow_rows) * node_count(grid.width) ** 2
            field = Footprint(4 * _FLOW_FLOATS * (frames - 1) * nodes)
            streamed += _warping_footprint(grid, frames) + field
        halo_and_iteration = Footprint(streamed.per_row, 0, (lambda rows: iteration(rows + 1),))
        streamed += tables + halo_and_iteration
        return cls(tables + Footprint(0, volume, (backprojection,)), resident, streamed)

    def least(self, rows: int) -> float:
        """The fewest free bytes in which a slab of `rows` rows can be solved, in either way."""
        return min(self.resident.needs(rows), self.streamed.needs(1))


def footprints_of(
    geometry: Geometry, weights: Floats, rows: int = 0, model: Model | None = None
) -> Footprints:
    """`Footprints.of` a slab whose basis has these `weights` (view, frame). FBP needs no more."""
    (views, frames), model = weights.shape, model or Model(0, 0)
    sizes = frames, views, len(geometry.folding.angles), rows if model.flow else 0
    return Footprints.of(geometry.grid, *sizes, change_weight=model.change_weight)


def dual_bytes(volume_bytes: int, change_weight: float) -> int:
    """The bytes of the duals p and q of a volume. Each of their components has half its size."""
    return dual_components(change_weight) * volume_bytes // 2


def flow_footprint(grid: Grid, frames: int, on_gpu: bool = False) -> Footprint:
    """All that following the motion adds to the solver's own memory."""

    def extra_warps(rows: int) -> int:
        return (_WARPER_IMAGES + 1) * _extra_warp_bytes(grid, frames, rows) if on_gpu else 0

    warping = _warping_footprint(grid, frames) + Footprint(nonlinear=(extra_warps,))
    return warping + field_footprint(grid, frames) + registration_footprint(grid, frames, on_gpu)


def field_footprint(grid: Grid, frames: int) -> Footprint:
    """The memory of one `Flow`."""
    return _nodes_footprint(grid, _FLOW_FLOATS * (frames - 1))


def pyramid_footprint(grid: Grid, frames: int, views: int) -> Footprint:
    """The sinograms and key frames of the coarser levels, and one row while it is enlarged."""
    return Footprint(
        3 * 4 * frames * grid.width**2, frames * grid.width**2 + 4 * views * grid.period
    )


def registration_footprint(grid: Grid, frames: int, on_gpu: bool = False) -> Footprint:
    """The most that `register` and `validate_flow` take on their device, besides the key frames."""
    intervals = frames - 1
    moments = _nodes_footprint(grid, _MOMENT_FLOATS * intervals)
    smoothing = _nodes_footprint(grid, _SMOOTHING_FLOATS * intervals)

    def peak(rows: int) -> float:
        extra = _extra_warp_bytes(grid, frames, rows) if on_gpu else 0
        images = (_WARPER_IMAGES + _PAIR_IMAGES) * (rows * 4 * grid.width**2 + extra)
        nodes = _nodes_footprint(grid, 1).bytes(rows) / 4
        at_once = max(nodes, min(intervals * nodes, NODES_AT_ONCE))
        temporaries = 0 if on_gpu else 4 * _TEMPORARY_FLOATS * at_once
        return max(images + moments.bytes(rows), smoothing.bytes(rows) + temporaries)

    return Footprint(nonlinear=(peak,))


def _warping_footprint(grid: Grid, frames: int) -> Footprint:
    """The time differences, the warper's arrays, and the warped images that await projection."""
    image = 4 * grid.width**2
    return Footprint(SPARE_IMAGES * image, (frames + _WARPER_IMAGES + 1) * image)


def _extra_warp_bytes(grid: Grid, frames: int, rows: int) -> int:
    """One image a row for each further warp that a GPU makes at once, if the slab is small."""
    voxels = rows * grid.width**2
    return 4 * max(min((frames - 1) * voxels, VOXELS_AT_ONCE) - voxels, 0)


def _nodes_footprint(grid: Grid, floats: float) -> Footprint:
    """So many `floats` for each node. Nodes reach to or past the last row: up to 1½ planes more."""
    plane = int(4 * floats * node_count(grid.width) ** 2)
    return Footprint(3 * plane // 2, plane // SPACING)
