"""The CPU as a `Device`."""

import numpy as np

from rectv_core.arrays import Array
from rectv_core.devices.base import Steps
from rectv_core.devices.cpu import descent, mixing
from rectv_core.devices.cpu.crew import Crew
from rectv_core.devices.cpu.fourier import CpuFourierTransform
from rectv_core.devices.cpu.memory import aligned_zeros
from rectv_core.projection.folding import Batch
from rectv_core.projection.gridding import Grid
from rectv_core.threads import thread_count


class Cpu:
    """No sum spans two threads, so results do not depend on how many there are."""

    name = "cpu"

    def __init__(self) -> None:
        self._crew = Crew(thread_count())

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return aligned_zeros(shape)

    def upload(self, array: Array) -> Array:
        return np.ascontiguousarray(array)

    def download(self, array: Array) -> Array:
        return array

    def assign(self, array: Array, values: Array) -> None:
        array[...] = values

    def clear(self, array: Array) -> None:
        self._crew.run(descent.clear, array.reshape(-1))

    def fourier_transform(self, grid: Grid) -> CpuFourierTransform:
        return CpuFourierTransform(grid, self._crew)

    def mix(self, samples: Array, batch: Batch[Array], spectra: Array) -> None:
        lines = spectra.reshape(-1, spectra.shape[2])
        self._crew.run(mixing.mix, samples, batch.starts, batch.lines, batch.weights, lines)

    def unmix(self, spectra: Array, batch: Batch[Array], samples: Array) -> None:
        lines = spectra.reshape(-1, spectra.shape[2])
        self._crew.run(mixing.unmix, lines, batch.starts, batch.lines, batch.weights, samples)

    def update_data_dual(
        self,
        predicted: Array,
        measured: Array,
        residual: Array,
        dual: Array,
        by_view: Array,
        by_frequency: Array,
        steps: Steps,
        sums: Array,
    ) -> None:
        arrays = predicted, measured, residual, dual, by_view, by_frequency
        self._crew.run(descent.update_data_dual, *arrays, steps.relaxation, sums)

    def update_gradient_dual(
        self, volume: Array, ahead: Array, dual: Array, disc: Array, steps: Steps, sums: Array
    ) -> None:
        numbers = steps.dual, steps.relaxation, steps.tv_weight, steps.time_scale
        self._crew.run(descent.update_gradient_dual, volume, ahead, dual, disc, *numbers, sums)

    def update_volume(
        self, volume: Array, ahead: Array, dual: Array, disc: Array, steps: Steps, sums: Array
    ) -> None:
        numbers = steps.primal, steps.relaxation, steps.time_scale
        self._crew.run(descent.update_volume, volume, ahead, dual, disc, *numbers, sums)

    def add_up(self, sums: Array, totals: Array) -> None:
        totals[:] = sums.reshape(len(sums), -1).sum(axis=1, dtype=float)
