"""The solvers for a slab that does not fit on a GPU, or that stops fitting while it is solved.

The estimates of `footprint` only choose the first height of the chunks. Each time that a GPU runs
out of memory all the same, as when another program takes some, the chunks are halved.

A solver that follows the motion allocates again for each new flow and each registration, when the
GPU may have too little memory left. Instead of failing, a resident solver *spills* its state to the
host and goes on streamed, a streamed one takes shorter chunks, and registration moves to the CPU.
"""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from rectv_core.common.arrays import DeviceArray, Floats
from rectv_core.common.resources import size_in_words
from rectv_core.devices.accelerator import Accelerator, DeviceMemoryError
from rectv_core.devices.chunked_iteration import ChunkedIteration
from rectv_core.devices.chunks import max_axial_displacement, split_with_halos
from rectv_core.devices.footprint import Footprint, Footprints, footprints_of
from rectv_core.devices.select import host
from rectv_core.devices.solver import ResidentSolver, Solver, timing_rows
from rectv_core.numerics.flow.field import Flow
from rectv_core.numerics.flow.slab_solver import MotionInputs
from rectv_core.numerics.flow.warps import moving_intervals, rows_reached
from rectv_core.numerics.primal_dual import State
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.numerics.slab import Model

T = TypeVar("T")

log = logging.getLogger(__name__)


def gpus_and_chunk_rows(
    gpu: Accelerator, footprints: Footprints, slab_rows: int
) -> tuple[list[Accelerator], int]:
    """The GPUs, among `gpu` and its peers, that can hold a chunk, and the rows that fit on all."""
    max_rows = {each: footprints.streamed.max_rows(each.free_bytes()) for each in gpu.with_peers()}
    if not (usable := [each for each, rows in max_rows.items() if rows > 0]):
        raise _out_of_memory(gpu, footprints.least(slab_rows))
    return usable, min(max_rows[each] for each in usable)


def retry_with_shorter_chunks(
    attempt: Callable[[int], T], chunk_rows: int, gpus: Sequence[Accelerator], footprint: Footprint
) -> T:
    """Return `attempt(chunk_rows)`, halving the rows for as long as it runs out of GPU memory.

    `gpus` and `footprint` are for the error's message, if not even one row fits.
    """
    while chunk_rows > 0:
        with suppress(DeviceMemoryError):
            return attempt(chunk_rows)
        chunk_rows //= 2
    raise _out_of_memory(min(gpus, key=lambda gpu: gpu.free_bytes()), footprint.needs(1))


def _out_of_memory(gpu: Accelerator, needed: float) -> DeviceMemoryError:
    return DeviceMemoryError(
        f"The GPU ran out of memory. This job needs at least {size_in_words(needed)} of it, and "
        f"{size_in_words(gpu.free_bytes())} are free. Stop other programs on it; or use a larger "
        "`binning`, fewer `half_turns`, a smaller `basis_size`, or `device: cpu`."
    )


class _GpuMotionInputs(MotionInputs):
    """`MotionInputs` on a GPU. Work on it that runs out of memory is repeated on the CPU.

    No memory is reserved beforehand: a fragmented pool may refuse one large block where all the
    small ones would have fitted.
    """

    def estimate(self, estimator: Callable[[MotionInputs], Flow]) -> Flow:
        with suppress(DeviceMemoryError):
            return estimator(self)
        download = self.device.download
        rows = [(download(residual), download(derivative)) for residual, derivative in self.rows]
        return estimator(
            _fall_back_to_cpu(download(self.frames), rows, self.ramp, self.axial_limit)
        )


def _fall_back_to_cpu(
    key_frames: Floats, rows: list[tuple[Floats, Floats]], ramp: Floats, axial_limit: float
) -> MotionInputs:
    log.warning("The GPU has no room to register the frames, so the CPU does, which is slower.")
    return MotionInputs(host(), key_frames, rows, ramp, axial_limit)


class StreamedSolver(Solver):
    """A solver whose pinned `state` goes through the GPUs in chunks of `chunk_rows` + 1 rows.

    Those include the halos. Its `model` is on the host, and displacements along the axis are
    clipped to what the halos can cover.
    """

    def __init__(
        self,
        gpus: Sequence[Accelerator],
        geometry: Geometry,
        weights: Floats,
        state: State,
        model: Model,
        chunk_rows: int,
    ) -> None:
        super().__init__(host(), state, model)
        self._gpus, self._chunk_rows = gpus, min(chunk_rows, self.rows)
        self._footprint = footprints_of(geometry, weights, self.rows, model).streamed
        self._extra_halo = int(model.change_weight > 0)
        self._new_iteration = partial(ChunkedIteration, gpus, geometry, weights, state)
        self._iteration: ChunkedIteration | None = None  # None while the GPUs' memory is given up
        self.remodel(model)

    def initialize(self) -> None:
        """Do `PrimalDual.initialize`, for a state that no iteration has worked on yet."""
        self._allocated().initialize()

    def step(self) -> None:
        self._allocated().step(self.primal_step_scale)

    def remodel(self, model: Model) -> None:
        self._iteration = None  # to free its memory before the next one allocates
        self.model = model.on(host())
        self._allocated()

    def examine(self) -> MotionInputs:
        gpu, chosen = self._gpus[0], timing_rows(self.rows)
        (key_frames, derivatives), ramp = self._with_retries(
            lambda iteration: (iteration.examine(chosen), iteration.ramp)
        )
        self._iteration = None  # to leave the GPU's memory to the registration
        residuals = (self._state.residual[row] for row in chosen)
        rows = [*zip(residuals, derivatives, strict=True)]
        axial_limit = max_axial_displacement(self.rows, self._chunk_rows + 1, self._extra_halo)
        with suppress(DeviceMemoryError):
            return _GpuMotionInputs(gpu, gpu.upload(key_frames), rows, ramp, axial_limit)
        return _fall_back_to_cpu(key_frames, rows, ramp, axial_limit)

    def _allocated(self) -> ChunkedIteration:
        """The present iteration, or a new one with the tallest chunks that fit."""
        return self._iteration or self._with_retries(lambda iteration: iteration)

    def _with_retries(self, use: Callable[[ChunkedIteration], T]) -> T:
        """Return `use(iteration)`, with ever shorter chunks while it or its set-up lacks memory.

        `use` may be called several times, so it must not change the state.
        """

        def attempt(chunk_rows: int) -> T:
            # Only this call holds the iteration meanwhile, so a failure frees its memory.
            iteration, self._iteration, self._chunk_rows = self._iteration, None, chunk_rows
            iteration = iteration or self._build_iteration(chunk_rows + 1)
            result, self._iteration = use(iteration), iteration
            return result

        return retry_with_shorter_chunks(attempt, self._chunk_rows, self._gpus, self._footprint)

    def _build_iteration(self, max_height: int) -> ChunkedIteration:
        """An iteration whose chunks hold `max_height` rows. It clips the model's flow to suit."""
        moving = []
        if flow := self.model.flow:
            axial_limit = max_axial_displacement(self.rows, max_height, self._extra_halo)
            self.axial_motion_clipped |= flow.max_axial_shift() >= axial_limit
            flow = flow.clipped(axial_limit)
            self.model = replace(self.model, flow=flow)
            # Decided here for all GPUs: by its own rounding, one might warp beyond the halos.
            moving = moving_intervals(flow, self.rows)
        reach, gpus = rows_reached(moving), len(self._gpus)
        chunks = split_with_halos(self.rows, max_height, reach, gpus, self._extra_halo)
        return self._new_iteration(self.model, moving, chunks)


class SpillingSolver(ResidentSolver):
    """A solver that is resident on a GPU until that runs out of memory, and streamed from then on.

    Once it has spilled, it shares its state with a `StreamedSolver`, which does the iterations.
    """

    _streamed: StreamedSolver | None = None

    def step(self) -> None:
        if self._streamed:
            self._streamed.primal_step_scale = self.primal_step_scale
            self._streamed.step()
        else:
            super().step()

    def refill(self) -> None:
        with suppress(DeviceMemoryError):
            return super().refill()
        self._adopt_model(self._spill(self.model))
        return super().refill()

    def remodel(self, model: Model) -> None:
        if self._streamed:
            self._streamed.remodel(model)
        else:
            with suppress(DeviceMemoryError):
                return super().remodel(model)
        return self._adopt_model(self._streamed or self._spill(model))

    def examine(self) -> MotionInputs:
        if not self._streamed:
            with suppress(DeviceMemoryError):
                return _GpuMotionInputs(**vars(super().examine()))
        streamed = self._streamed or self._spill(self.model)
        inputs = streamed.examine()
        self._adopt_model(streamed)
        return inputs

    def _adopt_model(self, streamed: StreamedSolver) -> None:
        """Take over the streamed solver's model, whose flow it may have clipped."""
        self.model, self.axial_motion_clipped = streamed.model, streamed.axial_motion_clipped

    def _spill(self, model: Model) -> StreamedSolver:
        """Move the state to the host, free the GPU's memory, and go on streamed with `model`."""
        gpu, geometry, weights = self.device, self._projector.geometry, self._projector.weights
        assert isinstance(gpu, Accelerator)
        arrays = {name: _pinned_copy(gpu, array) for name, array in vars(self._state).items()}
        self.device, self._state = host(), State(**arrays)
        self.model = model = model.on(host())
        del self._iteration, self._projector
        footprints = footprints_of(geometry, weights, self.rows, model)
        gpus, chunk_rows = gpus_and_chunk_rows(gpu, footprints, self.rows)
        self._streamed = StreamedSolver(gpus, geometry, weights, self._state, model, chunk_rows)
        return self._streamed


def _pinned_copy(gpu: Accelerator, array: DeviceArray) -> Floats:
    values = gpu.pinned_zeros(array.shape, array.dtype)
    gpu.compute.fetch(array, values)
    gpu.compute.finish()
    return values
