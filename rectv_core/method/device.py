"""What a device must supply: arrays, a Fourier transform and a handful of kernels."""

from typing import Any, Protocol

from rectv_core.common.arrays import Array
from rectv_core.method.projection.folding import Batch
from rectv_core.method.projection.gridding import Grid
from rectv_core.method.step_sizes import StepSizes

# C-contiguous and on the device. Code outside a device only takes its shape and slices its first
# axis.
DeviceArray = Any


class FourierTransform(Protocol):
    """Between a batch of images and samples (ray, frequency, 2, lane) of their spectra.

    With lanes 2c and 2c + 1 as the real and imaginary part of one image whose spectrum is Z, the
    two samples at ξ are ½ (Z(ξ) + Z(−ξ)) and ½ (Z(ξ) − Z(−ξ)). So the real part of lane l's own
    spectrum is lane l of the first, and its imaginary part is ± lane l ^ 1 of the second.
    """

    def sample(self, volume: DeviceArray, batch: Batch[DeviceArray], out: DeviceArray) -> None: ...

    def spread(self, samples: DeviceArray, batch: Batch[DeviceArray], out: DeviceArray) -> None:
        """The adjoint of `sample`. It writes the discs of the batch's images and nothing else."""


class Device(Protocol):
    """Kernels work in place and allocate nothing.

    Those that sum leave partial sums in `sums`, divided within each row as suits the device.
    """

    name: str

    def zeros(self, shape: tuple[int, ...]) -> DeviceArray:
        """A new float32 array."""

    def upload(self, array: Array) -> DeviceArray:
        """The array on the device. It may share memory with `array`."""

    def download(self, array: DeviceArray) -> Array:
        """The array on the host. It may share memory with `array`."""

    def assign(self, array: DeviceArray, values: Array) -> None:
        """Overwrite `array` from the host."""

    def clear(self, array: DeviceArray) -> None: ...

    def fourier_transform(self, grid: Grid) -> FourierTransform: ...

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
        dual: DeviceArray,
        disc: DeviceArray,
        sizes: StepSizes,
        sums: DeviceArray,
    ) -> None:
        """dual (row, frame, 4, y, x) += ρ (P(dual + σ ∇ahead) − dual), within the discs.

        P shortens each voxel's vector to at most λ1. ∇ is (x, y, row, scaled time) by forward
        differences, 0 where the next voxel is outside. sums (row, frame, width) = Σ |∇volume|.
        """

    def update_volume(
        self,
        volume: DeviceArray,
        ahead: DeviceArray,
        dual: DeviceArray,
        disc: DeviceArray,
        sizes: StepSizes,
        sums: DeviceArray,
    ) -> None:
        """`ahead` arrives holding Aᵀ of the data's dual. With d = −τ (ahead + ∇ᵀdual):

        ahead = volume + 2 d;  volume += ρ d;  sums (row, frame, width) = Σ d².
        """

    def add_up(self, sums: DeviceArray, totals: DeviceArray) -> None:
        """totals (row) = Σ of that row of `sums`, which may be overwritten."""
