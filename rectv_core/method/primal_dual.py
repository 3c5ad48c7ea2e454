"""The Chambolle-Pock iteration for

    minimise over f   ½ ‖A f − g‖²  +  λ1 ‖ |∇f| ‖₁,     ∇ = (∂x, ∂y, ∂z, λ2 ∂t),

in its over-relaxed form (Condat, 2013). With duals y for the data and p for the gradient:

    d = −τ (Aᵀy + ∇ᵀp),   f̄ = f + 2d,   f ← f + ρ d
    y ← y + ρ ((y + Σ (A f̄ − g)) / (1 + Σ) − y)
    p ← p + ρ (P(p + σ ∇f̄) − p),   where P shortens each voxel's vector to at most λ1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from rectv_core.method.device import DeviceArray
from rectv_core.method.projection.projector import Projector
from rectv_core.method.step_sizes import DataStepSizes, StepSizes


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


class PrimalDual:
    """The iteration, on a state of up to `rows` rows that is on the projector's device.

    It brings the first `own` rows up to date. A state that is cut from a taller one has one more,
    on which the gradient of the last depends, and which is of no use afterwards.
    """

    def __init__(
        self, projector: Projector, sizes: StepSizes, data: DataStepSizes, rows: int
    ) -> None:
        device = projector.device
        self._device, self._projector, self._sizes = device, projector, sizes
        self._by_view = device.upload(data.by_view)
        self._by_frequency = device.upload(data.by_frequency)
        self._disc = device.upload(projector.geometry.grid.disc())
        self._ahead = device.zeros(projector.volume_shape(rows))
        self._predicted = device.zeros(projector.spectra_shape(rows))
        self._voxel_sums = device.zeros(self._ahead.shape[:3])
        self._view_sums = device.zeros(self._predicted.shape[:2])

    def begin(self, state: State, own: int) -> None:
        """At the start f̄ is f, which is what ρ = 2 means to the residual's recursion."""
        self._update_duals(state, own, state.volume, replace(self._sizes, relaxation=2.0))

    def back_project(self, state: State) -> DeviceArray:
        """Aᵀy: the first half of an iteration."""
        ahead = self._ahead[: len(state.volume)]
        self._projector.adjoint(state.data_dual, ahead)
        return ahead

    def advance(self, state: State, own: int, ahead: DeviceArray) -> None:
        """The second half, from Aᵀy in `ahead`: a projection, and a pass over each variable."""
        sums = self._voxel_sums[: len(ahead)]
        self._device.update_volume(
            state.volume, ahead, state.gradient_dual, self._disc, self._sizes, sums
        )
        self._device.add_up(sums, state.movement)
        self._update_duals(state, own, ahead, self._sizes)

    def _update_duals(self, state: State, own: int, ahead: DeviceArray, sizes: StepSizes) -> None:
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
            sizes,
            sums,
        )
        device.add_up(sums, mine.misfit)
        sums = self._voxel_sums[: len(ahead)]
        device.update_gradient_dual(
            state.volume, ahead, state.gradient_dual, self._disc, sizes, sums
        )
        device.add_up(sums, state.variation)
