"""Simulated scans of bubbles that move in a cylinder of liquid.

A slice is a disc with circular holes, so its projections are computed in closed form.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from rectv_core.common.arrays import Floats, Indices
from rectv_core.scans.bubbles import Bubbles, Cylinder, Motion, bubbles_in
from rectv_core.scans.phantom import Phantom


@dataclass(frozen=True)
class Foam(Phantom):
    """Spherical bubbles in a uniform liquid."""

    # A loose foam stays `still`, `drift`s throughout, or moves in a `burst` during the middle
    # quarter of the scan. A dense foam turns steadily (`flow`) or shears in two jerks (`slip`).
    motion: Motion = "burst"
    _: KW_ONLY
    speed: float = 6  # of `flow` and `slip`: about the fastest, in pixels a half-turn

    def _project(self, radians: Floats, times: Floats) -> Floats:
        cos, sin, centres = np.cos(radians), np.sin(radians), self.bubbles.places(times)
        pixel_edges = np.arange(self.columns + 1) - 0.5 - self.center
        out = np.empty((len(radians), self.rows, self.columns), np.float32)
        for row in range(self.rows):
            areas = np.tile(np.diff(_disc_area_below(pixel_edges, self.radius)), (len(radians), 1))
            for views, x, y, radius in self._holes(centres, row):
                # Only the columns that the hole's shadow can reach.
                middle = x * cos[views] + y * sin[views]
                span = min(self.columns, int(2 * radius.max()) + 2)
                first = np.clip(np.floor(middle - radius - pixel_edges[0]), 0, self.columns - span)
                near = first.astype(int)[:, None] + np.arange(span + 1)
                below = _disc_area_below(pixel_edges[near] - middle[:, None], radius[:, None])
                areas[views[:, None], near[:, :-1]] -= np.diff(below)
            out[:, row] = self.attenuation * areas
        return out

    def truth(self, time: float, row: int) -> Floats:
        """The slice (y, x) that a perfect reconstruction would give, with anti-aliased edges."""
        across = np.arange(self.columns) - (self.columns - 1) / 2

        def disc(x: float, y: float, radius: float) -> Floats:
            return np.clip(radius + 0.5 - np.hypot(across - x, across[:, None] + y), 0, 1)

        centres = self.bubbles.places(np.array([time]))
        holes = sum(disc(*np.ravel(hole)) for _, *hole in self._holes(centres, row))
        return self.attenuation * (disc(0, 0, self.radius) - holes)

    @cached_property
    def bubbles(self) -> Bubbles:
        cylinder = Cylinder(self.radius, self.rows, self.half_turns, self.motion, self.speed)
        return bubbles_in(cylinder, self.seed)

    def _holes(self, centres: Floats, row: int) -> Iterator[tuple[Indices, Floats, Floats, Floats]]:
        """Yield, for each bubble that a row cuts, the indices of those times and the circles.

        `centres` are (bubble, time, xyz), and a circle is its x, y and radius.
        """
        squared = self.bubbles.radii[:, None] ** 2 - (centres[..., 2] - row) ** 2
        for bubble in np.flatnonzero((squared > 0).any(axis=1)):
            when = np.flatnonzero(squared[bubble] > 0)
            x, y, _ = centres[bubble, when].T
            yield when, x, y, np.sqrt(squared[bubble, when])


def _disc_area_below(offset: Floats, radius: Floats | float) -> Floats:
    """The area of a disc between a diameter and a parallel line at a signed `offset`.

    It is r² (arcsin s + s √(1 − s²)) with s = offset / r, the integral of the chord's length.
    """
    sine = np.clip(offset / radius, -1, 1)
    return radius**2 * (np.arcsin(sine) + sine * np.sqrt(1 - sine**2))
