"""The motion-compensated projection A and change D, and their adjoint.

W(s) f = f(x + s·v) warps a frame along an interval's displacement v. With the key frames f₀ and f₁
at the ends of the interval, and the flow's local weight u of total variation in time,

    the *instant* at the phase a is    (1 − a) W(−a) f₀ + a W(1 − a) f₁,
    the interval's *change* is         u · (W(1 − a) f₁ − W(−a) f₀),  for an a near ½.

Warping for every view would cost too much. So an interval has a few evenly spaced instants, and a
view is interpolated linearly between the projections of the two instants or key frames around its
phase. Instants are made a group at a time, projected, and never stored. An interval in which
nothing moves has none, and costs what it does with the `linear` basis.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rectv_core.common.arrays import DeviceArray, Floats
from rectv_core.numerics.flow.field import Flow, hat_weights
from rectv_core.numerics.flow.kernels import NO_IMAGE, Warp, Warps
from rectv_core.numerics.flow.warps import MovingInterval, moving_intervals, upload_warps
from rectv_core.numerics.projection.gridding import LANES
from rectv_core.numerics.projection.projector import Projector

# Images that a group of instants may take beyond one for each row. More would fill the projector's
# batches of `LANES` images better in a thin slab, and take more memory.
SPARE_IMAGES = 2 * LANES

# The half-width, in intervals, of the central difference in `rates`. With less, the rate jumps from
# one instant to the next. With more, it reaches further into neighbouring intervals.
_RATE_STEP = 0.12

_Group = tuple[Warps, Projector]  # makes some instants together, and projects them


class RowWindow(NamedTuple):
    """Where the rows of an array lie in their slab, and which of them are to be computed."""

    top: int = 0  # the slab's row that is the array's first
    own: slice = slice(None)  # the array's other rows are a halo, which is only read


class FlowProjector:
    """A and D for up to `rows` rows at a time of a slab of `height`.

    `projector` is the one for the key frames alone. With no `flow`, this does just what it does.
    `moving` is the flow's `moving_intervals`, if the caller has already chosen halos to suit them.
    `changes` is the array of an earlier `FlowProjector`, whose memory this one may take over.
    """

    def __init__(
        self,
        projector: Projector,
        flow: Flow | None,
        rows: int,
        height: int,
        moving: Sequence[MovingInterval] | None = None,
        changes: DeviceArray = (),
    ) -> None:
        device, (_, frames, width, _) = projector.device, projector.volume_shape(rows)
        self._key_projector, self._flow, grid = projector, flow, projector.geometry.grid
        if moving is None:
            moving = moving_intervals(flow, height) if flow else []
        # For each key frame, 1 if the interval after it moves. Its time difference is then the one
        # that `forward` leaves in `changes`. The iteration takes the plain difference otherwise.
        self.warped = device.upload(
            np.isin(range(frames), [each.number for each in moving]).astype(np.int32)
        )
        shape = rows if moving else 0, frames, width, width
        self.changes = changes if moving and len(changes) else device.zeros(shape)
        self._instant_phases = [each.number + phase for each in moving for phase in each.phases]
        self._groups: list[_Group] = []
        self._change_only: list[Warps] = []  # for the intervals that move too little for an instant
        if not flow:
            return

        # Row windows of a streamed slab are large enough already, and have no memory to spare.
        at_once = min(device.flow.warps_at_once(grid, rows), len(moving)) if rows == height else 1
        instants = len(self._instant_phases)
        self._group_size = max(1, min(max(_best_group_size(rows), at_once), instants))
        self._scratch = device.zeros((rows * bool(instants), self._group_size, width, width))
        if moving:
            self._warper = device.flow.warper(grid, rows, at_once)
        upload = partial(upload_warps, device, nodes=flow.nodes, height=height)
        if change_only := [each.warp(change=each.number) for each in moving if not each.phases]:
            self._change_only = [upload(change_only)]
        self._instant_warps = [*map(upload, _grouped_instants(moving, self._group_size))]
        self._key_projector, self._groups = self._projectors(self._weights(flow.view_phase))

    def prepare(self, rows: int) -> None:
        """Take now the memory that projecting this many rows needs."""
        for projector in self._key_projector, *(projector for _, projector in self._groups):
            projector.prepare(rows)

    def forward(self, volume: DeviceArray, window: RowWindow, out: DeviceArray) -> None:
        """Write the views' spectra of the window's own rows to `out`, and all rows' `changes`."""
        changes = self.changes[: len(volume)]
        self._project(self._key_projector, self._groups, volume, window, out, changes)
        for warps in self._change_only:
            self._warper.forward(volume, window.top, warps, None, changes)

    def adjoint(
        self, spectra: DeviceArray, changes: DeviceArray | None, top: int, out: DeviceArray
    ) -> None:
        """Write to the discs of `out` the adjoint of `forward`, for `spectra` and any `changes`."""
        self._key_projector.adjoint(spectra, out)
        for warps, projector in self._groups:
            projector.adjoint(spectra, scratch := self._scratch[: len(out)])
            self._warper.adjoint(out, top, warps, scratch, changes)
        for warps in self._change_only if changes is not None else ():
            self._warper.adjoint(out, top, warps, None, changes)

    def rates(self, volume: DeviceArray, window: RowWindow, out: DeviceArray) -> None:
        """Write to `out` the derivative of each view's spectrum with respect to its phase."""
        assert self._flow
        later, earlier = (
            self._weights(self._flow.view_phase + step) for step in (_RATE_STEP, -_RATE_STEP)
        )
        self._project(
            *self._projectors((later - earlier) / (2 * _RATE_STEP)), volume, window, out, None
        )

    def _project(
        self,
        key_projector: Projector,
        groups: list[_Group],
        volume: DeviceArray,
        window: RowWindow,
        out: DeviceArray,
        changes: DeviceArray | None,
    ) -> None:
        key_projector.forward(volume[window.own], out)
        for warps, projector in groups:
            scratch = self._scratch[: len(volume)]
            self._warper.forward(volume, window.top, warps, scratch, changes)
            projector.forward(scratch[window.own], out, add=True)

    def _weights(self, view_phase: Floats) -> Floats:
        """The interpolation weights (view, knot). The knots are the key frames, then instants."""
        knots = np.array([*range(len(self.warped)), *self._instant_phases], float)
        order = np.argsort(knots)
        return hat_weights(knots[order], view_phase)[:, np.argsort(order)]

    def _projectors(self, weights: Floats) -> tuple[Projector, list[_Group]]:
        """The key frames' projector and the groups that apply these `weights` (view, knot)."""
        of_keys, *of_groups = np.split(
            weights, range(len(self.warped), weights.shape[1], self._group_size), 1
        )
        return self._key_projector.reweighted(of_keys), [
            (warps, self._key_projector.reweighted(of_group, stride=self._group_size))
            for warps, of_group in zip(self._instant_warps, of_groups, strict=True)
        ]


def _best_group_size(rows: int) -> int:
    """The number of instants that fills the projector's batches best, within `SPARE_IMAGES`."""
    return max(range(1, 2 + SPARE_IMAGES // rows), key=lambda n: n / math.ceil(n * rows / LANES))


def _grouped_instants(moving: Sequence[MovingInterval], size: int) -> list[list[Warp]]:
    """The warps that make all instants, in groups of `size`.

    The one nearest to the middle of each interval also gives that interval's change.
    """
    warps: list[Warp] = []
    for interval in moving:
        for step, phase in enumerate(interval.phases, 1):
            change = interval.number if step == (interval.steps + 1) // 2 else NO_IMAGE
            warps.append(interval.warp(phase, len(warps) % size, change))
    return [warps[first : first + size] for first in range(0, len(warps), size)]
