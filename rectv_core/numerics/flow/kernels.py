"""The operations that a device must supply to follow the motion, and what each must compute.

They are the warps of key frames along the flow (`Warper`), and the array operations from which the
flow is estimated (`FlowKernels`). Arrays over the nodes of a flow are (interval, component, z, y,
x), or (interval, z, y, x) if they have one component. Warps allocate nothing; the others may.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from rectv_core.common.arrays import DeviceArray, Floats, Indices
from rectv_core.numerics.projection.gridding import Grid

NO_IMAGE = -1  # in place of an image's index, for an output that is not wanted
MOMENTS = 15  # components of `sum_moments`, and of the system that `relax` solves
RIGHT_SIDE, NEIGHBOUR_WEIGHTS, AT_REST_PRIOR = 6, 9, 13  # where those parts of the system begin

# A formula is NumPy code for one node. Each array reaches it as a vector of components, which it
# may index, combine by ufuncs, `np.where` and `np.clip`, and assign to. It may not branch on a
# value, since a GPU runs it only once, to write a kernel from it.
Formula = Callable[..., None]


class Rolled(NamedTuple):
    """An argument through which a formula reads a neighbouring node, as if after `np.roll`."""

    array: DeviceArray
    shift: int  # −1 gives the next node, and 1 the one before
    axis: int  # 0 to 2, for z, y and x


# An argument of a formula. An array of length 1 along an axis is broadcast. A float is passed at
# each call, but an int is compiled into a GPU's kernel, and so can serve as an index.
Argument = DeviceArray | Rolled | float | int


def node_shape(arguments: Sequence[Argument]) -> tuple[int, ...]:
    """The (intervals, z, y, x) that the arrays among a formula's arguments broadcast to."""
    arrays = [each for each in arguments if not isinstance(each, Rolled | float | int)]
    return np.broadcast_shapes(*((len(array), *array.shape[-3:]) for array in arrays))


@dataclass(frozen=True)
class Warp:
    """A request to warp two frames of a volume to a phase between them.

    It has two outputs: the *instant*, which is their weighted mean there, and the *change*, which
    is their difference.
    """

    frames: tuple[int, int]
    field: int  # the index, in `Warps.nodes`, of the displacement from the first to the second
    longest: tuple[float, float, float]  # that displacement's bound along z, y and x, in voxels
    phase: float = 0.5  # a: 0 at the first frame, and 1 at the second
    instant: int = NO_IMAGE  # the image, in each row of the output, that takes the instant
    change: int = NO_IMAGE  # likewise, the change

    @property
    def reach(self) -> tuple[int, int, int]:
        """How many voxels away it reads along z, y and x. Along z, 0 means to skip that pass."""
        z, y, x = (math.ceil(each * max(self.phase, 1 - self.phase)) + 2 for each in self.longest)
        return z if self.longest[0] else 0, y, x


@dataclass(frozen=True)
class Warps:
    """A batch of warps, with what they have in common."""

    each: Sequence[Warp]
    # The same on the device, a row of float32 for each: frames, field, instant, change, reach,
    # phase.
    table: DeviceArray
    nodes: DeviceArray  # of a whole slab, as in `Flow`
    height: int  # of that slab, in rows
    weighted: bool  # whether the nodes' weight of TV in time multiplies the changes


class Warper(Protocol):
    """Warps frames by W(s) f = f(x + s·v), in three passes of Catmull-Rom cubic interpolation.

    The passes go along z, y and then x. Each takes its own component of v, trilinear between the
    nodes, at the voxel that it writes. f is 0 outside the disc, and its first and last row repeat
    beyond the array. The pass along y is kept outside the disc too, for that along x to read.

    All arrays are (row, image, y, x), and begin at row `top` of the slab. `instants` and `changes`
    may be one array. An output that has no array or no image is left out.
    """

    def forward(
        self,
        volume: DeviceArray,
        top: int,
        warps: Warps,
        instants: DeviceArray | None,
        changes: DeviceArray | None,
    ) -> None:
        """Write each warp's instant and change, within the discs.

        With f₀ = W(−a) of the first frame, f₁ = W(1 − a) of the second, and the nodes' weight u,

            instant = (w₀ f₀ + w₁ f₁) / (w₀ + w₁),    change = u · min(s₀, s₁) (f₁ − f₀).

        The visibility s is 1 for material that comes from within the slab's rows, and falls to 0
        one row outside. So what enters or leaves counts only in the frame that holds it. In
        w₀ = (1 − a) max(s₀, 0.01) and w₁ = a max(s₁, 0.01), the floor avoids a division by 0.
        """

    def adjoint(
        self,
        volume: DeviceArray,
        top: int,
        warps: Warps,
        instants: DeviceArray | None,
        changes: DeviceArray | None,
    ) -> None:
        """Add the adjoint of `forward`, for `instants` and `changes`, to the discs of `volume`."""


class FlowKernels(Protocol):
    """A device's operations for the flow.

    `quantiles`, `totals` and `magnitudes` return host arrays, and so wait for the device.
    """

    def warps_at_once(self, grid: Grid, rows: int) -> int:
        """How many warps of a volume of this size are worth the memory to make together."""

    def warper(self, grid: Grid, rows: int, at_once: int = 1) -> Warper:
        """A warper for volumes of up to `rows` rows, which makes `at_once` warps at a time."""

    def apply(self, formula: Formula, *arguments: Argument) -> None:
        """Run `formula` at every node of every interval."""

    def blur(
        self, source: DeviceArray, out: DeviceArray, taps: Floats, zero_padded: bool = False
    ) -> None:
        """Convolve `source` (stack, z, image, y, x) along y, x, and z if it has several planes.

        An axis is continued with its end values, or with zeros. `source` may be overwritten.
        """

    def resample(
        self, array: DeviceArray, axis: int, indices: Indices, weights: Floats
    ) -> DeviceArray:
        """A new array, whose entry i along `axis` is Σₖ weights[i, k] · array[indices[i, k]]."""

    def quantiles(self, values: DeviceArray, quantile: float) -> Floats:
        """For each entry of the first axis, the value whose rank is nearest to `quantile` (0 to 1).

        Negative values and NaN are left out. If nothing is left, it is 0.
        """

    def totals(self, values: DeviceArray) -> Floats:
        """The sums over all axes but the first two."""

    def magnitudes(self, values: DeviceArray) -> Floats:
        """The largest absolute values over all axes but the first two."""

    def sum_moments(
        self,
        pairs: DeviceArray,
        disc: DeviceArray,
        gain: float,
        inverse_scale: float,
        sums: DeviceArray,
    ) -> None:
        """Write the moments of pairs of frames to `sums` (p, `MOMENTS`, node z, y, x).

        Images 2p and 2p + 1 of `pairs` (row, image, y, x), times `gain`, are a mean m and a
        difference d. g is m's gradient by central differences, one-sided at the first and last
        row. The moments are the sums of

            gz gz, gz gy, gz gx, gy gy, gy gx, gx gx, gz d, gy d, gx d, m m, m, m d, 1, d, d d,

        weighted by 1 / √(1 + (inverse_scale · d)²), over the voxels from 2 before the node to 1
        after it along each axis, and divided by as many as a node can have in this slab. Voxels
        count if they are in the disc and not on the image's border.
        """

    def relax(
        self, nodes: DeviceArray, system: DeviceArray, span: int, parity: int, factor: float
    ) -> None:
        """Run half a sweep of red-black successive over-relaxation on the v of `Flow.nodes`.

        The nodes whose four indices add up to `parity`, modulo 2, move `factor` times the way to
        the v that solves, with all others fixed,

            Σ (H V − b) + prior · v + Σ weight · (v − the neighbour's v) = 0.

        `system` (interval, `MOMENTS`, z, y, x) holds H's upper triangle; b; the weights to the next
        node in time, z, y and x, which are 0 if there is none; and `prior`. The first sum is over
        the pairs that span the interval: pair p has its H and b at p, and V sums v over the `span`
        intervals from p. The second is over the node's eight neighbours.
        """


def resample_on_host(array: Floats, axis: int, indices: Indices, weights: Floats) -> Floats:
    """`FlowKernels.resample`, for an array that is in the host's memory whatever the device."""
    factors = weights.astype(np.float32).reshape(*weights.shape, *[1] * (array.ndim - 1 - axis))
    out = array.take(indices[:, 0], axis)
    out *= factors[:, 0]
    for tap in range(1, indices.shape[1]):
        term = array.take(indices[:, tap], axis)
        out += np.multiply(term, factors[:, tap], out=term)
    return out
