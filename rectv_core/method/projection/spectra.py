"""Sinograms in the form that the projector gives and takes: as spectra about the rotation axis.

The change is an isometry, so the data term is the same on either side. But here the centre, the
mirror image of every other half-turn and the ramp filter are plain factors, and an iteration
needs no transform along the detector.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from rectv_core.common.arrays import Array, Floats
from rectv_core.common.resources import thread_count
from rectv_core.method.projection.folding import Folding, fold
from rectv_core.method.projection.gridding import Grid


@dataclass(frozen=True)
class Geometry:
    """Square images centred on the rotation axis, seen at `angles` by a detector."""

    grid: Grid
    angles: Floats
    center: float  # the detector column of the axis

    @cached_property
    def folding(self) -> Folding:
        return fold(self.angles, self.grid.width)

    @property
    def columns(self) -> range:
        """The detector columns that the spectra describe; they may reach past its edges."""
        first = round(self.center + 0.5) - self.grid.frequencies
        return range(first, first + self.grid.period)

    def to_spectra(self, sinograms: Floats) -> Floats:
        """Sinograms (row, view, `columns`) as float32 (row, view, real and imaginary in turn)."""
        spectra = np.empty((*sinograms.shape[:2], self.grid.frequencies), np.complex64)
        for sinogram, spectrum in zip(sinograms, spectra, strict=True):
            # The odd frequencies of twice the period are the half steps of `Grid.frequencies`.
            doubled = scipy.fft.rfft(sinogram, 2 * self.grid.period, workers=thread_count())
            np.multiply(doubled[:, 1::2], self._shift, out=spectrum)
            spectrum.imag[self.folding.mirrored] *= -1
        return spectra.view(np.float32)

    def to_sinograms(self, spectra: Floats) -> Floats:
        """The inverse of `to_spectra`, and its adjoint."""
        rays = spectra.view(np.complex64)
        doubled = np.zeros((*rays.shape[:2], self.grid.period + 1), np.complex64)
        doubled[..., 1::2] = np.where(self.folding.mirrored[:, None], rays.conj(), rays)
        doubled[..., 1::2] /= self._shift
        return 2 * scipy.fft.irfft(doubled)[..., : self.grid.period]

    @cached_property
    def _shift(self) -> Array:
        """The factor that moves each view's origin to the shadow of the image's origin pixel."""
        width, count = self.grid.width, self.grid.frequencies
        off_axis = width // 2 - (width - 1) / 2
        origin = self.center + off_axis * (np.cos(self.angles) - np.sin(self.angles))
        frequency = (np.arange(count) + 0.5) / self.grid.period
        phase = 2 * np.pi * np.outer(origin - self.columns.start, frequency)
        return (np.exp(1j * phase) / np.sqrt(count)).astype(np.complex64)
