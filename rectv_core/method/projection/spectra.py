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

VIEWS_AT_ONCE = 512  # that are transformed together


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

    @property
    def origins(self) -> Floats:
        """For each view, where in `columns` the shadow of the image's origin pixel falls."""
        off_axis = self.grid.width // 2 - (self.grid.width - 1) / 2
        axis = self.center - self.columns.start
        return axis + off_axis * (np.cos(self.angles) - np.sin(self.angles))

    def to_spectra(
        self, sinograms: Floats, response: Floats | None = None, out: Floats | None = None
    ) -> Floats:
        """Sinograms (row, view, `columns`) as float32 (row, view, real and imaginary in turn).

        They are first filtered by any `response`, at the frequencies of twice their length.
        `out` may be the sinograms themselves.
        """
        out = np.empty(sinograms.shape, np.float32) if out is None else out
        period, threads = self.grid.period, thread_count()
        for first in range(0, len(self.angles), VIEWS_AT_ONCE):
            some = slice(first, first + VIEWS_AT_ONCE)
            shift, sign = self._shift(some), np.where(self.folding.mirrored[some], -1, 1)
            for views, spectra in zip(sinograms[:, some], out[:, some], strict=True):
                doubled = scipy.fft.rfft(views, 2 * period, workers=threads)
                if response is not None:
                    doubled *= response
                    filtered = scipy.fft.irfft(doubled, overwrite_x=True, workers=threads)
                    filtered[:, period:] = 0
                    doubled = scipy.fft.rfft(filtered, workers=threads)
                # The odd frequencies of twice the period are the half steps of `Grid.frequencies`.
                np.multiply(doubled[:, 1::2], shift, out=spectra.view(np.complex64))
                spectra[:, 1::2] *= sign[:, None].astype(np.float32)
        return out

    def to_sinograms(self, spectra: Floats) -> Floats:
        """The inverse of `to_spectra`, and its adjoint."""
        out, period = np.empty(spectra.shape, np.float32), self.grid.period
        for first in range(0, len(self.angles), VIEWS_AT_ONCE):
            some = slice(first, first + VIEWS_AT_ONCE)
            shift, mirrored = period * self._shift(some).conj(), self.folding.mirrored[some, None]
            doubled = np.zeros((len(shift), period + 1), np.complex64)
            for rays, views in zip(spectra[:, some].view(np.complex64), out[:, some], strict=True):
                np.multiply(np.where(mirrored, rays.conj(), rays), shift, out=doubled[:, 1::2])
                views[...] = scipy.fft.irfft(doubled, workers=thread_count())[:, :period]
        return out

    def _shift(self, views: slice) -> Array:
        """The factor that moves each view's origin to its place in `origins`."""
        count = self.grid.frequencies
        turns = np.outer(self.origins[views], (np.arange(count) + 0.5) / self.grid.period)
        phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        return (np.cos(phase) + 1j * np.sin(phase)) / np.float32(np.sqrt(count))
