"""The Chambolle-Pock iteration for

    minimise over f   ½ ‖A f − g‖²  +  λ1 ‖ |∇f| ‖₁,     ∇ = (∂x, ∂y, ∂z, λ2 ∂t),

in its over-relaxed form (Condat, 2013). With duals y for the data and p for the gradient:

    d = −τ (Aᵀy + ∇ᵀp),   f̄ = f + 2d,   f ← f + ρ d
    y ← y + ρ ((y + Σ (A f̄ − g)) / (1 + Σ) − y)
    p ← p + ρ (P(p + σ ∇f̄) − p),   where P shortens each voxel's vector to at most λ1.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

from rectv_core.arrays import Array, Floats
from rectv_core.devices.base import DeviceArray, Steps
from rectv_core.projection.projector import Projector
from rectv_core.steps import DataSteps, choose_steps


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


@dataclass(frozen=True)
class State:
    """What lasts from one iteration to the next. The first axis of every array is the row."""

    measured: DeviceArray  # g
    volume: DeviceArray  # f
    gradient_dual: DeviceArray  # p
    data_dual: DeviceArray  # y
    residual: DeviceArray  # A f − g follows from A f̄ by the recursion of f, with no projection
    misfit: DeviceArray  # Σ residual²
    variation: DeviceArray  # Σ |∇f|
    movement: DeviceArray  # Σ d²

    @classmethod
    def around(
        cls, measured: DeviceArray, volume: DeviceArray, zeros: Callable[..., DeviceArray]
    ) -> "State":
        rows, frames, width, _ = volume.shape
        gradient_dual = zeros((rows, frames, 4, width, width))
        like_data = (zeros(measured.shape) for _ in range(2))
        totals = (zeros((rows,)) for _ in range(3))
        return cls(measured, volume, gradient_dual, *like_data, *totals)

    def __getitem__(self, rows: slice) -> "State":
        return State(**{name: array[rows] for name, array in vars(self).items()})


class Stepper:
    """The iteration, on a state of up to `rows` rows that is on the projector's device.

    It brings the first `own` rows up to date. A state that is cut from a taller one has one more,
    on which the gradient of the last depends, and which is of no use afterwards.
    """

    def __init__(self, projector: Projector, steps: Steps, data: DataSteps, rows: int) -> None:
        device = projector.device
        self._device, self._projector, self._steps = device, projector, steps
        self._by_view = device.upload(data.by_view)
        self._by_frequency = device.upload(data.by_frequency)
        self._disc = device.upload(projector.geometry.grid.disc())
        self._ahead = device.zeros(projector.volume_shape(rows))
        self._predicted = device.zeros(projector.spectra_shape(rows))
        self._voxel_sums = device.zeros(self._ahead.shape[:3])
        self._view_sums = device.zeros(self._predicted.shape[:2])

    def begin(self, state: State, own: int) -> None:
        """At the start f̄ is f, which is what ρ = 2 means to the residual's recursion."""
        self._update_duals(state, own, state.volume, replace(self._steps, relaxation=2.0))

    def back_project(self, state: State) -> DeviceArray:
        """Aᵀy: the first half of an iteration."""
        ahead = self._ahead[: len(state.volume)]
        self._projector.adjoint(state.data_dual, ahead)
        return ahead

    def advance(self, state: State, own: int, ahead: DeviceArray) -> None:
        """The second half, from Aᵀy in `ahead`: a projection, and a pass over each variable."""
        sums = self._voxel_sums[: len(ahead)]
        self._device.update_volume(
            state.volume, ahead, state.gradient_dual, self._disc, self._steps, sums
        )
        self._device.add_up(sums, state.movement)
        self._update_duals(state, own, ahead, self._steps)

    def _update_duals(self, state: State, own: int, ahead: DeviceArray, steps: Steps) -> None:
        device, mine = self._device, state[:own]
        predicted, sums = self._predicted[:own], self._view_sums[:own]
        self._projector.forward(ahead[:own], predicted)
        device.update_data_dual(
            predicted,
            mine.measured,
            mine.residual,
            mine.data_dual,
            self._by_view,
            self._by_frequency,
            steps,
            sums,
        )
        device.add_up(sums, mine.misfit)
        sums = self._voxel_sums[: len(ahead)]
        device.update_gradient_dual(
            state.volume, ahead, state.gradient_dual, self._disc, steps, sums
        )
        device.add_up(sums, state.variation)


class Keeper:
    """All of an `Iteration` but its step, for a state that `download` and `assign` can reach."""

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

    def objective(self) -> float:
        """The value being minimised, at `volume`."""
        misfit, variation = self._total(self._state.misfit), self._total(self._state.variation)
        return misfit / 2 + self._tv_weight * variation

    def stride(self) -> float:
        """‖d‖: how far the last iteration moved the volume."""
        return math.sqrt(self._total(self._state.movement))

    def frames(self, row: int) -> Floats:
        return self._download(self.volume[row])

    def result(self) -> Floats:
        return self._download(self.volume)

    def read_row(self, row: int) -> dict[str, Floats]:
        return {name: self._download(getattr(self._state, name)[row]) for name in self._SAVED}

    def write_row(self, row: int, state: Mapping[str, Floats]) -> None:
        for name in self._SAVED:
            self._assign(getattr(self._state, name)[row], state[name])

    def _total(self, by_row: DeviceArray) -> float:
        return float(self._download(by_row).sum(dtype=float))


class Solver(Keeper):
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
        steps = choose_steps(projector.geometry, projector.weights, tv_weight, time_scale, rows)
        self._stepper = Stepper(projector, *steps, rows)
        self._stepper.begin(state, rows)

    def step(self) -> None:
        self._stepper.advance(self._state, self.rows, self._stepper.back_project(self._state))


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
