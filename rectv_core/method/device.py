"""What a device must supply: arrays, a Fourier transform and a handful of kernels."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from rectv_core.common.arrays import Array, Floats
from rectv_core.method.projection.folding import Batch
from rectv_core.method.projection.gridding import Grid
from rectv_core.method.projection.guesses import Guesses
from rectv_core.method.projection.spectra import Geometry
from rectv_core.method.step_sizes import StepSizes

# C-contiguous and on the device. Code outside a device only takes its shape and slices its first
# axis.
DeviceArray = Any
Frame = tuple[DeviceArray, int]  # an array (row, ..., y, x), and which of each row's images

# The gradient's dual is no longer than λ1 at the solution, and seldom twice that on the way. So it
# is stored in 16 bits, as a multiple of λ1 / DUAL_UNIT, and cut off at twice λ1.
DUAL_TYPE, DUAL_UNIT = np.int16, 2**14
_LONGEST_STEP = 1e15  # whose square float32 still holds


def dual_step(sizes: StepSizes) -> float:
    """σ, for a dual in those units. With no λ1 the dual counts for nothing, and stays 0."""
    return min(sizes.dual * DUAL_UNIT / sizes.tv_weight, _LONGEST_STEP) if sizes.tv_weight else 0.0


@dataclass(frozen=True)
class Warp:
    """Two frames of a volume, and the field that carries them to an instant between them."""

    frames: tuple[int, int]
    nodes: DeviceArray  # (component, z, y, x) of a whole slab, as in `Flow`
    longest: tuple[float, float, float]  # displacement along each axis
    height: int  # of that slab
    share: float = 0.5  # a: how far the instant is from the first frame
    scale: float = 1  # of the change

    @property
    def reach(self) -> tuple[int, int, int]:
        """In voxels along each axis, taps included. Along the rows, 0 means no pass."""
        z, y, x = (math.ceil(each * max(self.share, 1 - self.share)) + 2 for each in self.longest)
        return z if self.longest[0] else 0, y, x


class FourierTransform(Protocol):
    """Between a batch of images and samples (ray, frequency, 2, lane) of their spectra.

    With lanes 2c and 2c + 1 as the real and imaginary part of one image whose spectrum is Z, the
    two samples at ξ are ½ (Z(ξ) + Z(−ξ)) and ½ (Z(ξ) − Z(−ξ)). So the real part of lane l's own
    spectrum is lane l of the first, and its imaginary part is ± lane l ^ 1 of the second.
    """

    def sample(self, volume: DeviceArray, batch: Batch[DeviceArray], out: DeviceArray) -> None: ...

    def spread(self, samples: DeviceArray, batch: Batch[DeviceArray], out: DeviceArray) -> None:
        """The adjoint of `sample`. It writes the discs of the batch's images and nothing else."""


class Warper(Protocol):
    """W(s) f is f(x + s·v), as three passes of Catmull-Rom interpolation: along z, y, then x.

    Each pass takes its own component of v, trilinear between the nodes, at the voxel that it
    writes. f is 0 outside the disc, and goes on unchanged past its first and last row. The pass
    along y is kept outside the disc too, for that along x to read. `top` is the row of the slab at
    which the arrays begin.
    """

    def blend(
        self, volume: DeviceArray, top: int, warp: Warp, instant: Frame | None, change: Frame | None
    ) -> None:
        """With f₀ = W(−a) of the first frame and f₁ = W(1 − a) of the second, within the discs:

        instant = (w₀ f₀ + w₁ f₁) / (w₀ + w₁);  change = scale · tie · min(s₀, s₁) (f₁ − f₀).

        s is 1 for what comes from within the slab's rows, and falls to 0 one row outside.
        w₀ = (1 − a) max(s₀, 0.01) and w₁ = a max(s₁, 0.01).
        """

    def unblend(
        self, volume: DeviceArray, top: int, warp: Warp, instant: Frame | None, change: Frame | None
    ) -> None:
        """Add the adjoint of `blend` to the discs of `volume`."""


class Device(Protocol):
    """Kernels work in place and allocate nothing.

    Those that sum leave partial sums in `sums`, divided within each row as suits the device.
    """

    name: str

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> DeviceArray: ...

    def upload(self, array: Array) -> DeviceArray:
        """The array on the device. It may share memory with `array`."""

    def download(self, array: DeviceArray) -> Array:
        """The array on the host. It may share memory with `array`."""

    def assign(self, array: DeviceArray, values: Array) -> None:
        """Overwrite `array` from the host."""

    def clear(self, array: DeviceArray) -> None: ...

    def add(self, array: DeviceArray, other: DeviceArray) -> None:
        """array += other."""

    def copy(self, source: DeviceArray, out: DeviceArray) -> None: ...

    def to_spectra(
        self, geometry: Geometry, sinograms: Floats, response: Floats | None, out: DeviceArray
    ) -> None:
        """`Geometry.to_spectra` of the host's `sinograms`. It may allocate."""

    def refill(self, guesses: Guesses, measured: DeviceArray, residual: DeviceArray) -> None:
        """`Guesses.refill`. It may allocate, but only before it changes anything."""

    def compose(self, volume: DeviceArray, weights: Floats, width: int) -> list[Floats]:
        """For each row, a new image on the host: Σ weights · frames, in a disc of `width`."""

    def fourier_transform(self, grid: Grid) -> FourierTransform: ...

    def warper(self, grid: Grid, rows: int) -> Warper:
        """For volumes of up to `rows` rows."""

    def mix(self, samples: DeviceArray, batch: Batch[DeviceArray], spectra: DeviceArray) -> None:
        """Add each image's rays, weighted, to the views that take them."""

    def unmix(self, spectra: DeviceArray, batch: Batch[DeviceArray], samples: DeviceArray) -> None:
        """The adjoint of `mix`. It overwrites the samples of the batch's rays."""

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
        """With e = predicted − measured and σ = by_view ⊗ by_frequency:

        dual += ρ ((dual + σ e) / (1 + σ) − dual);  residual += ρ/2 (e − residual);
        sums (row, view) = Σ residual².
        """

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
        """dual (row, frame, 4, y, x) += ρ (P(dual + σ ∇ahead) − dual), within the discs.

        P shortens each voxel's vector to at most λ1. ∇ is (x, y, row, scaled time) by forward
        differences, 0 where the next voxel is outside. sums (row, frame, width) = Σ |∇volume|.
        In frames that are `warped`, `changes` is the time component of both gradients.
        `volume` and `ahead` may have one more row than `dual`, as its last row's neighbour.
        """

    def dual_of_changes(
        self, dual: DeviceArray, warped: DeviceArray, tv_weight: float, out: DeviceArray
    ) -> None:
        """out (row, frame, y, x) = the time component of `dual`, in frames that are `warped`."""

    def update_volume(
        self,
        volume: DeviceArray,
        ahead: DeviceArray,
        warped: DeviceArray,
        above: DeviceArray,
        dual: DeviceArray,
        disc: DeviceArray,
        sizes: StepSizes,
        sums: DeviceArray,
    ) -> None:
        """`ahead` arrives holding Aᵀ of the data's dual. With d = −τ (ahead + ∇ᵀdual):

        ahead = volume + 2 d;  volume += ρ d;  sums (row, frame, width) = Σ d².

        The time component of frames that are `warped` is left out: it is in `ahead` already.
        `above` is the dual of the row before the first, and has no rows if there is none.
        """

    def add_up(self, sums: DeviceArray, totals: DeviceArray) -> None:
        """totals (row) = Σ of that row of `sums`, which may be overwritten."""

    def weigh(
        self,
        spectra: DeviceArray,
        by_view: DeviceArray,
        by_frequency: DeviceArray,
        out: DeviceArray,
    ) -> None:
        """out = (by_view ⊗ by_frequency) · spectra."""

    def blur(self, images: DeviceArray, spare: DeviceArray, taps: DeviceArray) -> None:
        """Convolve (row, image, y, x) along the rows, y and x. Each goes on level past its ends."""

    def sum_moments(
        self, pair: DeviceArray, disc: DeviceArray, softness: float, sums: DeviceArray
    ) -> None:
        """`pair` (row, 2, y, x) holds a mean m and a difference d. g is m's gradient by central
        differences, one-sided at the first and last row. `sums` (15, node z, y, x) are those of

            gz gz, gz gy, gz gx, gy gy, gy gx, gx gx, gz d, gy d, gx d, m m, m, m d, 1, d, d d,

        weighted by 1 / √(1 + (softness · d)²), over the voxels from 2 before the node to 1 after
        it along each axis. Voxels count if they are in the disc and not on the image's border.
        """

    def relax(
        self, nodes: DeviceArray, system: DeviceArray, span: int, parity: int, factor: float
    ) -> None:
        """Half a red-black sweep over the displacements v of `Flow.nodes`: those whose four indices
        add up to `parity`, modulo 2, go `factor` times the way to where they would solve

            Σ (T V − b) + rest · v + Σ bond · (v − neighbour) = 0.

        `system` (interval, 14, z, y, x) holds T's upper triangle; b; the bond with the next node
        in time, z, y and x, which is 0 if there is none; and `rest`. The first sum is over the
        pairs that the interval is in: pair p has its T and b at p, and V sums v over the `span`
        intervals from p.
        """
