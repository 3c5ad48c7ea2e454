"""Where a slab's arrays go: all on the device if they fit, and otherwise through it in chunks.

An estimate of a GPU's memory only chooses the first try. Each time that memory runs out all the
same, the chunks are halved.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.common.choices import Filter
from rectv_core.common.resources import size_in_words
from rectv_core.devices.accelerator import Accelerator, DeviceMemoryError
from rectv_core.devices.footprint import Footprint, Footprints
from rectv_core.devices.solver import ResidentSolver, Solver
from rectv_core.devices.streaming import StreamedSolver, cut_rows
from rectv_core.method.device import Device
from rectv_core.method.fbp import filtered_backprojection
from rectv_core.method.projection.projector import Projector
from rectv_core.method.projection.spectra import Geometry
from rectv_core.method.slab import SlabProblem

T = TypeVar("T")

_START: Filter = "hann"  # a smooth start spares the iterations that would go into removing noise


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


def start_solver(device: Device, slab: SlabProblem) -> Solver:
    if not isinstance(device, Accelerator):
        return start_resident(device, slab)
    rows = len(slab.sinograms)
    footprints = _footprints(slab.geometry, slab.weights, slab.model.flow is not None)
    if footprints.resident.needs(rows) <= device.free_bytes():
        with suppress(DeviceMemoryError):
            return start_resident(device, slab)
    heights = {gpu: footprints.streamed.rows_in(gpu.free_bytes()) for gpu in device.team()}
    if not (able := [gpu for gpu, height in heights.items() if height > 0]):
        raise _too_large(device, footprints.least(rows))
    return start_streamed(able, slab, min(heights[gpu] for gpu in able))


def start_resident(device: Device, slab: SlabProblem) -> ResidentSolver:
    """A solver with all its state on the device."""
    geometry, sinograms = slab.geometry, slab.sinograms
    projector = Projector(device, geometry, slab.weights)
    if callable(slab.start):
        volume = device.zeros(projector.volume_shape(len(sinograms)))
        for row in range(len(volume)):
            device.assign(volume[row], slab.start(row))
    else:
        volume = filtered_backprojection(projector.reweighted(slab.start), sinograms, _START)
    measured = device.upload(geometry.to_spectra(sinograms))
    return ResidentSolver(projector, measured, volume, slab.model)


def start_streamed(gpus: Sequence[Accelerator], slab: SlabProblem, tallest: int) -> Solver:
    """A solver with its state on the host, and room on each GPU for `tallest` rows and one more."""
    geometry, sinograms, weights = slab.geometry, slab.sinograms, slab.weights
    rows, width = len(sinograms), geometry.grid.width
    volume = gpus[0].pinned_zeros((rows, weights.shape[1], width, width))
    if callable(slab.start):
        for row, frames in enumerate(volume):
            frames[...] = slab.start(row)
    else:
        _backproject_in_chunks(gpus[0], geometry, sinograms, slab.start, _START, volume)
    measured = gpus[0].pinned_zeros(sinograms.shape)
    for row, sinogram in enumerate(sinograms):
        measured[row] = geometry.to_spectra(sinogram[None])

    def start(height: int) -> Solver:
        return StreamedSolver(gpus, geometry, weights, measured, volume, slab.model, height)

    footprint = _footprints(geometry, weights, slab.model.flow is not None).streamed
    return _shrinking(start, min(tallest, rows), gpus[0], footprint)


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

    footprint = _footprints(geometry, windows).backprojected
    _shrinking(fill, min(footprint.rows_in(gpu.free_bytes()), len(sinograms)), gpu, footprint)


def _shrinking(
    attempt: Callable[[int], T], tallest: int, gpu: Accelerator, footprint: Footprint
) -> T:
    """The result of the first attempt that memory suffices for, with ever shorter chunks."""
    while tallest > 0:
        with suppress(DeviceMemoryError):
            return attempt(tallest)
        tallest //= 2
    raise _too_large(gpu, footprint.needs(1))


def _footprints(geometry: Geometry, weights: Floats, flow: bool = False) -> Footprints:
    views, frames = weights.shape
    return Footprints.of(geometry.grid, frames, views, len(geometry.folding.angles), flow)


def _too_large(gpu: Accelerator, least: float) -> DeviceMemoryError:
    return DeviceMemoryError(
        f"The GPU ran out of memory. This job needs at least {size_in_words(least)} of it, and "
        f"{size_in_words(gpu.free_bytes())} are free. Stop other programs on it; or use a larger "
        "`binning`, fewer `half_turns`, a smaller `basis_size`, or `device: cpu`."
    )
