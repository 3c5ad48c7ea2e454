"""A GPU as a `Device`: its arrays are CuPy's, and its methods queue kernels on one stream."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import cupy
import numpy as np
from numpy.typing import DTypeLike

from rectv_core.common.arrays import Array, DeviceArray, Floats
from rectv_core.common.errors import RectvError
from rectv_core.devices.accelerator import TRANSFER_BYTES
from rectv_core.devices.cuda.flow.kernels import CudaFlowKernels
from rectv_core.devices.cuda.layout import BLOCK, round_up, threads_per_row
from rectv_core.devices.cuda.queues import CudaQueue, KernelQueue, OnGpu, pinned, staging_buffers
from rectv_core.devices.cuda.radon import CudaRadonTransform
from rectv_core.devices.cuda.spectra import Refill, to_spectra
from rectv_core.numerics.device import fixed_point_duals
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.numerics.projection.unmeasured import UnmeasuredRays
from rectv_core.numerics.step_sizes import StepSizes

# For a thread of `reduce_sums` to add up. More leave most of a GPU idle, and fewer take more steps.
_TERMS_PER_THREAD = 64

_opened: set[int] = set()  # the GPUs that this process has used


def release() -> None:
    """Return to the driver the memory that CuPy's pools have kept of dropped arrays."""
    for number in _opened.copy():  # another thread may be opening one
        with OnGpu(number):
            staging_buffers(number).trim(0)
            cupy.get_default_memory_pool().free_all_blocks()
            cupy.get_default_pinned_memory_pool().free_all_blocks()


class Gpu:
    """An `Accelerator`. The GPUs in `peers` are opened only for a slab that must be streamed.

    All arrays are allocated on `compute`. CuPy's pool hands a freed block out again on that stream
    at once, so whoever uses an array on another queue must finish there before dropping it.
    """

    name = "cuda"

    def __init__(self, number: int, peers: Sequence[int] = ()) -> None:
        self._number, self._peers = number, peers
        self._refills: WeakKeyDictionary[UnmeasuredRays, Refill] = WeakKeyDictionary()
        try:
            self.uploads = CudaQueue(number)
            self.compute = KernelQueue(number)
            self.downloads = CudaQueue(number)
            _ = cupy.cuda.cufft  # CuPy loads the library only now
            _opened.add(number)
        except (ImportError, RuntimeError, cupy.cuda.compiler.CompileException) as error:
            raise RectvError(
                f"GPU {number} cannot be used ({' '.join(str(error).split())}). Install "
                "`rectv[cuda12]`, or `rectv[cuda13]` for a GPU newer than the V100 with a driver "
                "for CUDA 13; or use `device: cpu`."
            ) from error

    @property
    def flow(self) -> CudaFlowKernels:
        return CudaFlowKernels(self, self.compute)

    def with_peers(self) -> list["Gpu"]:
        return [self, *self._opened_peers]

    def free_bytes(self) -> int:
        with OnGpu(self._number):
            cupy.get_default_memory_pool().free_all_blocks()
            return cupy.cuda.Device(self._number).mem_info[0]

    def pinned_zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        def allocate(size: int) -> Any:
            # Not from CuPy's pool, which rounds up to a power of two and then keeps the block.
            memory = cupy.cuda.PinnedMemory(size, cupy.cuda.runtime.hostAllocPortable)
            return cupy.cuda.PinnedMemoryPointer(memory, 0)

        array = pinned(self._number, shape, dtype, allocate)
        array.fill(0)
        return array

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> DeviceArray:
        with self.compute.current():
            return cupy.zeros(shape, dtype)

    def upload(self, array: Array | DeviceArray) -> DeviceArray:
        if isinstance(array, cupy.ndarray):
            return array
        with self.compute.current():
            uploaded = cupy.empty(array.shape, array.dtype)
        self.compute.stage(array, uploaded)
        return uploaded

    def download(self, array: Array | DeviceArray) -> Array:
        if isinstance(array, np.ndarray):
            return array
        with self.compute.current():
            found = array.get(out=np.empty(array.shape, array.dtype))  # never a view of the array
            staging_buffers(self._number).trim()
        return found

    def assign(self, array: DeviceArray, values: Array | DeviceArray) -> None:
        if not isinstance(values, cupy.ndarray):
            self.compute.stage(np.broadcast_to(values, array.shape), array)
        elif (values.size, values.dtype) != (array.size, array.dtype):
            raise ValueError(
                f"{values.dtype}{values.shape} does not fit {array.dtype}{array.shape}"
            )
        else:
            with self.compute.current():
                array.data.copy_from_device_async(values.data, array.nbytes)

    def clear(self, array: DeviceArray) -> None:
        with self.compute.current():
            array.data.memset_async(0, array.nbytes)

    def to_spectra(
        self,
        geometry: Geometry,
        sinograms: Floats | DeviceArray,
        response: Floats | None,
        out: DeviceArray,
    ) -> None:
        to_spectra(self, self.compute, geometry, sinograms, response, out)

    def refill(
        self, unmeasured: UnmeasuredRays, measured: DeviceArray, residual: DeviceArray
    ) -> None:
        """Do `Device.refill`. Its working arrays stay on the GPU while `unmeasured` exists."""
        refill = self._refills.get(unmeasured)
        if refill is None or refill.rows != len(measured):
            refill = self._refills[unmeasured] = Refill(
                self, self.compute, unmeasured, len(measured)
            )
        refill(measured, residual)

    def compose(self, volume: DeviceArray, weights: Floats, width: int) -> list[Floats]:
        """Do `Device.compose`. The images are pinned, so that they come at the bus's full speed."""
        weights = self.upload(weights.astype(np.float32))
        step, found = max(TRANSFER_BYTES // (4 * width**2), 1), []
        buffer = self.zeros((min(step, len(volume)), width, width))
        try:
            for first in range(0, len(volume), step):
                rows = volume[first : first + step]
                images = buffer[: len(rows)]
                arguments = rows, weights, images, *rows.shape[1:3], width
                self.compute.launch_for_each("compose", len(rows), width**2, *arguments)
                found.append(pinned(self._number, images.shape, np.float32))
                self.compute.fetch(images, found[-1])
        finally:
            self.compute.finish()
        return [image for images in found for image in images]

    def radon_transform(self, geometry: Geometry) -> CudaRadonTransform:
        return CudaRadonTransform(geometry, self, self.compute)

    def partial_sums_per_row(self, volume: tuple[int, ...], spectra: tuple[int, ...]) -> int:
        return threads_per_row(volume[2], spectra[1] * spectra[2])

    def update_data_dual(
        self,
        predicted: DeviceArray,
        measured: DeviceArray,
        residual: DeviceArray,
        dual: DeviceArray,
        by_view: DeviceArray,
        by_frequency: DeviceArray,
        weights: DeviceArray,
        sizes: StepSizes,
        sums: DeviceArray,
    ) -> None:
        arrays = predicted, measured, residual, dual, by_view, by_frequency, weights, sums
        numbers = float(sizes.relaxation), *dual.shape[1:]
        self._launch_by_rows("update_data_dual", sums.shape, *arrays, *numbers)

    def update_gradient_dual(
        self,
        volume: DeviceArray,
        extrapolated: DeviceArray,
        time_differences: DeviceArray,
        warped: DeviceArray,
        dual: DeviceArray,
        disc: DeviceArray,
        sizes: StepSizes,
        sums: DeviceArray,
    ) -> None:
        p, q = fixed_point_duals(sizes)
        factors = map(float, (*p, *q, sizes.relaxation, sizes.time_scale))
        arrays = volume, extrapolated, time_differences, warped, dual, sums
        counts = len(volume), *dual.shape[1:4]
        self._launch_by_rows("update_gradient_dual", sums.shape, *arrays, *factors, *counts)

    def extract_time_dual(
        self,
        dual_above: DeviceArray,
        dual: DeviceArray,
        warped: DeviceArray,
        disc: DeviceArray,
        sizes: StepSizes,
        out: DeviceArray,
    ) -> None:
        threads = len(out), threads_per_row(out.shape[2], 0)
        duals = _duals(dual_above, dual, sizes)
        self._launch_by_rows("extract_time_dual", threads, warped, out, *duals)

    def update_volume(
        self,
        volume: DeviceArray,
        extrapolated: DeviceArray,
        warped: DeviceArray,
        dual_above: DeviceArray,
        dual: DeviceArray,
        disc: DeviceArray,
        sizes: StepSizes,
        sums: DeviceArray,
    ) -> None:
        arguments = volume, extrapolated, warped, sums, float(sizes.primal), float(sizes.relaxation)
        duals = _duals(dual_above, dual, sizes)
        self._launch_by_rows("update_volume", sums.shape, *arguments, *duals)

    def add(self, array: DeviceArray, other: DeviceArray) -> None:
        self.compute.launch("add", array.size, array, other, array.size)

    def add_back_residual(self, measured: DeviceArray, residual: DeviceArray, gain: float) -> None:
        count = measured.size
        self.compute.launch("add_back_residual", count, measured, residual, float(gain), count)

    def reduce_sums(self, sums: DeviceArray, totals: Sequence[DeviceArray]) -> None:
        _, rows, count = sums.shape
        left = count
        while left > 4 * _TERMS_PER_THREAD:  # the last kernel loads four at once
            threads = round_up(left // _TERMS_PER_THREAD, BLOCK)
            self.compute.launch_for_each(
                "sum_strided", 3 * rows, threads, sums, count, left, threads
            )
            left = threads
        self.compute.launch(
            "reduce_sums", 3 * rows, sums, *totals, *map(len, totals), rows, count, left
        )

    def scale_spectra(
        self,
        spectra: DeviceArray,
        by_view: DeviceArray,
        by_frequency: DeviceArray,
        out: DeviceArray,
    ) -> None:
        self.compute.launch(
            "scale_spectra", out.size, spectra, by_view, by_frequency, out, *out.shape
        )

    def _launch_by_rows(
        self, kernel: str, shape: tuple[int, int], *arguments: DeviceArray | int | float
    ) -> None:
        """Launch a kernel of primal_dual.cu, with a thread for each partial sum (row, thread)."""
        rows, threads = shape
        self.compute.launch_for_each(kernel, rows, threads, *arguments, threads)

    @cached_property
    def _opened_peers(self) -> list["Gpu"]:
        peers = []
        for number in self._peers:
            with suppress(RectvError):  # full, or reserved by another process
                peers.append(Gpu(number))
        return peers


def _duals(dual_above: DeviceArray, dual: DeviceArray, sizes: StepSizes) -> tuple[DeviceArray, ...]:
    """A kernel's arguments for the struct `Duals` of primal_dual.cu."""
    p, q = fixed_point_duals(sizes)
    factors = p.unit, q.unit, float(sizes.time_scale)
    return dual_above, dual, *factors, len(dual_above), *dual.shape[1:4]
