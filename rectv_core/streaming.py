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

from rectv_core.arrays import Floats
from rectv_core.devices.base import Accelerator, Event
from rectv_core.projection.projector import Projector
from rectv_core.projection.spectra import Geometry
from rectv_core.solver import Keeper, State, Stepper
from rectv_core.steps import choose_steps

SLOTS = 2  # on each GPU: a third would do less for overlap than its memory does for taller chunks
HALOS = 2  # rows

_Work = Callable[[Stepper, State, slice], None]


def cut_rows(rows: int, tallest: int, gpus: int = 1) -> list[slice]:
    """Nearly equal chunks of at most `tallest` rows; if possible, as many for each GPU."""
    count = min(rows, gpus * -(-rows // (tallest * gpus)))
    return [slice(*ends) for ends in pairwise(rows * i // count for i in range(count + 1))]


@dataclass
class _Slot:
    """Room for a chunk on a GPU."""

    gpu: Accelerator
    stepper: Stepper
    state: State
    emptied: Event = None


@dataclass
class _Chunk:
    """Rows of the slab, and where they are in their slot."""

    rows: slice
    slot: _Slot
    own: slice
    after: int  # rows of halo
    halo_loaded: Event = None  # the one before the chunk
    loaded: Event = None

    @property
    def state(self) -> State:
        return self.slot.state[: self.own.stop + self.after]


class StreamedSolver(Keeper):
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
        heights = {cut.stop - cut.start for cut in cuts}
        room = min(rows, max(heights) + HALOS)
        steps = choose_steps(geometry, weights, tv_weight, time_scale, rows)
        self._gpus, slots = gpus[: len(cuts)], []
        for gpu in self._gpus:
            projector = Projector(gpu, geometry, weights)
            for height in {*heights, *(height + 1 for height in heights)}:
                projector.prepare(height)
            stepper = Stepper(projector, *steps, room)
            slots.append([_Slot(gpu, stepper, _blank(projector, room)) for _ in range(SLOTS)])
            gpu.compute.finish()  # clearing the slots, before anything comes in

        self._chunks = []
        in_turn = cycle(slot for level in zip(*slots, strict=True) for slot in level)
        for cut, slot in zip(cuts, in_turn, strict=False):
            before, after = int(cut.start > 0), int(cut.stop < rows)
            own = slice(before, before + cut.stop - cut.start)
            self._chunks.append(_Chunk(cut, slot, own, after))

        state = State.around(measured, volume, gpus[0].pinned_zeros)
        super().__init__(state, tv_weight, np.asarray, np.copyto)
        self._sweep(Stepper.begin)

    def step(self) -> None:
        self._sweep(Stepper.advance)

    def _sweep(self, work: _Work) -> None:
        chunks = self._chunks
        try:
            self._load(chunks[0])
            for number, chunk in enumerate(chunks):
                # Rows on the host may change only once the neighbours have read them as halos.
                readers = [chunks[number - 1].loaded] if number else []
                if number + 1 < len(chunks):
                    self._load(chunks[number + 1])
                    readers.append(chunks[number + 1].halo_loaded)
                gpu = chunk.slot.gpu
                gpu.compute.wait_for(chunk.loaded)
                work(chunk.slot.stepper, chunk.state, chunk.own)
                for event in gpu.compute.mark(), *readers:
                    gpu.outward.wait_for(event)
                self._store(chunk)
        finally:  # after an error too, so that no copy outlives its arrays
            for gpu in self._gpus:
                for queue in gpu.inward, gpu.compute, gpu.outward:
                    queue.finish()

    def _load(self, chunk: _Chunk) -> None:
        queue, host, there = chunk.slot.gpu.inward, self._state, chunk.state
        if chunk.slot.emptied is not None:
            queue.wait_for(chunk.slot.emptied)
        if chunk.rows.start:  # of the row before, only the dual's component across rows counts
            for frame, dual in enumerate(host.gradient_dual[chunk.rows.start - 1]):
                queue.send(dual[2], there.gradient_dual[0][frame][2])
        chunk.halo_loaded = queue.mark()
        onward = host[chunk.rows.start : chunk.rows.stop + chunk.after]
        for name in "volume", "gradient_dual", "data_dual":
            queue.send(getattr(onward, name), getattr(there, name)[chunk.own.start :])
        for name in "measured", "residual":
            queue.send(getattr(host, name)[chunk.rows], getattr(there, name)[chunk.own])
        chunk.loaded = queue.mark()

    def _store(self, chunk: _Chunk) -> None:
        queue, host = chunk.slot.gpu.outward, self._state[chunk.rows]
        for name, array in vars(chunk.state[chunk.own]).items():
            if name != "measured":
                queue.fetch(array, getattr(host, name))
        chunk.slot.emptied = queue.mark()


def _blank(projector: Projector, rows: int) -> State:
    zeros = projector.device.zeros
    measured, volume = zeros(projector.spectra_shape(rows)), zeros(projector.volume_shape(rows))
    return State.around(measured, volume, zeros)
