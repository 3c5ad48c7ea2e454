"""A GPU's `Warper`, which launches the kernels of `warping.cu`."""

import math
from collections.abc import Callable, Iterator
from functools import partial

from rectv_core.common.arrays import DeviceArray
from rectv_core.devices.cuda.queues import KernelQueue
from rectv_core.numerics.device import Device
from rectv_core.numerics.flow.field import SPACING, X, Y, Z
from rectv_core.numerics.flow.kernels import Warps
from rectv_core.numerics.projection.gridding import Grid


class CudaWarper:
    """Each pass is one launch, for a batch of up to `at_once` warps."""

    def __init__(
        self, grid: Grid, rows: int, at_once: int, device: Device, queue: KernelQueue
    ) -> None:
        self._queue, self._at_once, self._disc = queue, at_once, device.upload(grid.disc())
        # Both frames of each warp after the pass along z, and after that along y. The adjoint also
        # uses the first for its input to the pass along x.
        self._after_z, self._after_y = (
            device.zeros((rows, 2 * at_once, grid.width, grid.width)) for _ in range(2)
        )

    def forward(
        self,
        volume: DeviceArray,
        top: int,
        warps: Warps,
        instants: DeviceArray | None,
        changes: DeviceArray | None,
    ) -> None:
        frames, mixing = (volume, volume.shape[1]), self._mixing_arguments(warps, instants, changes)
        for launch, has_z_pass in self._batches(len(volume), top, warps):
            if has_z_pass:
                launch("shift_z", Z, *frames, self._after_z)
            launch("shift_y", Y, *frames, self._after_z, self._after_y)
            launch("shift_x_and_mix", Y, self._after_y, *mixing)

    def adjoint(
        self,
        volume: DeviceArray,
        top: int,
        warps: Warps,
        instants: DeviceArray | None,
        changes: DeviceArray | None,
    ) -> None:
        frames, mixing = (volume, volume.shape[1]), self._mixing_arguments(warps, instants, changes)
        for launch, has_z_pass in self._batches(len(volume), top, warps):
            launch("mix_adjoint", Y, self._after_z, *mixing)
            launch("shift_x_adjoint", X, self._after_z, self._after_y)
            launch("shift_y_adjoint", Y, *frames, self._after_z, self._after_y)
            if has_z_pass:
                launch("shift_z_adjoint", Z, *frames, self._after_z)

    def _batches(
        self, rows: int, top: int, warps: Warps
    ) -> Iterator[tuple[Callable[..., None], bool]]:
        """Yield for each batch a function that launches a kernel on it, and if it has a z pass."""
        width = len(self._disc)
        slab = warps.nodes, self._disc, int(top), rows, int(warps.height), width

        def launch(table: DeviceArray, kernel: str, axis: int, *first: DeviceArray) -> None:
            """Launch with a thread for each cell along `axis`, as `cell_of_thread` numbers them."""
            if axis == Z:
                items, threads = math.ceil((top % SPACING + rows) / SPACING), width**2
            else:
                items, threads = rows, width * math.ceil(width / SPACING)
            self._queue.launch_for_each(kernel, items, threads, *first, table, len(table), *slab)

        for first in range(0, len(warps.each), self._at_once):
            some = slice(first, first + self._at_once)
            yield partial(launch, warps.table[some]), any(w.longest[Z] for w in warps.each[some])

    def _mixing_arguments(
        self, warps: Warps, instants: DeviceArray | None, changes: DeviceArray | None
    ) -> tuple[DeviceArray, ...]:
        """A mixing kernel's arguments: each output with its images per row, and `weighted`.

        An output that is left out is passed with no images, and is never touched.
        """
        first, second = (
            (self._after_y[:0], 0) if array is None else (array, array.shape[1])
            for array in (instants, changes)
        )
        return *first, *second, int(warps.weighted)
