"""The CPU's `Warper`, which runs the kernels of `warping` for one warp after another."""

import numpy as np

from rectv_core.common.arrays import Array
from rectv_core.devices.cpu.flow.warping import FORWARD, Mixing, shift_along_z, shift_and_mix
from rectv_core.devices.cpu.memory import aligned_zeros
from rectv_core.devices.cpu.thread_pool import ThreadPool
from rectv_core.numerics.flow.field import Z
from rectv_core.numerics.flow.kernels import NO_IMAGE, Warps
from rectv_core.numerics.projection.gridding import Grid

_NOTHING = np.zeros((0, 0, 0, 0), np.float32)  # in place of None, so that one compilation serves


class CpuWarper:
    def __init__(self, grid: Grid, rows: int, pool: ThreadPool) -> None:
        self._pool, self._disc = pool, grid.disc()
        # Both frames after the pass along z. Its pages take no memory until a warp has such a pass.
        self._after_z = aligned_zeros((rows, 2, grid.width, grid.width))

    def forward(
        self, volume: Array, top: int, warps: Warps, instants: Array | None, changes: Array | None
    ) -> None:
        self._run(volume, top, warps, instants, changes, adjoint=False)

    def adjoint(
        self, volume: Array, top: int, warps: Warps, instants: Array | None, changes: Array | None
    ) -> None:
        self._run(volume, top, warps, instants, changes, adjoint=True)

    def _run(
        self,
        volume: Array,
        top: int,
        warps: Warps,
        instants: Array | None,
        changes: Array | None,
        adjoint: bool,
    ) -> None:
        """Run the pass along z and then the others; or, for the adjoint, the others first."""
        run, after_z = self._pool.run, self._after_z[: len(volume)]
        outputs = [_NOTHING if array is None else array for array in (instants, changes)]
        for warp in warps.each:
            instant = NO_IMAGE if instants is None else warp.instant
            change = NO_IMAGE if changes is None else warp.change
            mixing = Mixing(
                instant,
                change,
                float(warp.phase),
                warps.weighted,
                top,
                warps.height,
            )
            nodes, reach = warps.nodes[warp.field], warp.reach
            z_arguments = volume, warp.frames, after_z, nodes, reach[Z], mixing, adjoint, self._disc
            frames = (after_z, (0, 1)) if reach[Z] else (volume, warp.frames)
            if reach[Z] and adjoint:
                after_z.fill(0)
            elif reach[Z]:
                run(shift_along_z, *z_arguments)
            for parity in (0, 1) if adjoint else (FORWARD,):
                run(shift_and_mix, *frames, *outputs, nodes, reach, mixing, parity, self._disc)
            if reach[Z] and adjoint:
                run(shift_along_z, *z_arguments)
