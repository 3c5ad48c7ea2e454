"""How a simulated sample is scanned: the angles, the exposure and the file.

Each phantom computes its own projections. None uses rectv's projector, so a reconstruction can be
judged against it.
"""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import h5py
import numpy as np

from rectv_core.common.arrays import Array, Floats
from rectv_core.common.files import atomic_write

_DARK_COUNTS = 100
_PIXEL_SIZE = "measurement/instrument/detector/actual_pixel_size_x"
_SPEED = "process/acquisition/rotation/rotation_speed"


@dataclass(frozen=True)
class Phantom(ABC):
    """A cylindrical sample and its scan. Lengths are in pixels and times in half-turns."""

    columns: int = 192
    rows: int = 8
    half_turns: float = 8
    per_half_turn: float = 128  # projections
    _: KW_ONLY
    photons: float = 10_000  # in a pixel at the middle of the open beam
    center_offset: float = 0  # of the rotation axis, in columns from the detector's middle
    diameter: float = 0.9  # of the sample, as a share of the detector's width
    seed: int = 0
    pixel_size_um: float | None = None
    half_turn_seconds: float | None = None

    @property
    def center(self) -> float:
        return (self.columns - 1) / 2 + self.center_offset

    @property
    def times(self) -> Floats:
        return np.arange(round(self.half_turns * self.per_half_turn)) / self.per_half_turn

    @property
    def degrees(self) -> Floats:
        return 180 * self.times

    @property
    def radius(self) -> float:
        return self.diameter * self.columns / 2

    @property
    def attenuation(self) -> float:
        """That of the bulk, per pixel, such that a diameter of it transmits 1/e of the photons."""
        return 1 / (2 * self.radius)

    @abstractmethod
    def truth(self, time: float, row: int) -> Floats:
        """The slice (y, x) that a perfect reconstruction would give."""

    @abstractmethod
    def _project(self, radians: Floats, times: Floats) -> Floats:
        """The float32 line integrals (view, row, column) of the sample as it is at each time."""

    def line_integrals(self, degrees: Floats | None = None, times: Floats | None = None) -> Floats:
        """The line integrals (view, row, column) without noise, averaged across each pixel's width.

        If `degrees` are given without `times`, the stage is taken to turn through them at its
        steady speed.
        """
        degrees = self.degrees if degrees is None else np.asarray(degrees, float)
        times = np.abs(degrees - degrees[0]) / 180 if times is None else times
        return self._project(np.radians(degrees), times)

    def counts(self, degrees: Floats | None = None) -> tuple[Array, Array, Array]:
        """Projections, flats and darks as a 16-bit camera would record them, with Poisson noise."""
        rng = np.random.default_rng([self.seed, 1])
        beam = self.photons * np.exp(-0.2 * np.linspace(-1, 1, self.columns) ** 2)

        def expose(photons: Floats) -> Array:
            return np.minimum(rng.poisson(photons) + _DARK_COUNTS, 65535).astype(np.uint16)

        open_beam = np.broadcast_to(beam, (64, self.rows, self.columns))
        projections = expose(beam * np.exp(-self.line_integrals(degrees)))
        return projections, expose(open_beam), expose(0 * open_beam[:8])

    def save(self, path: Path) -> None:
        """Write the scan as a Data Exchange file."""
        with atomic_write(path) as draft, h5py.File(draft, "w") as file:
            exchange = file.create_group("exchange")
            exchange["data"], exchange["data_white"], exchange["data_dark"] = self.counts()
            exchange["theta"] = self.degrees
            exchange["theta"].attrs["units"] = "degrees"
            if self.pixel_size_um:
                file[_PIXEL_SIZE] = self.pixel_size_um
                file[_PIXEL_SIZE].attrs["units"] = "um"
            if self.half_turn_seconds:
                file[_SPEED] = 180 / self.half_turn_seconds
                file[_SPEED].attrs["units"] = "deg/s"
