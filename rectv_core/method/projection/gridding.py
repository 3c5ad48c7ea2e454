"""The constants of Fourier gridding.

By the Fourier slice theorem a projection's spectrum is a ray through the image's 2-D spectrum. We
take that spectrum on a slightly finer grid and interpolate along the rays with a Kaiser-Bessel
kernel, having first divided the image by the kernel's transform.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.fft import next_fast_len
from scipy.special import i0

from rectv_core.common.arrays import Array, Floats

LANES = 16  # real images that are transformed together, two in each complex number
TAPS = 5  # grid cells under the kernel, along each axis
OVERSAMPLING = 1.25

# Positions on the grid are fixed-point integers, so that every device and both directions of the
# transform round them alike: that keeps the adjoint exact.
CELL_BITS = 32
PHASE_BITS = 11  # the kernel is tabulated at 2048 positions within a cell

# The shape with the least aliasing, from Beatty, Nishimura and Pauly (2005).
_BETA = math.pi * math.sqrt((TAPS / OVERSAMPLING * (OVERSAMPLING - 0.5)) ** 2 - 0.8)


@dataclass(frozen=True)
class Grid:
    """The sizes of the transform of images `width` pixels across."""

    width: int

    @property
    def cells(self) -> int:
        """Along each side of the 2-D spectrum."""
        return next_fast_len(max(math.ceil(OVERSAMPLING * self.width), 2 * TAPS), real=True)

    @property
    def frequencies(self) -> int:
        """Along each ray: (k + ½) / `period` cycles a pixel.

        The half step leaves out zero and Nyquist, so that all frequencies count alike.
        """
        return next_fast_len(self.width // 2 + 2)

    @property
    def period(self) -> int:
        """Detector pixels that a ray describes; a little more than the image's shadow."""
        return 2 * self.frequencies

    def taper(self) -> Floats:
        """The factor, along each axis of an image, that undoes the kernel and sets the scale."""
        offset = (np.arange(self.width) - self.width // 2) / self.cells
        root = np.sqrt(_BETA**2 - (np.pi * TAPS * offset) ** 2)
        transform = TAPS * np.sinh(root) / root / i0(_BETA)
        return (self.frequencies**-0.25 / transform).astype(np.float32)

    def disc(self) -> Array:
        """For each line of an image, its first pixel in the inscribed disc; the rest is empty."""
        across = np.arange(self.width) - (self.width - 1) / 2
        half_chord = np.sqrt((self.width / 2) ** 2 - across**2)
        return np.ceil((self.width - 1) / 2 - half_chord).astype(np.int32)

    def mask(self) -> Array:
        """The pixels of `disc`."""
        column = np.arange(self.width)
        return np.minimum(column, column[::-1]) >= self.disc()[:, None]

    def rays(self, angles: Floats) -> Array:
        """Each ray's first sample, as (line, column) of the grid; the kth is 2k + 1 times it."""
        direction = np.stack([-np.sin(angles), np.cos(angles)], axis=1)
        return np.rint(direction * self.cells / (2 * self.period) * 2**CELL_BITS).astype(np.int64)


@cache
def kernel_table() -> Floats:
    """Weights (phase, tap), where the phase is how far the kernel's foot is into its cell."""
    phase = (np.arange(2**PHASE_BITS)[:, None] + 0.5) / 2**PHASE_BITS
    distance = np.arange(TAPS) + 1 - TAPS / 2 - phase
    return (i0(_BETA * np.sqrt(1 - (2 * distance / TAPS) ** 2)) / i0(_BETA)).astype(np.float32)
