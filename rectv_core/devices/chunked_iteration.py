"""The primal-dual iteration on a slab in pinned host memory, one chunk at a time on the GPUs.

A *pass* copies each chunk to a GPU, computes on it, and copies its own rows back. The copies are
double-buffered: each GPU has two buffers and three queues, so that one chunk is uploaded while the
one before is computed and downloaded. Several GPUs take the chunks in turn.

Events ensure that every halo is read before the same pass overwrites its rows on the host. So the
result is that of the undivided slab.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from rectv_core.common.arrays import DeviceArray, Floats
from rectv_core.devices.accelerator import Accelerator, Event
from rectv_core.devices.chunks import BUFFERS_PER_GPU, Chunk
from rectv_core.numerics.device import DUAL_TYPE, GRADIENT_COMPONENTS
from rectv_core.numerics.flow.warps import MovingInterval
from rectv_core.numerics.primal_dual import PrimalDual, State
from rectv_core.numerics.projection.projector import Projector
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.numerics.slab import Model

_ROW_COMPONENT = 2  # of p's (x, y, row, time), and of q's (x, y, row) after them
_HALO_FIELDS = "volume", "gradient_dual", "data_dual"  # the arrays of a `State` that halos need


class _Buffer:
    """Arrays on a GPU for one chunk of up to `rows` rows, halos included."""

    def __init__(
        self, gpu: Accelerator, projector: Projector, iteration: PrimalDual, model: Model, rows: int
    ) -> None:
        self.gpu, self.iteration = gpu, iteration
        volume = gpu.zeros(projector.volume_shape(rows))
        measured = gpu.zeros(projector.spectra_shape(rows))
        self.state = State.initial(measured, volume, model, gpu.zeros)
        self.dual_above = gpu.zeros(self.state.gradient_dual[:1].shape, DUAL_TYPE)
        self.vacated: Event = gpu.compute.record_event()  # when the next chunk may come in


@dataclass
class _Task:
    """A chunk, the buffer that it goes through, and the events of its upload in this pass."""

    chunk: Chunk
    buffer: _Buffer
    top_uploaded: Event = None  # all that it reads of the chunk before
    uploaded: Event = None

    @property
    def state(self) -> State:
        return self.buffer.state[: self.chunk.height]

    @property
    def dual_above(self) -> DeviceArray | None:
        """The array for p of the row before the chunk, if there is such a row and it is no halo."""
        return (
            self.buffer.dual_above if self.chunk.rows.start == self.chunk.held.start > 0 else None
        )


class ChunkedIteration:
    """`PrimalDual` for one model, on a whole pinned `state`. It allocates when it is made."""

    def __init__(
        self,
        gpus: Sequence[Accelerator],
        geometry: Geometry,
        weights: Floats,
        state: State,
        model: Model,
        moving_intervals: Sequence[MovingInterval],
        chunks: list[Chunk],
    ) -> None:
        rows, height = len(state.volume), max(chunk.height for chunk in chunks)
        self._state, self._gpus, buffers = state, gpus[: len(chunks)], []
        for gpu in self._gpus:
            projector = Projector(gpu, geometry, weights)
            iteration = PrimalDual(projector, model.on(gpu), height, rows, moving_intervals)
            for chunk in chunks:
                iteration.prepare(chunk.height, chunk.window)
            buffers.append(
                [_Buffer(gpu, projector, iteration, model, height) for _ in range(BUFFERS_PER_GPU)]
            )
        self.ramp = iteration.ramp
        # The first buffer of each GPU, then the second of each, and so on round.
        in_turn = cycle(buffer for nth in zip(*buffers, strict=True) for buffer in nth)
        self._tasks = [*map(_Task, chunks, in_turn)]

    def initialize(self) -> None:
        self._run_pass(lambda task: task.buffer.iteration.initialize(task.state, task.chunk.window))

    def step(self, primal_step_scale: float) -> None:
        self._run_pass(
            lambda task: task.buffer.iteration.step(
                task.state, task.chunk.window, primal_step_scale, task.dual_above
            )
        )

    def examine(self, rows: Sequence[int]) -> tuple[Floats, list[Floats]]:
        """The arrays of `PrimalDual.examine` on the host, with the derivatives of `rows` only.

        It is called only a few times, so its copies do not overlap with its computing.
        """
        key_frames, derivatives = np.empty_like(self._state.volume), []
        for task in self._tasks:
            gpu, chunk = task.buffer.gpu, task.chunk
            gpu.compute.send(self._state.volume[chunk.held], task.state.volume)
            gpu.compute.send(self._state.residual[chunk.held], task.state.residual)
            held_frames, own_derivatives = task.buffer.iteration.examine(task.state, chunk.window)
            for index, row in enumerate(range(chunk.rows.start, chunk.rows.stop)):
                key_frames[row] = gpu.download(held_frames[row - chunk.held.start])
                if row in rows:
                    derivatives.append(gpu.download(own_derivatives[index]))
        return key_frames, derivatives

    def _run_pass(self, compute: Callable[[_Task], None]) -> None:
        """Queue the upload, `compute` and download of every chunk, and wait for them all."""
        tasks = self._tasks
        try:
            self._upload(tasks[0])
            for number, task in enumerate(tasks):
                # A chunk's rows on the host may change only once both neighbours have read them.
                gpu = task.buffer.gpu
                if number:
                    gpu.downloads.wait_for(tasks[number - 1].uploaded)
                if number + 1 < len(tasks):
                    self._upload(tasks[number + 1])
                    gpu.downloads.wait_for(tasks[number + 1].top_uploaded)
                gpu.compute.wait_for(task.uploaded)
                compute(task)
                gpu.downloads.wait_for(gpu.compute.record_event())
                self._download(task)
        finally:  # after an error too, so that no copy outlives its arrays
            for gpu in self._gpus:
                gpu.uploads.finish()
                gpu.downloads.finish()

    def _upload(self, task: _Task) -> None:
        """Queue a chunk's upload. Rows of the chunk before go first, since that waits for them."""
        queue, window = task.buffer.gpu.uploads, task.chunk.window
        on_host, on_gpu = self._state[task.chunk.held], task.state

        def send(rows: slice, *names: str) -> None:
            for name in names:
                queue.send(getattr(on_host, name)[rows], getattr(on_gpu, name)[rows])

        queue.wait_for(task.buffer.vacated)
        if task.dual_above is not None:
            for frame, dual in enumerate(self._state.gradient_dual[window.top - 1]):
                for along_rows in range(_ROW_COMPONENT, len(dual), GRADIENT_COMPONENTS):
                    queue.send(dual[along_rows], task.dual_above[0][frame][along_rows])
        elif window.own.start:
            send(slice(window.own.start), *_HALO_FIELDS)
        task.top_uploaded = queue.record_event()
        send(slice(window.own.start, None), *_HALO_FIELDS)
        send(window.own, "measured", "residual")
        task.uploaded = queue.record_event()

    def _download(self, task: _Task) -> None:
        """Queue the download of all that an iteration changes in a chunk's own rows."""
        queue, on_host = task.buffer.gpu.downloads, self._state[task.chunk.rows]
        for name, array in vars(task.state[task.chunk.window.own]).items():
            if name != "measured":
                queue.fetch(array, getattr(on_host, name))
        task.buffer.vacated = queue.record_event()
