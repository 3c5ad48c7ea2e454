"""Scans of bubbles moving in a column of liquid, with projections in closed form.

Nothing here uses the projector, so a reconstruction can be judged against it.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import h5py
import numpy as np

from rectv_core.common.arrays import Array, Floats
from rectv_core.common.files import replacing

Motion = Literal["still", "drift", "burst"]

_DARK_COUNTS = 100


@dataclass(frozen=True)
class Foam:
    """A scene and how it is scanned. Lengths are in pixels and times in half-turns."""

    columns: int = 192
    rows: int = 8
    half_turns: float = 8
    per_half_turn: float = 128
    motion: Motion = "burst"  # at rest but for the middle quarter of the scan; `drift` never rests
    photons: float = 10_000
    center_offset: float = 0
    diameter: float = 0.9  # of the liquid, as a share of the detector's width
    seed: int = 0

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

    def line_integrals(self, degrees: Floats | None = None) -> Floats:
        """Attenuation (projection, row, column), averaged across each detector pixel.

        Other `degrees` than the scene's own set the times too: 180° take one half-turn.
        """
        degrees = self.degrees if degrees is None else np.asarray(degrees, float)
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        times = np.abs(degrees - degrees[0]) / 180
        borders = np.arange(self.columns + 1) - 0.5 - self.center
        out = np.empty((len(degrees), self.rows, self.columns), np.float32)
        views = np.arange(len(degrees))[:, None]
        for row in range(self.rows):
            areas = np.tile(np.diff(_disc_area_below(borders, self.radius)), (len(degrees), 1))
            for x, y, radius in self._holes(times, row):
                # Only the columns that the hole's shadow can reach.
                middle, span = x * cos + y * sin, min(self.columns, int(2 * radius.max()) + 2)
                first = np.clip(np.floor(middle - radius - borders[0]), 0, self.columns - span)
                near = first.astype(int)[:, None] + np.arange(span + 1)
                below = _disc_area_below(borders[near] - middle[:, None], radius[:, None])
                areas[views, near[:, :-1]] -= np.diff(below)
            out[:, row] = self.attenuation * areas
        return out

    def truth(self, time: float, row: int) -> Floats:
        """The slice that a perfect reconstruction would give."""
        across = np.arange(self.columns) - (self.columns - 1) / 2

        def cover(x: float, y: float, radius: float) -> Floats:
            return np.clip(radius + 0.5 - np.hypot(across - x, across[:, None] + y), 0, 1)

        holes = sum(cover(*np.ravel(hole)) for hole in self._holes(np.array([time]), row))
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

    def _holes(self, times: Floats, row: int) -> list[tuple[Floats, Floats, Floats]]:
        """x, y and radius over `times` of each bubble's cut through a row."""
        travelled = self._travelled(times)[:, None]
        holes = []
        for start, end, radius in self._bubbles:
            if not start[2] - radius < row < end[2] + radius:  # they only rise
                continue
            x, y, z = (start + travelled * (end - start)).T
            squared = radius**2 - (z - row) ** 2
            if np.any(squared > 0):
                holes.append((x, y, np.sqrt(np.maximum(squared, 1e-12))))
        return holes

    def _travelled(self, times: Floats) -> Floats:
        """The share of its path that each bubble has covered."""
        share = times / self.half_turns
        if self.motion == "burst":
            return np.sin(np.pi / 2 * np.clip(4 * share - 1.5, 0, 1)) ** 2
        return np.clip(share, 0, 1) if self.motion == "drift" else 0 * share

    @cached_property
    def _bubbles(self) -> list[tuple[Floats, Floats, float]]:
        """Start, end and radius of bubbles that swirl, rise, and never touch."""
        rng = np.random.default_rng(self.seed)
        height = self.rows + 0.2 * self.radius
        paths, radii = np.empty((0, 5, 3)), np.empty(0)
        tries = round(1500 * height / self.radius)
        for radius in np.sort(rng.uniform(0.04, 0.18, tries))[::-1] * self.radius:
            reach = (0.95 * self.radius - radius) * np.sqrt(rng.random())
            bearing = rng.uniform(0, 2 * np.pi) + np.array([0, rng.normal(0.15, 0.05)])
            z = (self.rows - 1) / 2 + height * (rng.random() - 0.5) + np.array([0, 0.1 * radius])
            ends = np.stack([reach * np.cos(bearing), reach * np.sin(bearing), z], axis=1)
            path = np.linspace(ends[0], ends[1], 5)
            if np.all(1.05 * (radii + radius) < np.linalg.norm(paths - path, axis=2).T):
                paths, radii = np.append(paths, [path], axis=0), np.append(radii, radius)
        return [(path[0], path[-1], radius) for path, radius in zip(paths, radii, strict=True)]


def _disc_area_below(offset: Floats, radius: Floats | float) -> Floats:
    """The area of a disc between its centre line and a parallel line at a signed `offset`."""
    sine = np.clip(offset / radius, -1, 1)
    return radius**2 * (np.arcsin(sine) + sine * np.sqrt(1 - sine**2))
