"""The Chambolle-Pock iteration for

    minimise over f   ½ ‖A f − g‖²  +  λ1 ‖ |∇f| ‖₁,     ∇ = (∂x, ∂y, ∂z, λ2 ∂t),

in its over-relaxed form (Condat, 2013). With duals y for the data and p for the gradient:

    d = −τ (Aᵀy + ∇ᵀp),   f̄ = f + 2d,   f ← f + ρ d
    y ← y + ρ ((y + Σ (A f̄ − g)) / (1 + Σ) − y)
    p ← p + ρ (P(p + σ ∇f̄) − p),   where P shortens each voxel's vector to at most λ1.

With a flow, A and ∂t follow the motion (`flow.projector`), and the iteration is the same.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from rectv_core.method.device import DeviceArray
from rectv_core.method.flow.projector import Cut, FlowProjector
from rectv_core.method.projection.projector import Projector
from rectv_core.method.slab import Model
from rectv_core.method.step_sizes import DataStepSizes, StepSizes

_PUT_BACK = 2.0  # times the filtered back-projection of the residual, in `examine`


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
    """The iteration on the projector's device, for up to `rows` rows of a slab of `height`.

    It brings a cut's own rows up to date. The others are of no use afterwards.
    """

    def __init__(
        self,
        projector: Projector,
        model: Model,
        sizes: tuple[StepSizes, DataStepSizes],
        rows: int,
        height: int,
    ) -> None:
        self._device = device = projector.device
        self._sizes, self._data = sizes
        self.projector = FlowProjector(projector, model.flow, model.time_scale, rows, height)
        self.ramp = self._data.by_frequency
        self._by_view = device.upload(self._data.by_view)
        self._by_frequency = device.upload(self._data.by_frequency)
        self._disc = device.upload(projector.geometry.grid.disc())
        self._ahead = device.zeros(projector.volume_shape(rows))
        self._predicted = device.zeros(projector.spectra_shape(rows))
        self._voxel_sums = device.zeros(self._ahead.shape[:3])
        self._view_sums = device.zeros(self._predicted.shape[:2])

    def begin(self, state: State, cut: Cut) -> None:
        """At the start f̄ is f, which is what ρ = 2 means to the residual's recursion."""
        self._update_duals(state, cut, state.volume, replace(self._sizes, relaxation=2.0))

    def back_project(self, state: State, cut: Cut) -> DeviceArray:
        """Aᵀy, and what of ∇ᵀp is warped: the first half of an iteration."""
        ahead = self._ahead[: len(state.volume)]
        self.projector.adjoint(state.data_dual, state.gradient_dual, cut.top, ahead)
        return ahead

    def advance(self, state: State, cut: Cut, ahead: DeviceArray) -> None:
        """The second half, from `ahead`: a projection, and a pass over each variable."""
        sums, warped = self._voxel_sums[: len(ahead)], self.projector.warped
        self._device.update_volume(
            state.volume, ahead, warped, state.gradient_dual, self._disc, self._sizes, sums
        )
        self._device.add_up(sums, state.movement)
        self._update_duals(state, cut, ahead, self._sizes)

    def examine(self, state: State, cut: Cut) -> tuple[DeviceArray, DeviceArray]:
        """The frames with their residual put back, and the rates of the own rows' views.

        Both last until the next call of any method.
        """
        device, rows = self._device, len(state.volume)
        frames, spectra = self._ahead[:rows], self._predicted[:rows]
        by_view = device.upload(-_PUT_BACK * self._data.inverting)
        device.weigh(state.residual, by_view, self._by_frequency, spectra)
        self.projector.adjoint(spectra, None, cut.top, frames)
        device.add(frames, state.volume)
        self.projector.rates(state.volume, cut, spectra[cut.own])
        return frames, spectra[cut.own]

    def _update_duals(self, state: State, cut: Cut, ahead: DeviceArray, sizes: StepSizes) -> None:
        device, mine, projector = self._device, state[cut.own], self.projector
        predicted, sums = self._predicted[: len(mine.volume)], self._view_sums[: len(mine.volume)]
        projector.forward(ahead, cut, predicted)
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
        sums, changes = self._voxel_sums[: len(ahead)], (projector.changes, projector.warped)
        device.update_gradient_dual(
            state.volume, ahead, *changes, state.gradient_dual, self._disc, sizes, sums
        )
        device.add_up(sums, state.variation)
