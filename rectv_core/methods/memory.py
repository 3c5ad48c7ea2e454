"""The size of a part, from which each method works out the memory that solving it takes."""

from dataclasses import dataclass

from rectv_core.devices.accelerator import MAX_STAGED_BYTES
from rectv_core.devices.footprint import Footprints
from rectv_core.numerics.projection.gridding import Grid


@dataclass(frozen=True)
class PartSize:
    """Upper bounds on the dimensions of a part, overlap included."""

    grid: Grid
    slices: int
    key_frames: int
    views: int
    rays: int  # distinct directions among the views
    block: float  # the slices that the projector works on at once
    change_weight: float

    @property
    def volume_bytes(self) -> int:
        """The bytes of one slice's key frames."""
        return 4 * self.key_frames * self.grid.width**2

    @property
    def sinogram_bytes(self) -> int:
        """The bytes of one slice's padded sinogram."""
        return 4 * self.views * self.grid.period

    @property
    def slices_at_once(self) -> float:
        """How many slices need working arrays: a block, and the one beside it for the gradient."""
        return min(self.slices, self.block + 1)

    def footprints(self, with_flow: bool = False) -> Footprints:
        """What each way of working on the part takes of a GPU's memory."""
        sizes = self.key_frames, self.views, self.rays
        return Footprints.of(
            self.grid, *sizes, with_flow * self.slices, self.block, self.change_weight
        )


@dataclass(frozen=True)
class Demand:
    """What solving a part takes."""

    host: int  # the most bytes in use in the host's memory
    slowdown: int = 1  # how many times as long it takes because it is streamed through a GPU


def staging_bytes(uploaded: int) -> int:
    """The pinned memory through which so many bytes reach a GPU. CuPy may round it up twofold."""
    return 2 * min(MAX_STAGED_BYTES, uploaded)
