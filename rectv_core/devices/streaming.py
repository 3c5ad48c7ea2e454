"""The solver for a slab that does not fit on a GPU.

The state stays in pinned host memory. In each iteration every chunk of rows goes once through a
GPU, with a halo on either side, on three queues: while one chunk comes in, the one before is
computed and goes out. GPUs take the chunks in turn. Halos are read as the last iteration left
them, so the result is that of the undivided slab.

A halo is one row, unless the sample moves along the rows: then it is twice what a warp reaches,
since an iteration warps there and back.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle, pairwise

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.devices.accelerator import Accelerator, DeviceMemoryError, Event
from rectv_core.devices.solver import Solver, timed_rows
from rectv_core.method.flow.projector import Cut
from rectv_core.method.flow.search import Evidence
from rectv_core.method.flow.warps import busy_intervals, rows_reached
from rectv_core.method.primal_dual import PrimalDual, State
from rectv_core.method.projection.projector import Projector
from rectv_core.method.projection.spectra import Geometry
from rectv_core.method.slab import Model
from rectv_core.method.step_sizes import choose_step_sizes

SLOTS = 2  # on each GPU: a third would take the room of taller chunks, which need fewer halos
_ACROSS_ROWS = 2  # the component of the gradient
_VOLUMES_TO_REGISTER = 2.5  # the frames, and the work on them


def cut_rows(rows: int, tallest: int, gpus: int = 1) -> list[slice]:
    """Nearly equal chunks of at most `tallest` rows; if possible, as many for each GPU."""
    count = min(rows, gpus * -(-rows // (tallest * gpus)))
    return [slice(*ends) for ends in pairwise(rows * i // count for i in range(count + 1))]


def cut_with_halos(
    rows: int, room: int, reach: int, gpus: int = 1
) -> list[tuple[slice, slice]] | None:
    """Each chunk's own rows, and those with its halos, which are at most `room`.

    None if there is no such cut in which only neighbours read each other's rows.
    """
    before, after = 2 * reach, max(2 * reach, 1)
    if (tallest := room - before - after) < 1 or (reach and rows <= room):
        return [(slice(0, rows), slice(0, rows))] if rows <= room else None
    cuts = cut_rows(rows, tallest, 1 if reach else gpus)
    if any(cut.stop - cut.start <= before for cut in cuts):
        return None
    return [(cut, slice(max(cut.start - before, 0), min(cut.stop + after, rows))) for cut in cuts]


class _Slot:
    """Room on a GPU for a chunk with its halos, and for what counts of the row before those."""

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
    held: slice  # those and the halos
    slot: _Slot
    start_loaded: Event = None  # all that it reads of the chunk before
    loaded: Event = None

    @property
    def cut(self) -> Cut:
        top = self.held.start
        return Cut(top, slice(self.rows.start - top, self.rows.stop - top))

    @property
    def state(self) -> State:
        return self.slot.state[: self.held.stop - self.held.start]

    def begin(self) -> None:
        self.slot.iteration.begin(self.state, self.cut)

    def step(self) -> None:
        ahead = self.slot.iteration.back_project(self.state, self.cut)
        if self.held.start:  # the one term of Aᵀy + ∇ᵀp that comes from the row before
            self.slot.gpu.add(ahead[0], self.slot.inflow)
        self.slot.iteration.advance(self.state, self.cut, ahead)


class StreamedSolver(Solver):
    """Improves the pinned `volume` in place, `tallest` rows and one more at a time on each GPU."""

    def __init__(
        self,
        gpus: Sequence[Accelerator],
        geometry: Geometry,
        weights: Floats,
        measured: Floats,
        volume: Floats,
        model: Model,
        tallest: int,
    ) -> None:
        self._team, self._geometry, self._weights = gpus, geometry, weights
        self.rows, self._room = len(volume), tallest + 1
        self.remodel(model)  # first, since it is what may fail
        state = State.around(measured, volume, gpus[0].pinned_zeros)
        super().__init__(state, model, np.asarray, np.copyto)
        self._sweep(_Chunk.begin)

    def step(self) -> None:
        self._sweep(_Chunk.step)

    def remodel(self, model: Model) -> None:
        self._chunks: list[_Chunk] = []  # before the next take their memory
        if model.flow:
            model = Model(model.tv_weight, model.time_scale, model.flow.no_steeper(self._steepest))
        reach = rows_reached(busy_intervals(model.flow, self.rows)) if model.flow else 0
        cuts = cut_with_halos(self.rows, self._room, reach, len(self._team))
        assert cuts
        tallest = max(held.stop - held.start for _, held in cuts)
        sizes = choose_step_sizes(self._geometry, self._weights, model, self.rows)
        self.model, self._gpus, slots = model, self._team[: len(cuts)], []
        for gpu in self._gpus:
            projector = Projector(gpu, self._geometry, self._weights)
            iteration = PrimalDual(projector, model, sizes, tallest, self.rows)
            for height in {each.stop - each.start for pair in cuts for each in pair}:
                iteration.projector.prepare(height)
            slots.append([_Slot(gpu, projector, iteration, tallest) for _ in range(SLOTS)])
        in_turn = cycle(slot for level in zip(*slots, strict=True) for slot in level)
        self._chunks = [_Chunk(*cut, slot) for cut, slot in zip(cuts, in_turn, strict=False)]

    def examine(self) -> Evidence:
        """It comes only a few times, so chunks simply go one after another."""
        frames, rows = np.empty_like(self.volume), []
        for chunk in self._chunks:
            gpu, host = chunk.slot.gpu, self._state[chunk.held]
            gpu.assign(chunk.state.volume, host.volume)
            gpu.assign(chunk.state.residual, host.residual)
            examined, rates = chunk.slot.iteration.examine(chunk.state, chunk.cut)
            frames[chunk.rows] = gpu.download(examined[chunk.cut.own])
            rows += [
                (self._state.residual[row], gpu.download(rates[row - chunk.rows.start]))
                for row in timed_rows(self.rows)
                if chunk.rows.start <= row < chunk.rows.stop
            ]
        ramp, gpu = chunk.slot.iteration.ramp, self._team[0]
        self._chunks = []  # to make room
        del chunk, examined, rates
        if _VOLUMES_TO_REGISTER * frames.nbytes < gpu.free_bytes():
            try:
                return Evidence(gpu, gpu.upload(frames), rows, ramp, self._steepest)
            except DeviceMemoryError:
                pass
        from rectv_core.devices.cpu.device import Cpu

        return Evidence(Cpu(), frames, rows, ramp, self._steepest)

    @property
    def _steepest(self) -> float:
        """The longest displacement along the rows whose halos there is room for."""
        if self.rows <= self._room:
            return math.inf
        fits = [r for r in range(2, self._room) if cut_with_halos(self.rows, self._room, r)]
        return max(fits, default=1) - 1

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
                    gpu.outward.wait_for(chunks[number + 1].start_loaded)
                gpu.compute.wait_for(chunk.loaded)
                work(chunk)
                gpu.outward.wait_for(gpu.compute.mark())
                self._store(chunk)
        finally:  # after an error too, so that no copy outlives its arrays
            for gpu in self._gpus:
                gpu.inward.finish()
                gpu.outward.finish()

    def _load(self, chunk: _Chunk) -> None:
        queue, (first, own) = chunk.slot.gpu.inward, chunk.cut
        host, there = self._state[chunk.held], chunk.state

        def send(rows: slice, *names: str) -> None:
            for name in names:
                queue.send(getattr(host, name)[rows], getattr(there, name)[rows])

        queue.wait_for(chunk.slot.emptied)
        if first:
            for frame, dual in enumerate(self._state.gradient_dual[first - 1]):
                queue.send(dual[_ACROSS_ROWS], chunk.slot.inflow[frame])
        if own.start:
            send(slice(own.start), "volume", "gradient_dual", "data_dual")
        chunk.start_loaded = queue.mark()
        send(slice(own.start, None), "volume", "gradient_dual", "data_dual")
        send(own, "measured", "residual")
        chunk.loaded = queue.mark()

    def _store(self, chunk: _Chunk) -> None:
        queue, host = chunk.slot.gpu.outward, self._state[chunk.rows]
        for name, array in vars(chunk.state[chunk.cut.own]).items():
            if name != "measured":
                queue.fetch(array, getattr(host, name))
        chunk.slot.emptied = queue.mark()
