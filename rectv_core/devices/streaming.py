"""The solver for a slab that does not fit on a GPU.

The state stays in pinned host memory. In each iteration every chunk of rows goes once through a
GPU, with a halo of one row on either side, on three queues: while one chunk comes in, the one
before is computed and goes out. GPUs take the chunks in turn. Halos are read as the last iteration
left them, so the result is that of the undivided slab.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle, pairwise

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.devices.accelerator import Accelerator, Event
from rectv_core.devices.solver import Solver
from rectv_core.method.primal_dual import PrimalDual, State
from rectv_core.method.projection.projector import Projector
from rectv_core.method.projection.spectra import Geometry
from rectv_core.method.step_sizes import choose_step_sizes

SLOTS = 2  # on each GPU: a third would take the room of taller chunks, which need fewer halos
_ACROSS_ROWS = 2  # the component of the gradient


def cut_rows(rows: int, tallest: int, gpus: int = 1) -> list[slice]:
    """Nearly equal chunks of at most `tallest` rows; if possible, as many for each GPU."""
    count = min(rows, gpus * -(-rows // (tallest * gpus)))
    return [slice(*ends) for ends in pairwise(rows * i // count for i in range(count + 1))]


class _Slot:
    """Room on a GPU for a chunk, the whole row after it, and what counts of the row before."""

    def __init__(
        self, gpu: Accelerator, projector: Projector, iteration: PrimalDual, rows: int
    ) -> None:
        self.gpu, self.iteration = gpu, iteration
        volume = gpu.zeros(projector.volume_shape(rows))
        self.state = State.around(gpu.zeros(projector.spectra_shape(rows)), volume, gpu.zeros)
        self.inflow = gpu.zeros(volume.shape[1:])
        self.emptied: Event = gpu.compute.mark()


@dataclass
class _Chunk:
    rows: slice  # of the slab
    slot: _Slot
    state: State  # in the slot, with the row after
    inflow_loaded: Event = None
    loaded: Event = None

    @property
    def height(self) -> int:
        return self.rows.stop - self.rows.start

    def begin(self) -> None:
        self.slot.iteration.begin(self.state, self.height)

    def step(self) -> None:
        ahead = self.slot.iteration.back_project(self.state)
        if self.rows.start:  # the one term of Aᵀy + ∇ᵀp that comes from the row before
            self.slot.gpu.add(ahead[0], self.slot.inflow)
        self.slot.iteration.advance(self.state, self.height, ahead)


class StreamedSolver(Solver):
    """Improves the pinned `volume` in place, `tallest` rows at a time on each of `gpus`."""

    def __init__(
        self,
        gpus: Sequence[Accelerator],
        geometry: Geometry,
        weights: Floats,
        measured: Floats,
        volume: Floats,
        tv_weight: float,
        time_scale: float,
        tallest: int,
    ) -> None:
        rows = len(volume)
        cuts = cut_rows(rows, tallest, len(gpus))
        heights = {min(cut.stop + halo, rows) - cut.start for cut in cuts for halo in (0, 1)}
        sizes = choose_step_sizes(geometry, weights, tv_weight, time_scale, rows)
        self._gpus, slots = gpus[: len(cuts)], []
        for gpu in self._gpus:
            projector = Projector(gpu, geometry, weights)
            for height in heights:
                projector.prepare(height)
            iteration = PrimalDual(projector, *sizes, max(heights))
            slots.append([_Slot(gpu, projector, iteration, max(heights)) for _ in range(SLOTS)])
        in_turn = cycle(slot for level in zip(*slots, strict=True) for slot in level)
        self._chunks = [
            _Chunk(cut, slot, slot.state[: min(cut.stop + 1, rows) - cut.start])
            for cut, slot in zip(cuts, in_turn, strict=False)
        ]
        state = State.around(measured, volume, gpus[0].pinned_zeros)
        super().__init__(state, tv_weight, np.asarray, np.copyto)
        self._sweep(_Chunk.begin)

    def step(self) -> None:
        self._sweep(_Chunk.step)

    def _sweep(self, work: Callable[[_Chunk], None]) -> None:
        chunks = self._chunks
        try:
            self._load(chunks[0])
            for number, chunk in enumerate(chunks):
                # Rows on the host may change only once the neighbours have read them as halos.
                gpu = chunk.slot.gpu
                if number:
                    gpu.outward.wait_for(chunks[number - 1].loaded)
                if number + 1 < len(chunks):
                    self._load(chunks[number + 1])
                    gpu.outward.wait_for(chunks[number + 1].inflow_loaded)
                gpu.compute.wait_for(chunk.loaded)
                work(chunk)
                gpu.outward.wait_for(gpu.compute.mark())
                self._store(chunk)
        finally:  # after an error too, so that no copy outlives its arrays
            for gpu in self._gpus:
                gpu.inward.finish()
                gpu.outward.finish()

    def _load(self, chunk: _Chunk) -> None:
        queue, first = chunk.slot.gpu.inward, chunk.rows.start
        queue.wait_for(chunk.slot.emptied)
        if first:
            for frame, dual in enumerate(self._state.gradient_dual[first - 1]):
                queue.send(dual[_ACROSS_ROWS], chunk.slot.inflow[frame])
        chunk.inflow_loaded = queue.mark()
        host, there = self._state[first : chunk.rows.stop + 1], chunk.state
        queue.send(host.volume, there.volume)
        queue.send(host.gradient_dual, there.gradient_dual)
        queue.send(host.data_dual, there.data_dual)
        host, there = host[: chunk.height], there[: chunk.height]
        queue.send(host.measured, there.measured)
        queue.send(host.residual, there.residual)
        chunk.loaded = queue.mark()

    def _store(self, chunk: _Chunk) -> None:
        queue, host = chunk.slot.gpu.outward, self._state[chunk.rows]
        for name, array in vars(chunk.state[: chunk.height]).items():
            if name != "measured":
                queue.fetch(array, getattr(host, name))
        chunk.slot.emptied = queue.mark()
