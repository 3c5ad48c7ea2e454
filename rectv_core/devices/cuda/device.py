"""A GPU as a `Device`."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import cupy
import numpy as np

from rectv_core.common.arrays import Array
from rectv_core.common.errors import RectvError
from rectv_core.common.resources import size_in_words
from rectv_core.devices.accelerator import DeviceMemoryError
from rectv_core.devices.cuda.fourier import CudaFourierTransform
from rectv_core.devices.cuda.queues import CudaQueue, KernelQueue, on_gpu
from rectv_core.devices.cuda.warper import CudaWarper
from rectv_core.method.device import DeviceArray
from rectv_core.method.projection.folding import Batch
from rectv_core.method.projection.gridding import Grid
from rectv_core.method.step_sizes import StepSizes

_WAYS = 256  # threads that share the sum of one row


class Gpu:
    """An `Accelerator`. The GPUs in `peers` are opened only for a slab that must be streamed.

    All arrays are allocated on `compute`. CuPy's pool hands a freed block out again on that stream
    at once, so whoever uses an array on another queue must finish there before dropping it.
    """

    name = "cuda"

    def __init__(self, number: int, peers: Sequence[int] = ()) -> None:
        self._number, self._peers = number, peers
        try:
            self.inward = CudaQueue(number)
            self.compute = KernelQueue(number)
            self.outward = CudaQueue(number)
            _ = cupy.cuda.cufft  # CuPy loads the library only now
        except (ImportError, RuntimeError, cupy.cuda.compiler.CompileException) as error:
            raise RectvError(
                f"GPU {number} cannot be used ({' '.join(str(error).split())}). Install "
                "`rectv[cuda12]`, or `rectv[cuda13]` for a GPU newer than the V100 with a driver "
                "for CUDA 13; or use `device: cpu`."
            ) from error

    def team(self) -> list["Gpu"]:
        return [self, *self._others]

    def free_bytes(self) -> int:
        with on_gpu(self._number):
            cupy.get_default_memory_pool().free_all_blocks()
            return cupy.cuda.Device(self._number).mem_info[0]

    def pinned_zeros(self, shape: tuple[int, ...]) -> Array:
        count = math.prod(shape)
        try:
            with on_gpu(self._number):
                # Not from CuPy's pool, which rounds up to a power of two and then keeps the block.
                memory = cupy.cuda.PinnedMemory(4 * count, cupy.cuda.runtime.hostAllocPortable)
        except DeviceMemoryError as error:
            raise RectvError(
                f"The host cannot pin {size_in_words(4 * count)} more of its memory for the GPU. "
                "Set a lower `memory_limit`."
            ) from error
        array = np.frombuffer(cupy.cuda.PinnedMemoryPointer(memory, 0), np.float32, count)
        array.fill(0)
        return array.reshape(shape)

    def zeros(self, shape: tuple[int, ...]) -> DeviceArray:
        with self.compute.current():
            return cupy.zeros(shape, np.float32)

    def upload(self, array: Array) -> DeviceArray:
        with self.compute.current():
            uploaded = cupy.empty(array.shape, array.dtype)
        self.assign(uploaded, array)
        return uploaded

    def download(self, array: DeviceArray) -> Array:
        with self.compute.current():
            return array.get(out=np.empty(array.shape, array.dtype))  # never a view of the array

    def assign(self, array: DeviceArray, values: Array) -> None:
        values = np.ascontiguousarray(values, array.dtype)
        self.compute.send(values, array)
        self.compute.finish()  # the caller may change `values`, or drop them

    def clear(self, array: DeviceArray) -> None:
        with self.compute.current():
            array.data.memset_async(0, array.nbytes)

    def fourier_transform(self, grid: Grid) -> CudaFourierTransform:
        return CudaFourierTransform(grid, self, self.compute)

    def warper(self, grid: Grid, rows: int) -> CudaWarper:
        return CudaWarper(grid, rows, self, self.compute)

    def mix(self, samples: DeviceArray, batch: Batch[DeviceArray], spectra: DeviceArray) -> None:
        self._apply_mixing("mix", samples, batch, spectra, samples.shape[1])

    def unmix(self, spectra: DeviceArray, batch: Batch[DeviceArray], samples: DeviceArray) -> None:
        self._apply_mixing("unmix", spectra, batch, samples, samples.shape[1])

    def update_data_dual(
        self,
        predicted: DeviceArray,
        measured: DeviceArray,
        residual: DeviceArray,
        dual: DeviceArray,
        by_view: DeviceArray,
        by_frequency: DeviceArray,
        sizes: StepSizes,
        sums: DeviceArray,
    ) -> None:
        arrays = predicted, measured, residual, dual, by_view, by_frequency, sums
        numbers = float(sizes.relaxation), *dual.shape
        self.compute.launch("update_data_dual", sums.size, *arrays, *numbers)

    def update_gradient_dual(
        self,
        volume: DeviceArray,
        ahead: DeviceArray,
        changes: DeviceArray,
        warped: DeviceArray,
        dual: DeviceArray,
        disc: DeviceArray,
        sizes: StepSizes,
        sums: DeviceArray,
    ) -> None:
        factors = map(float, (sizes.dual, sizes.relaxation, sizes.tv_weight, sizes.time_scale))
        arrays = volume, ahead, changes, warped, dual, disc, sums
        self.compute.launch("update_gradient_dual", sums.size, *arrays, *factors, *sums.shape)

    def update_volume(
        self,
        volume: DeviceArray,
        ahead: DeviceArray,
        warped: DeviceArray,
        dual: DeviceArray,
        disc: DeviceArray,
        sizes: StepSizes,
        sums: DeviceArray,
    ) -> None:
        factors = map(float, (sizes.primal, sizes.relaxation, sizes.time_scale))
        arrays = volume, ahead, warped, dual, disc, sums
        self.compute.launch("update_volume", sums.size, *arrays, *factors, *sums.shape)

    def add(self, array: DeviceArray, other: DeviceArray) -> None:
        self.compute.launch("add", array.size, array, other, array.size)

    def add_up(self, sums: DeviceArray, totals: DeviceArray) -> None:
        rows, count = len(sums), sums.size // len(sums)
        ways = min(_WAYS, count)
        self.compute.launch("add_up", rows * ways, sums, sums, rows, count, count, count, ways)
        self.compute.launch("add_up", rows, sums, totals, rows, count, 1, ways, 1)

    def weigh(
        self,
        spectra: DeviceArray,
        by_view: DeviceArray,
        by_frequency: DeviceArray,
        out: DeviceArray,
    ) -> None:
        self.compute.launch("weigh", out.size, spectra, by_view, by_frequency, out, *out.shape)

    def blur(self, images: DeviceArray, spare: DeviceArray, taps: DeviceArray) -> None:
        source, out, count = images, spare, images.size
        for axis in (0, 2, 3) if len(images) > 1 else (2, 3):
            line = len(taps) // 2, images.shape[axis], math.prod(images.shape[axis + 1 :])
            self.compute.launch("blur", count, source, out, taps, *line, count)
            source, out = out, source
        if source is spare:
            self.compute.launch("copy_values", count, spare, images, count)

    def sum_moments(
        self, pair: DeviceArray, disc: DeviceArray, softness: float, sums: DeviceArray
    ) -> None:
        numbers = float(softness), len(pair), len(disc)
        self.compute.launch("sum_moments", sums.size // len(sums), pair, disc, sums, *numbers)

    def relax(
        self, nodes: DeviceArray, system: DeviceArray, span: int, parity: int, factor: float
    ) -> None:
        intervals, _, depth, across, _ = nodes.shape
        numbers = span, parity, float(factor), intervals, depth, across
        threads = intervals * depth * across * ((across + 1) // 2)
        self.compute.launch("relax", threads, nodes, system, *numbers)

    def _apply_mixing(
        self,
        kernel: str,
        source: DeviceArray,
        batch: Batch[DeviceArray],
        out: DeviceArray,
        frequencies: int,
    ) -> None:
        rays, matrix = len(batch.rays), (batch.starts, batch.lines, batch.weights)
        self.compute.launch(kernel, rays * frequencies, source, *matrix, out, rays, frequencies)

    @cached_property
    def _others(self) -> list["Gpu"]:
        others = []
        for number in self._peers:
            with suppress(RectvError):  # full, or reserved by another process
                others.append(Gpu(number))
        return others
