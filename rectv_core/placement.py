"""Where a slab's arrays go: all on the device if they fit, and otherwise through it in chunks.

An estimate of a GPU's memory only chooses the first try. Each time that memory runs out all the
same, the chunks are halved.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from rectv_core.arrays import Floats
from rectv_core.devices.base import Accelerator, Device, DeviceMemoryError
from rectv_core.fbp import filtered_backprojection
from rectv_core.parameters.solver import Filter
from rectv_core.projection.gridding import LANES
from rectv_core.projection.projector import Projector
from rectv_core.projection.spectra import Geometry
from rectv_core.resources import size_in_words
from rectv_core.solver import Iteration, Solver
from rectv_core.streaming import HALOS, SLOTS, StreamedSolver, cut_rows

T = TypeVar("T")

_START: Filter = "hann"  # a smooth start spares the iterations that would go into removing noise
_USABLE = 0.95  # of a GPU's free memory; the rest is for small tables, and for CUDA itself


@dataclass(frozen=True)
class Inversion:
    """A slab to solve."""

    geometry: Geometry
    sinograms: Floats  # (row, view, `geometry.columns`)
    weights: Floats  # (view, frame) of the basis
    windows: Floats  # (view, frame) of the filtered back-projection to start from
    tv_weight: float
    time_scale: float


@dataclass(frozen=True)
class _Footprint:
    """The bytes that some rows take on a GPU."""

    fixed: int
    row: int

    @classmethod
    def of(
        cls, geometry: Geometry, weights: Floats, volumes: int, sinograms: int, halos: int = 0
    ) -> "_Footprint":
        """For so many arrays that are shaped like the volume, and like the data."""
        grid, (views, frames), rays = geometry.grid, weights.shape, len(geometry.folding.angles)
        row = 4 * (volumes * frames * grid.width**2 + sinograms * views * grid.period)
        # The grid of the transform, as much again for cuFFT to work in, and the samples.
        return cls(4 * LANES * (2 * grid.cells**2 + rays * grid.period) + halos * row, row)

    def needs(self, rows: int) -> float:
        return (self.fixed + rows * self.row) / _USABLE

    def rows_on(self, gpu: Accelerator) -> int:
        return int(_USABLE * gpu.free_bytes() - self.fixed) // self.row


def backproject(
    device: Device, geometry: Geometry, sinograms: Floats, windows: Floats, filter: Filter
) -> Floats:
    """The filtered back-projection (row, frame, y, x), on the host."""
    if not isinstance(device, Accelerator):
        projector = Projector(device, geometry, windows)
        return device.download(filtered_backprojection(projector, sinograms, filter))
    width = geometry.grid.width
    volume = np.empty((len(sinograms), windows.shape[1], width, width), np.float32)
    _backproject_in_chunks(device, geometry, sinograms, windows, filter, volume)
    return volume


def start_solver(device: Device, inversion: Inversion) -> Iteration:
    if not isinstance(device, Accelerator):
        return start_resident(device, inversion)
    slab = len(inversion.sinograms)
    resident = _Footprint.of(inversion.geometry, inversion.weights, volumes=6, sinograms=4)
    if resident.rows_on(device) >= slab:
        with suppress(DeviceMemoryError):
            return start_resident(device, inversion)
    footprint = _streamed(inversion)
    heights = {gpu: rows for gpu in device.team() if (rows := footprint.rows_on(gpu)) > 0}
    if not heights:
        raise _too_large(device, min(resident.needs(slab), footprint.needs(1)))
    return start_streamed([*heights], inversion, min(heights.values()))


def start_resident(device: Device, inversion: Inversion) -> Solver:
    """A solver with all its state on the device."""
    geometry, sinograms = inversion.geometry, inversion.sinograms
    volume = filtered_backprojection(
        Projector(device, geometry, inversion.windows), sinograms, _START
    )
    projector = Projector(device, geometry, inversion.weights)
    measured = device.upload(geometry.to_spectra(sinograms))
    return Solver(projector, measured, volume, inversion.tv_weight, inversion.time_scale)


def start_streamed(gpus: Sequence[Accelerator], inversion: Inversion, tallest: int) -> Iteration:
    """A solver with its state on the host, and chunks of at most `tallest` rows."""
    geometry, sinograms, weights = inversion.geometry, inversion.sinograms, inversion.weights
    rows, width = len(sinograms), geometry.grid.width
    volume = gpus[0].pinned_zeros((rows, weights.shape[1], width, width))
    _backproject_in_chunks(gpus[0], geometry, sinograms, inversion.windows, _START, volume)
    measured = gpus[0].pinned_zeros(sinograms.shape)
    for row, sinogram in enumerate(sinograms):
        measured[row] = geometry.to_spectra(sinogram[None])

    def start(height: int) -> Iteration:
        factors = inversion.tv_weight, inversion.time_scale
        return StreamedSolver(gpus, geometry, weights, measured, volume, *factors, height)

    return _shrinking(start, min(tallest, rows), gpus[0], _streamed(inversion))


def _backproject_in_chunks(
    gpu: Accelerator,
    geometry: Geometry,
    sinograms: Floats,
    windows: Floats,
    filter: Filter,
    out: Floats,
) -> None:
    """Rows do not couple, so no halos; and the host's filtering leaves nothing to overlap."""

    def fill(tallest: int) -> None:
        projector = Projector(gpu, geometry, windows)
        for rows in cut_rows(len(sinograms), tallest):
            volume = filtered_backprojection(projector, sinograms[rows], filter)
            for row, frames in enumerate(out[rows]):  # so that the host needs no second volume
                frames[...] = gpu.download(volume[row])
            del volume  # before the next chunk takes its memory

    footprint = _Footprint.of(geometry, windows, volumes=1, sinograms=1)
    _shrinking(fill, min(footprint.rows_on(gpu), len(sinograms)), gpu, footprint)


def _shrinking(
    attempt: Callable[[int], T], tallest: int, gpu: Accelerator, footprint: _Footprint
) -> T:
    """The result of the first attempt that memory suffices for, with ever shorter chunks."""
    while tallest > 0:
        with suppress(DeviceMemoryError):
            return attempt(tallest)
        tallest //= 2
    raise _too_large(gpu, footprint.needs(1))


def _streamed(inversion: Inversion) -> _Footprint:
    """A slot holds f, p and three arrays like the data. The slots of a GPU share f̄ and A f̄."""
    volumes, sinograms = 5 * SLOTS + 1, 3 * SLOTS + 1
    return _Footprint.of(inversion.geometry, inversion.weights, volumes, sinograms, HALOS)


def _too_large(gpu: Accelerator, least: float) -> DeviceMemoryError:
    return DeviceMemoryError(
        f"The GPU ran out of memory. This job needs at least {size_in_words(least)} of it, and "
        f"{size_in_words(gpu.free_bytes())} are free. Stop other programs on it; or use a larger "
        "`binning`, fewer `half_turns`, a smaller `basis_size`, or `device: cpu`."
    )
