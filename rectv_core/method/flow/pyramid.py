"""The same slab at half the size, again and again, and the way back up."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Array, Floats
from rectv_core.method.flow.field import SPACING, TIE, Flow, X, Y, Z, node_count, resample
from rectv_core.method.projection.gridding import Grid
from rectv_core.method.projection.guesses import Guesses
from rectv_core.method.projection.spectra import Geometry

_NARROW, _NARROWEST = 100, 48  # pixels that a level has as a rule, and at the least
_THINNEST = 4  # rows; fewer would show no motion along them


@dataclass(frozen=True)
class Level:
    geometry: Geometry
    sinograms: Floats  # (row, view, `geometry.columns`)
    guesses: Guesses | None = None
    depth: int = 1  # rows of the next finer level in one of this
    scale: int = 1  # likewise, pixels

    @property
    def rows(self) -> int:
        return len(self.sinograms)

    @property
    def width(self) -> int:
        return self.geometry.grid.width


def coarse_levels(finest: Level) -> list[Level]:
    """The coarsest first. A slab too small to halve is its own."""
    levels = [halved(finest) if finest.width // 2 >= _NARROWEST else finest]
    while levels[0].width // 2 >= _NARROW:
        levels.insert(0, halved(levels[0]))
    return levels


def finer_flow(flow: Flow, coarse: Level, fine: Level, intervals: int) -> Flow:
    """The flow on the next finer level, where the same time may have more or fewer intervals."""
    stretch = flow.intervals / intervals
    rows, across = (SPACING * np.arange(node_count(n)) for n in (fine.rows, fine.width))
    deep, wide = (place / SPACING for place in _coarser(rows, across, coarse, fine))
    times = (np.arange(intervals) + 0.5) * stretch - 0.5
    nodes = resample(flow.nodes, {0: times, 2: deep, 3: wide, 4: wide})
    for axis, factor in (Z, coarse.depth), (Y, coarse.scale), (X, coarse.scale):
        nodes[:, axis] *= factor * stretch
    nodes[:, TIE] = 1
    trust = resample(flow.trust, {0: times, 1: deep, 2: wide, 3: wide})
    places = (flow.places if stretch == 1 else flow.clock) / stretch
    return Flow(nodes, trust, resample(flow.lost, {0: times}), flow.clock / stretch, places)


def finer_frames(volume: Floats, coarse: Level, fine: Level, count: int) -> Callable[[int], Floats]:
    """For a row of the next finer level, `count` key frames to start from."""
    deep, wide = _coarser(np.arange(fine.rows), np.arange(fine.width), coarse, fine)
    times, disc = np.linspace(0, volume.shape[1] - 1, count), fine.geometry.grid.mask()
    per_pixel = (disc / coarse.scale).astype(np.float32)

    def frames(row: int) -> Floats:
        found = resample(volume, {0: deep[row : row + 1], 1: times, 3: wide, 2: wide})[0]
        return np.multiply(found, per_pixel, out=found)

    return frames


def _coarser(rows: Array, across: Array, coarse: Level, fine: Level) -> tuple[Floats, Floats]:
    """Where rows and pixels of the fine level lie in the coarse one. Both centre on the axis."""
    off_axis = (across - (fine.width - 1) / 2) / coarse.scale
    return (rows + 0.5) / coarse.depth - 0.5, off_axis + (coarse.width - 1) / 2


def halved(level: Level) -> Level:
    depth, fine = 1 + (level.rows >= 2 * _THINNEST), level.geometry
    center = (fine.center - fine.columns.start - 0.5) / 2
    geometry = Geometry(Grid(-(-level.width // 2)), fine.angles, center)
    wanted, binned = geometry.columns, len(fine.columns) // 2
    left, right = max(0, -wanted.start), max(0, wanted.stop - binned)

    def narrowed(views: Floats) -> Floats:
        padded = np.pad((views[:, ::2] + views[:, 1::2]) / 2, ((0, 0), (left, right)))
        return padded[:, left + wanted.start : left + wanted.stop]

    sinograms = np.empty((-(-level.rows // depth), len(fine.angles), len(wanted)), np.float32)
    for row, sinogram in enumerate(sinograms):
        sinogram[...] = narrowed(level.sinograms[depth * row : depth * (row + 1)].mean(axis=0))
    guesses = level.guesses and Guesses(geometry, narrowed(level.guesses.rays))
    return Level(geometry, sinograms, guesses, depth, 2)
