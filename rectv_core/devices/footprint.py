"""How much of a GPU's memory the rows of a slab take."""

from dataclasses import dataclass

from rectv_core.devices.streaming import SLOTS
from rectv_core.method.flow.field import SPACING, node_count
from rectv_core.method.flow.projector import SPARE_IMAGES
from rectv_core.method.projection.gridding import LANES, Grid

_USABLE = 0.95  # of what is free; the rest is for small tables, and for CUDA itself
_FLOATS_A_NODE = 36  # during registration: its equations, and a few copies of the field


@dataclass(frozen=True)
class Footprint:
    """In bytes."""

    fixed: int
    row: int

    def needs(self, rows: int) -> float:
        return (self.fixed + rows * self.row) / _USABLE

    def rows_in(self, free: int) -> int:
        return int(_USABLE * free - self.fixed) // self.row


def flow_footprint(grid: Grid, frames: int) -> Footprint:
    """What following the motion adds to the solver's own memory, on any device."""
    image, nodes = 4 * grid.width**2, 4 * frames * node_count(grid.width) ** 2
    # The changes; then the images that two warpers, the blur and the instants work in.
    images = frames + 13
    plane = _FLOATS_A_NODE * nodes
    return Footprint(SPARE_IMAGES * image + 2 * plane, images * image + plane // SPACING)


@dataclass(frozen=True)
class Footprints:
    """Of each way to work on a slab."""

    backprojected: Footprint
    resident: Footprint
    streamed: Footprint  # by the height of a chunk

    @classmethod
    def of(cls, grid: Grid, frames: int, views: int, rays: int, flow: bool = False) -> "Footprints":
        """`rays` counts the distinct directions among the `views`."""
        volume, data = 4 * frames * grid.width**2, 4 * views * grid.period
        # The grid of the transform, as much again for cuFFT to work in, and the samples.
        transform = 4 * LANES * (2 * grid.cells**2 + rays * grid.period)
        state, scratch = 5 * volume + 3 * data, volume + data
        if flow:
            following = flow_footprint(grid, frames)
            transform, scratch = transform + following.fixed, scratch + following.row
        conveyor = SLOTS * state + scratch
        return cls(
            backprojected=Footprint(transform, scratch),
            resident=Footprint(transform, state + scratch),
            streamed=Footprint(transform + conveyor + SLOTS * volume, conveyor),  # with the halos
        )

    def least(self, rows: int) -> float:
        """The free bytes without which a slab of `rows` rows cannot be solved."""
        return min(self.resident.needs(rows), self.streamed.needs(1))
