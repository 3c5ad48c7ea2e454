"""The primal-dual iteration together with its state, as the pipeline drives it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping

from rectv_core.common.arrays import Array, Floats
from rectv_core.method.device import DeviceArray
from rectv_core.method.primal_dual import PrimalDual, State
from rectv_core.method.projection.projector import Projector
from rectv_core.method.step_sizes import choose_step_sizes
from rectv_core.method.stopping import History, share_done


class Solver(ABC):
    """Keeps its state wherever `download` and `assign` reach it, and hands out host arrays."""

    _SAVED = "volume", "gradient_dual", "data_dual", "residual"

    def __init__(
        self,
        state: State,
        tv_weight: float,
        download: Callable[[DeviceArray], Array],
        assign: Callable[[DeviceArray, Array], None],
    ) -> None:
        self.volume, self.rows = state.volume, len(state.volume)
        self._state, self._tv_weight = state, tv_weight
        self._download, self._assign = download, assign

    @abstractmethod
    def step(self) -> None: ...

    def objective(self) -> float:
        """The value being minimised, at `volume`."""
        misfit, variation = self._total(self._state.misfit), self._total(self._state.variation)
        return misfit / 2 + self._tv_weight * variation

    def stride(self) -> float:
        """‖d‖: how far the last iteration moved the volume."""
        return math.sqrt(self._total(self._state.movement))

    def frames(self, row: int) -> Floats:
        """One row (frame, y, x) of the volume."""
        return self._download(self.volume[row])

    def result(self) -> Floats:
        return self._download(self.volume)

    def read_row(self, row: int) -> dict[str, Floats]:
        """All of one row that the next step depends on."""
        return {name: self._download(getattr(self._state, name)[row]) for name in self._SAVED}

    def write_row(self, row: int, state: Mapping[str, Floats]) -> None:
        for name in self._SAVED:
            self._assign(getattr(self._state, name)[row], state[name])

    def _total(self, by_row: DeviceArray) -> float:
        return float(self._download(by_row).sum(dtype=float))


class ResidentSolver(Solver):
    """Improves `volume` (row, frame, y, x) in place on a device. All memory is taken here, once."""

    def __init__(
        self,
        projector: Projector,
        measured: DeviceArray,
        volume: DeviceArray,
        tv_weight: float,
        time_scale: float,
    ) -> None:
        device, rows = projector.device, len(volume)
        state = State.around(measured, volume, device.zeros)
        super().__init__(state, tv_weight, device.download, device.assign)
        sizes = choose_step_sizes(
            projector.geometry, projector.weights, tv_weight, time_scale, rows
        )
        self._iteration = PrimalDual(projector, *sizes, rows)
        self._iteration.begin(state, rows)

    def step(self) -> None:
        self._iteration.advance(self._state, self.rows, self._iteration.back_project(self._state))


def iterate(solver: Solver, history: History, iterations: int, tolerance: float) -> Iterator[float]:
    """Step until the stopping rule is met, adding each step to `history`.

    Yields the share of the work that is done, which never falls, at the start and after each step.
    """
    done = 0.0
    while True:
        done = max(done, share_done(history.strides, iterations, tolerance))
        yield done
        if done == 1:
            return
        solver.step()
        history.objective.append(solver.objective())
        history.strides.append(solver.stride())
