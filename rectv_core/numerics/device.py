"""What a CPU or a GPU must supply for the method to run on it: arrays, and a few kernels.

The symbols are those of `primal_dual`. `rectv_core.devices` has the implementations.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from rectv_core.common.arrays import Array, DeviceArray, Floats
from rectv_core.numerics.flow.kernels import FlowKernels
from rectv_core.numerics.projection.mixing import Mixing
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.numerics.projection.unmeasured import UnmeasuredRays
from rectv_core.numerics.step_sizes import StepSizes

# The gradient's dual p is the largest array, so it is stored in 16-bit fixed point, in which λ1 is
# DUAL_UNIT. At the solution |p| ≤ λ1, and over-relaxation seldom takes it past 2 λ1, where it is
# clipped. A larger unit would clip it more often, and a smaller one round it more coarsely.
# The change's dual q is stored in the same way, with λ3 in place of λ1.
DUAL_TYPE, DUAL_UNIT = np.int16, 2**14
# Both are in one array (row, frame, component, y, x). The components are p along x, y, the rows and
# time; and then, unless λ3 is 0, q along x, y and the rows.
GRADIENT_COMPONENTS, CHANGE_COMPONENTS = 4, 3
_MAX_DUAL_STEP = 1e15  # so that its square does not overflow float32 when λ1 is tiny

Tables = TypeVar("Tables")


def dual_components(change_weight: float) -> int:
    """How many components the array of p and q has."""
    return GRADIENT_COMPONENTS + CHANGE_COMPONENTS * (change_weight > 0)


class FixedPointDual(NamedTuple):
    """What a kernel needs to know of p or q, which it holds as integers."""

    step: float  # σ or σ′, in those integers. With a weight of 0 it is 0, and the dual stays 0
    unit: float  # the value of the integer 1


def fixed_point_duals(sizes: StepSizes) -> tuple[FixedPointDual, FixedPointDual]:
    """The steps and units of p and of q."""

    def scaled(step: float, weight: float) -> FixedPointDual:
        unit = float(weight / DUAL_UNIT)
        return FixedPointDual(min(float(step) / unit, _MAX_DUAL_STEP) if unit else 0.0, unit)

    return scaled(sizes.dual, sizes.tv_weight), scaled(sizes.change_dual, sizes.change_weight)


class RadonTransform(Protocol[Tables]):
    """A device's projector: from a volume to the spectra of its views, and back.

    It holds the working arrays and all that depends on the geometry alone, so that one instance
    serves any number of `Mixing`s.
    """

    def prepare(self, mixing: Mixing) -> Tables:
        """Convert `mixing` to the device's own tables. No other method allocates."""

    def forward(self, tables: Tables, volume: DeviceArray, out: DeviceArray, add: bool) -> None:
        """Write the spectra of the views to `out`, or `add` them to it."""

    def adjoint(self, tables: Tables, spectra: DeviceArray, out: DeviceArray) -> None:
        """Back-project into the discs of the mixing's images, and leave the rest of `out` alone."""


class Device(Protocol):
    """Arrays and kernels on one processor.

    Kernels work in place, and allocate nothing unless they say so. A GPU only queues them: the
    host waits in `download` and `compose`.

    A kernel that computes a sum leaves it as partial sums, in `sums` (row, `partial_sums_per_row`),
    divided as suits the device. `reduce_sums` finishes them.
    """

    name: str

    @property
    def flow(self) -> FlowKernels:
        """The kernels that estimate and follow the motion."""

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> DeviceArray: ...

    def upload(self, array: Array | DeviceArray) -> DeviceArray:
        """The array on the device, if it is not there yet. It may share memory with `array`."""

    def download(self, array: Array | DeviceArray) -> Array:
        """The array on the host, if it is not there yet. It may share memory with `array`."""

    def assign(self, array: DeviceArray, values: Array | DeviceArray) -> None:
        """Overwrite `array` from the host, or from another array of the device."""

    def clear(self, array: DeviceArray) -> None:
        """Set `array` to 0."""

    def add(self, array: DeviceArray, other: DeviceArray) -> None:
        """array += other."""

    def add_back_residual(self, measured: DeviceArray, residual: DeviceArray, gain: float) -> None:
        """g += gain · (g − A f), where g is `measured`. The `residual` A f − g is kept true."""

    def to_spectra(
        self,
        geometry: Geometry,
        sinograms: Floats | DeviceArray,
        response: Floats | None,
        out: DeviceArray,
    ) -> None:
        """Do `Geometry.to_spectra` of `sinograms` on the host or the device. It may allocate."""

    def refill(
        self, unmeasured: UnmeasuredRays, measured: DeviceArray, residual: DeviceArray
    ) -> None:
        """Do `UnmeasuredRays.refill`. It may allocate, but only before it changes anything."""

    def compose(self, volume: DeviceArray, weights: Floats, width: int) -> list[Floats]:
        """One frame of the result, Σⱼ weights[j] · volume[:, j], as a new host image for each row.

        The images are the middle `width` × `width` pixels, and are 0 outside their disc.
        """

    def radon_transform(self, geometry: Geometry) -> RadonTransform[Any]: ...

    def partial_sums_per_row(self, volume: tuple[int, ...], spectra: tuple[int, ...]) -> int:
        """The length that `sums` must have in each row, for arrays of these shapes."""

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
        """Update y and the residual A f − g, given `predicted` = A f̄. All four are spectra.

        With e = predicted − measured, Σ = by_view ⊗ by_frequency and W = `weights` (frequency):

            dual += ρ ((dual + Σ e) / (1 + Σ / W) − dual)
            residual += ρ/2 (e − residual)
            sums = the sum of W residual²
        """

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
        """Update p and any q, which are `dual`, within the discs.

            p += ρ (P(p + σ ∇extrapolated) − p)
            q += ρ (P′(q + σ′ ∇ₛD extrapolated) − q)
            sums = the sum of λ1 |∇volume| + λ3 |∇ₛD volume|

        Differences are forward, and 0 where the next voxel is outside. `warped` (frame) flags the
        key frames whose change D follows the motion. There, `time_differences` is the change of
        both volumes. The three may have one more row than `dual`, as its last row's neighbour.
        """

    def extract_time_dual(
        self,
        dual_above: DeviceArray,
        dual: DeviceArray,
        warped: DeviceArray,
        disc: DeviceArray,
        sizes: StepSizes,
        out: DeviceArray,
    ) -> None:
        """Write what Dᵀ is applied to, in the discs of `out` (row, frame, y, x) where `warped`.

        That is time_scale · (p's time component) + ∇ₛᵀq. The arguments are as in `update_volume`.
        """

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
        """Update f and f̄. On entry `extrapolated` holds Aᵀy, and `dual` is p and any q.

            d = −τ (extrapolated + ∇ᵀp + Dᵀ∇ₛᵀq)
            extrapolated = volume + 2 d
            volume += ρ d
            sums = the sum of d²

        In key frames that are `warped`, the caller has already added both terms that involve Dᵀ.
        `dual_above` is `dual` of the row before the first, and has no rows if there is none.
        """

    def reduce_sums(self, sums: DeviceArray, totals: Sequence[DeviceArray]) -> None:
        """Set totals[i][row] to the sum of sums[i, row], which may be overwritten.

        There are three `totals`, and each may have fewer rows than `sums`.
        """

    def scale_spectra(
        self,
        spectra: DeviceArray,
        by_view: DeviceArray,
        by_frequency: DeviceArray,
        out: DeviceArray,
    ) -> None:
        """out = (by_view ⊗ by_frequency) · spectra."""
