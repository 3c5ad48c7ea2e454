"""How much memory a part of a job takes: what every method needs, plus what its own reports."""

import math
from dataclasses import dataclass

from rectv_core.corrections.reference import LOBES
from rectv_core.devices.accelerator import TRANSFER_BYTES
from rectv_core.methods import TV
from rectv_core.methods.base import Method
from rectv_core.methods.memory import Demand, PartSize
from rectv_core.methods.problem import Problem
from rectv_core.numerics.projection.folding import MAX_IMAGES_AT_ONCE, frames_have_own_directions
from rectv_core.numerics.projection.gridding import LANES, Grid
from rectv_core.numerics.projection.spectra import VIEWS_AT_ONCE

# A reference is reconstructed in fixed blocks of so many slices, so that its picture is the same
# however the job is divided. With their overlap they fill one batch of the projector.
REFERENCE_OVERLAP = 2
REFERENCE_BLOCK = LANES - 2 * REFERENCE_OVERLAP


@dataclass(frozen=True)
class Workload:
    """The facts about a job from which the memory of any of its parts follows."""

    problem: Problem
    method: Method
    views: int
    views_per_half_turn: float  # where they are densest
    rays: int  # distinct directions among all the views
    local_basis: bool
    reading_bytes: int  # what the corrections need beyond their output
    reference_views: int = 0

    @property
    def smallest_part(self) -> tuple[int, int]:
        """Its slices and frames: one of each, and the overlap on both sides."""
        slice_overlap, frame_overlap = self.method.overlaps(self.problem)
        slices, frames = len(self.problem.solved), self.problem.timeline.size
        return min(slices, 1 + 2 * slice_overlap), min(frames, 1 + 2 * frame_overlap)

    def size(self, slices: int, frames: int) -> PartSize:
        """Bounds that hold for every part of up to so many slices and frames."""
        timeline, keys = self.problem.timeline, self.method.key_frames(frames)
        span = frames * timeline.interval
        views = min(self.views, math.ceil(span * self.views_per_half_turn) + 2)
        rays = min(views, self.rays)
        # A part with sparser views may take more slices at once, so assume one with fewer.
        fewer = 0.8 * min(views, self.views * frames / timeline.size)
        block = max(
            MAX_IMAGES_AT_ONCE / frames,
            LANES if frames_have_own_directions(keys, fewer, rays) else 1,
        )
        return PartSize(
            self.problem.grid, slices, keys, views, rays, block, self.problem.change_weight
        )

    def demand(self, slices: int, frames: int, gpu: int | None = None) -> Demand | None:
        """What such a part takes on the CPU, or with a GPU that has `gpu` bytes free.

        None if that GPU is too small for it.
        """
        size, grid = self.size(slices, frames), self.problem.grid
        shared = self._shared_bytes(size, frames, on_gpu=gpu is not None)
        own, before = _solving(self.method, size, gpu), self._reference_bytes(size, gpu)
        if own is None or before is None:
            return None
        if self.problem.reference:  # its slices, and the sinograms with and without them
            shared += slices * (4 * grid.width**2 + size.sinogram_bytes)
        return Demand(shared + max(own.host, before), own.slowdown)

    def _reference_bytes(self, part: PartSize, gpu: int | None) -> int | None:
        """What a block of the reference takes, which is free again before the part is solved."""
        if not (reference := self.problem.reference):
            return 0
        grid = Grid(self.problem.width + 2 * reference.margin)
        views = max(self.reference_views, part.views)  # which stand in where it has no rows
        slices = min(LANES, len(self.problem.solved) + 2 * REFERENCE_OVERLAP)
        size = PartSize(grid, slices, 1, views, views, slices, 0)
        # The slices as read, then interpolated, and then extended.
        reading = (3 * slices + 2 * LOBES) * size.sinogram_bytes + 2 * slices * size.volume_bytes
        solving = _solving(TV, size, gpu)
        return solving.host + reading if solving else None

    def _shared_bytes(self, size: PartSize, frames: int, on_gpu: bool) -> int:
        """The host's memory for reading, writing and the projector's tables."""
        slices, views, keys, sinogram = (
            size.slices,
            size.views,
            size.key_frames,
            size.sinogram_bytes,
        )
        undivided = (slices, frames) == (len(self.problem.solved), self.problem.timeline.size)
        # Beside this part's sinograms, the next part is being read, which takes three such arrays.
        reading = slices * (1 if undivided and not on_gpu else 4 - undivided) * sinogram
        # One frame is on its way to the disk, and so is all of the part before.
        image = 4 * size.grid.width**2
        frame = _pinned_bytes(slices, image) if on_gpu else slices * image
        writing = (1 + frames * (not undivided)) * frame + 6 * image
        # The projector keeps a few numbers for each nonzero weight, and each ray of each frame.
        tables = 64 * views * (2 if self.local_basis else keys) + 64 * size.rays * keys
        tables += 48 * views * keys
        spectra = 5 * sinogram + 48 * min(views, VIEWS_AT_ONCE) * size.grid.period
        return reading + writing + tables + spectra + self.reading_bytes


def _solving(method: Method, size: PartSize, gpu: int | None) -> Demand | None:
    """What the method's own arrays and the projector's take of the host."""
    if gpu is not None:
        return method.gpu_demand(size, gpu)
    grid = size.grid
    projector = 4 * LANES * (grid.width * (grid.cells + 16) + size.rays * grid.period)
    return Demand(math.ceil(projector + method.cpu_bytes(size)))


def _pinned_bytes(images: int, image_bytes: int) -> int:
    """The memory into which a GPU copies images: in batches, each rounded up to a power of two."""
    batch = min(max(TRANSFER_BYTES // image_bytes, 1), images)
    return math.ceil(images / batch) << (batch * image_bytes - 1).bit_length()
