"""Scans of bubbles moving in a column of liquid, with projections in closed form.

Nothing here uses the projector, so a reconstruction can be judged against it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.common.files import replacing
from rectv_core.scans.bubbles import Bubbles, Column, Motion, bubbles_in

_DARK_COUNTS = 100
_PIXEL_SIZE = "measurement/instrument/detector/actual_pixel_size_x"
_SPEED = "process/acquisition/rotation/rotation_speed"


@dataclass(frozen=True)
class Foam:
    """A scene and how it is scanned. Lengths are in pixels and times in half-turns."""

    columns: int = 192
    rows: int = 8
    half_turns: float = 8
    per_half_turn: float = 128
    # In a `burst` it rests but for the middle quarter of the scan, and `drift` never rests. `flow`
    # and `slip` are dense foams, which turn steadily or shear in two jerks.
    motion: Motion = "burst"
    photons: float = 10_000
    center_offset: float = 0
    diameter: float = 0.9  # of the liquid, as a share of the detector's width
    seed: int = 0
    speed: float = 6  # of `flow` and `slip`: about the fastest, in pixels a half-turn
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
        """Of the liquid, per pixel: a ray through its middle keeps 1/e of its photons."""
        return 1 / (2 * self.radius)

    def line_integrals(self, degrees: Floats | None = None, times: Floats | None = None) -> Floats:
        """Attenuation (projection, row, column), averaged across each detector pixel.

        Other `degrees` than the scene's own set the times too, unless `times` are given.
        """
        degrees = self.degrees if degrees is None else np.asarray(degrees, float)
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        places = self.bubbles.places(np.abs(degrees - degrees[0]) / 180 if times is None else times)
        borders = np.arange(self.columns + 1) - 0.5 - self.center
        out = np.empty((len(degrees), self.rows, self.columns), np.float32)
        for row in range(self.rows):
            areas = np.tile(np.diff(_disc_area_below(borders, self.radius)), (len(degrees), 1))
            for views, x, y, radius in self._holes(places, row):
                # Only the columns that the hole's shadow can reach.
                middle = x * cos[views] + y * sin[views]
                span = min(self.columns, int(2 * radius.max()) + 2)
                first = np.clip(np.floor(middle - radius - borders[0]), 0, self.columns - span)
                near = first.astype(int)[:, None] + np.arange(span + 1)
                below = _disc_area_below(borders[near] - middle[:, None], radius[:, None])
                areas[views[:, None], near[:, :-1]] -= np.diff(below)
            out[:, row] = self.attenuation * areas
        return out

    def truth(self, time: float, row: int) -> Floats:
        """The slice that a perfect reconstruction would give."""
        across = np.arange(self.columns) - (self.columns - 1) / 2

        def cover(x: float, y: float, radius: float) -> Floats:
            return np.clip(radius + 0.5 - np.hypot(across - x, across[:, None] + y), 0, 1)

        places = self.bubbles.places(np.array([time]))
        holes = sum(cover(*np.ravel(hole)) for _, *hole in self._holes(places, row))
        return self.attenuation * (cover(0, 0, self.radius) - holes)

    def counts(self, degrees: Floats | None = None) -> tuple[Array, Array, Array]:
        """Projections, flats and darks as a 16-bit camera would record them."""
        rng = np.random.default_rng([self.seed, 1])
        beam = self.photons * np.exp(-0.2 * np.linspace(-1, 1, self.columns) ** 2)

        def expose(photons: Floats) -> Array:
            return np.minimum(rng.poisson(photons) + _DARK_COUNTS, 65535).astype(np.uint16)

        open_beam = np.broadcast_to(beam, (64, self.rows, self.columns))
        projections = expose(beam * np.exp(-self.line_integrals(degrees)))
        return projections, expose(open_beam), expose(0 * open_beam[:8])

    def save(self, path: Path) -> None:
        """Write the scan as a Data Exchange file."""
        with replacing(path) as draft, h5py.File(draft, "w") as file:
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

    @cached_property
    def bubbles(self) -> Bubbles:
        column = Column(self.radius, self.rows, self.half_turns, self.motion, self.speed)
        return bubbles_in(column, self.seed)

    def _holes(self, places: Floats, row: int) -> Iterator[tuple[Indices, Floats, Floats, Floats]]:
        """For each bubble that a row cuts: at which `places`, and the cut's x, y and radius."""
        squared = self.bubbles.radii[:, None] ** 2 - (places[..., 2] - row) ** 2
        for bubble in np.flatnonzero((squared > 0).any(axis=1)):
            when = np.flatnonzero(squared[bubble] > 0)
            x, y, _ = places[bubble, when].T
            yield when, x, y, np.sqrt(squared[bubble, when])


def _disc_area_below(offset: Floats, radius: Floats | float) -> Floats:
    """The area of a disc between its centre line and a parallel line at a signed `offset`."""
    sine = np.clip(offset / radius, -1, 1)
    return radius**2 * (np.arcsin(sine) + sine * np.sqrt(1 - sine**2))
