"""Starting the work on a slab in the right place: all on the device if it fits, or else in chunks.

On the CPU everything is resident. On a GPU, the resident way is tried if `footprint` estimates that
it fits. If it does not, or the GPU runs out of memory all the same, the slab is kept on the host
and streamed.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from rectv_core.common.arrays import DeviceArray, Floats
from rectv_core.common.choices import Filter
from rectv_core.devices.accelerator import Accelerator, DeviceMemoryError
from rectv_core.devices.chunks import split_rows
from rectv_core.devices.footprint import Footprints, footprints_of
from rectv_core.devices.select import host
from rectv_core.devices.solver import ResidentSolver, Solver
from rectv_core.devices.streaming import (
    SpillingSolver,
    StreamedSolver,
    gpus_and_chunk_rows,
    retry_with_shorter_chunks,
)
from rectv_core.numerics.device import Device
from rectv_core.numerics.fbp import filtered_backprojection
from rectv_core.numerics.flow.pyramid import Level
from rectv_core.numerics.flow.search import Search
from rectv_core.numerics.primal_dual import State
from rectv_core.numerics.projection.projector import Projector
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.numerics.slab import SlabProblem

# The filter of the FBP that the iteration starts from. A smooth start spares the iterations that
# would go into removing its noise.
_START_FILTER: Filter = "hann"


def backproject(
    device: Device, geometry: Geometry, sinograms: Floats, weights: Floats, filter: Filter
) -> tuple[Device, DeviceArray]:
    """The device that holds the FBP volume (row, frame, y, x), and that volume.

    It is on the host if `device` is a GPU that cannot hold it. `weights` are `half_turn_weights`.
    """
    rows, footprint = len(sinograms), footprints_of(geometry, weights).backprojected
    if not isinstance(device, Accelerator):
        return device, filtered_backprojection(
            Projector(device, geometry, weights), sinograms, filter
        )
    if footprint.needs(rows) <= device.free_bytes():
        with suppress(DeviceMemoryError):
            # The projector has no name, so that its memory is free again if this fails.
            return device, filtered_backprojection(
                Projector(device, geometry, weights), sinograms, filter
            )
    width = geometry.grid.width
    volume = np.empty((rows, weights.shape[1], width, width), np.float32)
    _backproject_in_chunks(device, geometry, sinograms, weights, filter, volume)
    return host(), volume


def start_search(
    device: Device, search: Search, finest: Level, report_progress: Callable[[float], None]
) -> Solver:
    """Find the motion on the coarse levels, and return the solver that goes on at full size.

    The levels are kept on a GPU if the slab itself will be resident there, and else on the host.
    """
    start, geometry = partial(start_solver, device), finest.geometry
    if not isinstance(device, Accelerator):
        return start(search.full_size_problem(device, start, finest, report_progress))
    sizes = search.intervals + 1, len(geometry.angles), len(geometry.folding.angles), finest.rows
    footprints = Footprints.of(geometry.grid, *sizes, change_weight=search.final.change_weight)
    if footprints.resident.needs(finest.rows) <= device.free_bytes():
        with suppress(DeviceMemoryError):
            return start(search.full_size_problem(device, start, finest, report_progress))
    return start(search.full_size_problem(host(), start, finest, report_progress))


def start_solver(device: Device, slab: SlabProblem) -> Solver:
    """A solver for `slab`, ready for its first iteration: resident if it fits, or else streamed."""
    if not isinstance(device, Accelerator):
        return start_resident(device, slab)
    rows, flow = len(slab.sinograms), slab.model.flow
    footprints = footprints_of(slab.geometry, slab.weights, rows, slab.model)
    # If the flow is on the GPU, `start_search` has found that the slab fits. Its levels now take
    # some of that memory, so asking again would count them twice.
    if (flow and flow.device is device) or footprints.resident.needs(rows) <= device.free_bytes():
        with suppress(DeviceMemoryError):
            return start_resident(device, slab)
    gpus, chunk_rows = gpus_and_chunk_rows(device, footprints, rows)
    return start_streamed(gpus, _on_host(device, slab), chunk_rows)


def start_resident(device: Device, slab: SlabProblem) -> ResidentSolver:
    """A solver with all its state on the device."""
    geometry, sinograms = slab.geometry, slab.sinograms
    projector = Projector(device, geometry, slab.weights)
    if isinstance(slab.start, np.ndarray):
        volume = filtered_backprojection(projector.reweighted(slab.start), sinograms, _START_FILTER)
    else:
        volume = device.zeros(projector.volume_shape(len(sinograms)))
    if callable(slab.start):
        for row in range(len(volume)):
            device.assign(volume[row], slab.start(row))
    measured = device.zeros(sinograms.shape)
    device.to_spectra(geometry, sinograms, None, measured)
    kind = SpillingSolver if isinstance(device, Accelerator) else ResidentSolver
    solver = kind(projector, measured, volume, slab.model)
    solver.unmeasured = slab.unmeasured
    return solver


def start_streamed(gpus: Sequence[Accelerator], slab: SlabProblem, chunk_rows: int) -> Solver:
    """A solver with its state on the host, whose chunks hold up to `chunk_rows` + 1 rows."""
    geometry, sinograms, weights = slab.geometry, slab.sinograms, slab.weights
    rows, width = len(sinograms), geometry.grid.width
    volume = gpus[0].pinned_zeros((rows, weights.shape[1], width, width))
    if callable(slab.start):
        for row, key_frames in enumerate(volume):
            key_frames[...] = slab.start(row)
    elif slab.start is not None:
        _backproject_in_chunks(gpus[0], geometry, sinograms, slab.start, _START_FILTER, volume)
    measured = gpus[0].pinned_zeros(sinograms.shape)
    geometry.to_spectra(sinograms, out=measured)
    state = State.initial(measured, volume, slab.model, gpus[0].pinned_zeros)
    solver = StreamedSolver(gpus, geometry, weights, state, slab.model, chunk_rows)
    solver.unmeasured = slab.unmeasured
    solver.initialize()
    return solver


def _on_host(device: Device, slab: SlabProblem) -> SlabProblem:
    """The same problem, with its sinograms and its starting rows brought from `device`."""
    if callable(start_of_row := slab.start):
        slab = replace(slab, start=lambda row: device.download(start_of_row(row)))
    return replace(slab, sinograms=device.download(slab.sinograms))


def _backproject_in_chunks(
    gpu: Accelerator,
    geometry: Geometry,
    sinograms: Floats,
    weights: Floats,
    filter: Filter,
    out: Floats,
) -> None:
    """Write the FBP volume to `out` on the host. Its rows are independent, so need no halos."""

    def attempt(chunk_rows: int) -> None:
        projector = Projector(gpu, geometry, weights)
        for rows in split_rows(len(sinograms), chunk_rows):
            volume = filtered_backprojection(projector, sinograms[rows], filter)
            for row, key_frames in enumerate(out[rows]):  # so that the host needs no second volume
                key_frames[...] = gpu.download(volume[row])
            del volume  # to free its memory before the next chunk allocates

    footprint = footprints_of(geometry, weights).backprojected
    chunk_rows = min(footprint.max_rows(gpu.free_bytes()), len(sinograms))
    retry_with_shorter_chunks(attempt, chunk_rows, [gpu], footprint)
