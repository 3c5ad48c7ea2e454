"""The 2-D transform of a batch of images on the CPU."""

import threading
from collections.abc import Callable

from rectv_core.common.arrays import Array
from rectv_core.devices.cpu import columns, lines
from rectv_core.devices.cpu.butterflies import schedule
from rectv_core.devices.cpu.memory import aligned_zeros
from rectv_core.devices.cpu.thread_pool import ThreadPool
from rectv_core.method.projection.folding import Batch
from rectv_core.method.projection.gridding import LANES, TAPS, Grid, kernel_table


class CpuFourierTransform:
    def __init__(self, grid: Grid, pool: ThreadPool) -> None:
        self._pool = pool
        self._taper, self._disc, self._table = grid.taper(), grid.disc(), kernel_table()
        self._schedule, self._local = schedule(grid.cells), threading.local()
        # Odd lengths keep the cells of a column out of each other's cache sets.
        count = (lines.OVERHANG + (grid.cells + TAPS) // 2 + 1) | 1
        self._lines = aligned_zeros((grid.width, count, 2, LANES))
        self._scratch_shape = 2 * TAPS, max(grid.cells, LANES) | 1, LANES
        # Each share repeats a few columns of the one before, so there are few of them.
        self._share = max(2 * TAPS, -(-count // (2 * pool.threads)))

    def sample(self, volume: Array, batch: Batch[Array], out: Array) -> None:
        self._along_x(lines.images_to_lines, volume, batch)
        self._along_y(out, batch, adjoint=False)

    def spread(self, samples: Array, batch: Batch[Array], out: Array) -> None:
        self._along_y(samples, batch, adjoint=True)
        self._along_x(lines.lines_to_images, out, batch)

    def _along_x(self, kernel: Callable[..., None], volume: Array, batch: Batch[Array]) -> None:
        images = volume.reshape(-1, *volume.shape[2:])
        self._run(kernel, images, batch.images, self._taper, self._disc, self._lines)

    def _along_y(self, samples: Array, batch: Batch[Array], adjoint: bool) -> None:
        arrays = self._lines, self._table, batch.rays, samples
        self._run(columns.sweep, *arrays, self._share, adjoint)

    def _run(self, kernel: Callable[..., None], *arguments: Array | int) -> None:
        self._pool.run(lambda turns: kernel(*arguments, self._schedule, self._scratch(), turns))

    def _scratch(self) -> Array:
        """The calling thread's own lines to transform in."""
        if not hasattr(self._local, "work"):
            self._local.work = aligned_zeros(self._scratch_shape)
        return self._local.work
