"""The Chambolle-Pock iteration for

    minimise over f   ½ ‖A f − g‖²  +  λ1 ‖ |∇f| ‖₁,     ∇ = (∂x, ∂y, ∂z, λ2 ∂t),

in its over-relaxed form (Condat, 2013). With duals y for the data and p for the gradient:

    d = −τ (Aᵀy + ∇ᵀp),   f̄ = f + 2d,   f ← f + ρ d
    y ← y + ρ ((y + Σ (A f̄ − g)) / (1 + Σ) − y)
    p ← p + ρ (P(p + σ ∇f̄) − p),   where P shortens each voxel's vector to at most λ1.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from rectv_core.devices.base import DeviceArray, Steps
from rectv_core.projection.projector import Projector
from rectv_core.steps import choose_steps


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
        self.volume = volume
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


def iterate(
    solver: Solver, iterations: int, tolerance: float, watch: Callable[[int, float], None]
) -> list[float]:
    """Step until a stride is under `tolerance` of the longest; return the objective's history.

    Strides are judged against each other, not against the volume, so that the rule holds alike
    for an empty row and for faint detail in a dense sample.
    """
    history, longest, done = [solver.objective()], 0.0, 0.0
    watch(0, done)
    for iteration in range(1, iterations + 1):
        solver.step()
        history.append(solver.objective())
        stride = solver.stride()
        longest = max(longest, stride)
        # Strides fall about as 1 / iteration, which tells how much is left.
        nearness = tolerance * longest / stride if stride else float(tolerance > 0)
        done = min(1.0, max(done, iteration / iterations, nearness))
        watch(iteration, done)
        if nearness >= 1:
            break
    return history
