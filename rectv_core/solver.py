"""The Chambolle-Pock iteration for

    minimise over f   ½ ‖A f − g‖²  +  λ1 ‖ |∇f| ‖₁,     ∇ = (∂x, ∂y, ∂z, λ2 ∂t),

in its over-relaxed form (Condat, 2013). With duals y for the data and p for the gradient:

    d = −τ (Aᵀy + ∇ᵀp),   f̄ = f + 2d,   f ← f + ρ d
    y ← y + ρ ((y + Σ (A f̄ − g)) / (1 + Σ) − y)
    p ← p + ρ (P(p + σ ∇f̄) − p),   where P shortens each voxel's vector to at most λ1.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

from rectv_core.arrays import Floats
from rectv_core.devices.base import DeviceArray, Steps
from rectv_core.projection.projector import Projector
from rectv_core.steps import choose_steps


class Iteration(Protocol):
    """A solver as its callers see it, wherever it keeps its state. Arrays are on the host."""

    rows: int

    def step(self) -> None: ...

    def objective(self) -> float: ...

    def stride(self) -> float: ...

    def frames(self, row: int) -> Floats:
        """One row (frame, y, x) of the volume."""

    def result(self) -> Floats:
        """The whole volume."""

    def read_row(self, row: int) -> dict[str, Floats]:
        """All of one row that the next step depends on."""

    def write_row(self, row: int, state: Mapping[str, Floats]) -> None: ...


class Solver:
    """Improves `volume` (row, frame, y, x) in place. All memory is taken here, once."""

    def __init__(
        self,
        projector: Projector,
        measured: DeviceArray,
        volume: DeviceArray,
        tv_weight: float,
        time_scale: float,
    ) -> None:
        device, geometry = projector.device, projector.geometry
        rows, frames, width, _ = volume.shape
        self.volume, self.rows = volume, rows
        self._device, self._projector, self._measured = device, projector, measured
        self._steps, data_steps = choose_steps(
            geometry, projector.weights, tv_weight, time_scale, rows
        )
        self._by_view = device.upload(data_steps.by_view)
        self._by_frequency = device.upload(data_steps.by_frequency)
        self._disc = device.upload(geometry.grid.disc())

        self._ahead = device.zeros(volume.shape)
        self._gradient_dual = device.zeros((rows, frames, 4, width, width))
        self._predicted = device.zeros(measured.shape)
        self._data_dual = device.zeros(measured.shape)
        # A f − g follows from A f̄ by the recursion of f itself, with no second projection.
        self._residual = device.zeros(measured.shape)
        self._misfit = device.zeros(measured.shape[:2])
        self._variation = device.zeros((rows, frames, width))
        self._movement = device.zeros((rows, frames, width))

        # At the start f̄ is f, which is what ρ = 2 means to the residual's recursion.
        self._update_duals(volume, replace(self._steps, relaxation=2.0))

    def step(self) -> None:
        """One iteration: a back-projection, a projection, and a pass over each variable."""
        self._projector.adjoint(self._data_dual, self._ahead)
        self._device.update_volume(
            self.volume, self._ahead, self._gradient_dual, self._disc, self._steps, self._movement
        )
        self._update_duals(self._ahead, self._steps)

    def objective(self) -> float:
        """The value being minimised, at `volume`."""
        misfit, variation = self._total(self._misfit), self._total(self._variation)
        return misfit / 2 + self._steps.tv_weight * variation

    def stride(self) -> float:
        """‖d‖: how far the last iteration moved the volume."""
        return math.sqrt(self._total(self._movement))

    def frames(self, row: int) -> Floats:
        return self._device.download(self.volume[row])

    def result(self) -> Floats:
        return self._device.download(self.volume)

    def read_row(self, row: int) -> dict[str, Floats]:
        return {name: self._device.download(array[row]) for name, array in self._state.items()}

    def write_row(self, row: int, state: Mapping[str, Floats]) -> None:
        for name, array in self._state.items():
            self._device.assign(array[row], state[name])

    @property
    def _state(self) -> dict[str, DeviceArray]:
        return {
            "volume": self.volume,
            "gradient_dual": self._gradient_dual,
            "data_dual": self._data_dual,
            "residual": self._residual,
        }

    def _update_duals(self, ahead: DeviceArray, steps: Steps) -> None:
        self._projector.forward(ahead, self._predicted)
        self._device.update_data_dual(
            self._predicted,
            self._measured,
            self._residual,
            self._data_dual,
            self._by_view,
            self._by_frequency,
            steps,
            self._misfit,
        )
        self._device.update_gradient_dual(
            self.volume, ahead, self._gradient_dual, self._disc, steps, self._variation
        )

    def _total(self, sums: DeviceArray) -> float:
        return float(self._device.download(sums).sum(dtype=float))


@dataclass(frozen=True)
class Course:
    """How the iterations have gone so far."""

    objective: list[float]  # at the start and after each
    strides: list[float]


def iterate(
    solver: Iteration, course: Course, iterations: int, tolerance: float
) -> Iterator[float]:
    """Step until a stride is under `tolerance` of the longest, adding each step to `course`.

    Yields the estimated share of the work that is done, at the start and after each step. Strides
    are judged against each other, not against the volume, so that the rule holds alike for an
    empty row and for faint detail in a dense sample.
    """
    done = 0.0
    while True:
        if strides := course.strides:
            # Strides fall about as 1 / iteration, which tells how much is left.
            nearness = (
                tolerance * max(strides) / strides[-1] if strides[-1] else float(tolerance > 0)
            )
            done = min(1.0, max(done, len(strides) / iterations, nearness))
        yield done
        if done == 1:
            return
        solver.step()
        course.objective.append(solver.objective())
        course.strides.append(solver.stride())
