"""The CPU as a `Device`: its arrays are NumPy's, and its methods run kernels on a thread pool."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from rectv_core.common.arrays import Array, Floats
from rectv_core.common.resources import thread_count
from rectv_core.devices.cpu import output, primal_dual
from rectv_core.devices.cpu.flow.kernels import CpuFlowKernels
from rectv_core.devices.cpu.memory import aligned_zeros
from rectv_core.devices.cpu.radon import CpuRadonTransform
from rectv_core.devices.cpu.thread_pool import ThreadPool
from rectv_core.numerics.device import fixed_point_duals
from rectv_core.numerics.projection.gridding import Grid
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.numerics.projection.unmeasured import UnmeasuredRays
from rectv_core.numerics.step_sizes import StepSizes


class Cpu:
    """A `Device`. No sum spans two threads, so results do not depend on how many there are."""

    name = "cpu"

    def __init__(self) -> None:
        self._pool = ThreadPool(thread_count())
        self.flow = CpuFlowKernels(self._pool)

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        return aligned_zeros(shape, dtype)

    def upload(self, array: Array) -> Array:
        return np.ascontiguousarray(array)

    def download(self, array: Array) -> Array:
        return array

    def assign(self, array: Array, values: Array) -> None:
        array[...] = values

    def clear(self, array: Array) -> None:
        self._pool.run(primal_dual.clear, array.reshape(-1))

    def add(self, array: Array, other: Array) -> None:
        array += other

    def add_back_residual(self, measured: Array, residual: Array, gain: float) -> None:
        for row in range(len(measured)):  # so that the temporary is small
            added = np.float32(gain) * residual[row]
            measured[row] -= added
            residual[row] += added

    def to_spectra(
        self, geometry: Geometry, sinograms: Floats, response: Floats | None, out: Array
    ) -> None:
        geometry.to_spectra(sinograms, response, out)

    def refill(self, unmeasured: UnmeasuredRays, measured: Array, residual: Array) -> None:
        unmeasured.refill(measured, residual)

    def compose(self, volume: Array, weights: Floats, width: int) -> list[Floats]:
        images = np.zeros((len(volume), width, width), np.float32)
        tables = weights.astype(np.float32), Grid(width).disc()
        self._pool.run(output.compose, volume, *tables, images)
        return [*images]

    def radon_transform(self, geometry: Geometry) -> CpuRadonTransform:
        return CpuRadonTransform(geometry, self._pool)

    def partial_sums_per_row(self, volume: tuple[int, ...], spectra: tuple[int, ...]) -> int:
        """One for each line of each key frame, or for each view. Those left unused stay 0."""
        return max(volume[1] * volume[2], spectra[1])

    def update_data_dual(
        self,
        predicted: Array,
        measured: Array,
        residual: Array,
        dual: Array,
        by_view: Array,
        by_frequency: Array,
        weights: Array,
        sizes: StepSizes,
        sums: Array,
    ) -> None:
        arrays = predicted, measured, residual, dual, by_view, by_frequency, weights
        self._pool.run(primal_dual.update_data_dual, *arrays, sizes.relaxation, sums)

    def update_gradient_dual(
        self,
        volume: Array,
        extrapolated: Array,
        time_differences: Array,
        warped: Array,
        dual: Array,
        disc: Array,
        sizes: StepSizes,
        sums: Array,
    ) -> None:
        scalars = *fixed_point_duals(sizes), sizes.relaxation, float(sizes.time_scale)
        arrays = volume, extrapolated, time_differences, warped, dual, disc
        self._pool.run(primal_dual.update_gradient_dual, *arrays, *scalars, sums)

    def extract_time_dual(
        self,
        dual_above: Array,
        dual: Array,
        warped: Array,
        disc: Array,
        sizes: StepSizes,
        out: Array,
    ) -> None:
        p, q = fixed_point_duals(sizes)
        units = p.unit * sizes.time_scale, q.unit
        self._pool.run(primal_dual.extract_time_dual, dual_above, dual, warped, disc, *units, out)

    def update_volume(
        self,
        volume: Array,
        extrapolated: Array,
        warped: Array,
        dual_above: Array,
        dual: Array,
        disc: Array,
        sizes: StepSizes,
        sums: Array,
    ) -> None:
        p, q = fixed_point_duals(sizes)
        scalars = sizes.primal, sizes.relaxation, p.unit, q.unit, float(sizes.time_scale)
        arrays = volume, extrapolated, warped, dual_above, dual, disc
        self._pool.run(primal_dual.update_volume, *arrays, *scalars, sums)

    def reduce_sums(self, sums: Array, totals: Sequence[Array]) -> None:
        for partial_sums, total in zip(sums, totals, strict=True):
            total[:] = partial_sums[: len(total)].sum(axis=1, dtype=float)

    def scale_spectra(
        self, spectra: Array, by_view: Array, by_frequency: Array, out: Array
    ) -> None:
        np.multiply(spectra, np.outer(by_view, by_frequency), out=out)
