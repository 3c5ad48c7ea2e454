"""Sinograms that are not zero at the detector's edges.

Taken as they are, they reconstruct with a bright rim and a cupped middle. Either the edge sees air
and the level is an error of the flats, which we subtract; or the sample sticks out, and we model a
wider slice and continue each view to zero at its rim.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from rectv_core.arrays import Floats
from rectv_core.projection.spectra import Geometry
from rectv_core.regularisation import noise_level

Air = tuple[bool, bool]  # whether the left and the right edge see past the sample in every view

_SECTORS = 12  # of a half-turn, within which views are averaged to judge an edge
_EDGE_COLUMNS = 3
_FAINT = 0.02  # of the sinogram's peak: nothing worth modelling
_FLAT = 0.6  # the slope of air is below this, in peaks over half the detector; a cylinder's is ≥ 2


@dataclass(frozen=True)
class Edges:
    air: Air
    margin: int  # pixels by which the sample reaches past the slice
    warnings: tuple[str, ...]


def survey_edges(sinograms: Floats, times: Floats, center: float) -> Edges:
    """Judge both edges from a sample (row, view, column) of a scan."""
    width = sinograms.shape[2]
    sector = np.floor(times % 2 * _SECTORS)
    profiles = np.concatenate([sinograms[:, sector == s].mean(1) for s in np.unique(sector)])
    # Averaging views does not average away the noise of the flats, so measure what is left.
    noise = noise_level(profiles)
    sides = [(profiles, center), (profiles[:, ::-1], width - 1 - center)]
    left, right = (_sees_air(inward, noise) for inward, _ in sides)
    reaches = [
        (_shadow_radius(inward, axis, noise) if air else _cylinder_radius(inward, axis), air)
        for (inward, axis), air in zip(sides, (left, right), strict=True)
    ]
    if times[-1] - times[0] > 1.9 and (left or right):  # the whole sample has passed that edge
        reaches = [(radius, air) for radius, air in reaches if air]
    radius = min(max(radius for radius, _ in reaches), width)
    warnings = []
    if not all(air for _, air in reaches):
        warnings.append(
            "The sample reaches past the detector. What lies outside was estimated, so contrast "
            "is right but the overall grey level is approximate. `margin` sets how far it reaches."
        )
    return Edges((left, right), max(0, math.ceil(radius - width / 2)), tuple(warnings))


def complete(sinograms: Floats, times: Floats, geometry: Geometry, air: Air) -> Floats:
    """Sinograms (row, view, column) on `geometry.columns`, falling to zero at the grid's rim."""
    width, wanted, rim = sinograms.shape[2], geometry.columns, geometry.grid.width / 2
    left, right = max(0, -wanted.start), max(0, wanted.stop - width)
    axis = left + geometry.center
    out = np.empty((*sinograms.shape[:2], len(wanted)), np.float32)
    for row, sinogram in enumerate(sinograms):
        padded = np.pad(sinogram - _air_level(sinogram, geometry, air), ((0, 0), (left, right)))
        last = padded.shape[1] - 1
        for inward, edge, middle, is_air in (
            (padded, left, axis, air[0]),
            (padded[:, ::-1], right, last - axis, air[1]),
        ):
            if not is_air:
                edge = _borrow_from_opposite(inward, times, edge, edge + width - 1, middle)
                _taper(inward, times, edge, middle, rim)
        out[row] = padded[:, left + wanted.start : left + wanted.stop]
    return out


def _sees_air(inward: Floats, noise: float) -> bool:
    """Whether profiles that start at an edge of the detector are faint there, or level."""
    width = inward.shape[1]
    level = inward[:, :_EDGE_COLUMNS].mean(1)
    if np.all(level < _FAINT * inward.max() + 3 * noise):
        return True
    span = max(_EDGE_COLUMNS, round(0.015 * width))
    rise = inward[:, span : 2 * span].mean(1) - inward[:, :span].mean(1)
    limit = _FLAT * (inward.max() - level.min()) * span / (width / 2)
    steady = np.ptp(level) < 0.1 * (inward.max() - level.min()) + 6 * noise
    return bool(steady and abs(rise.mean()) < limit + noise)


def _shadow_radius(inward: Floats, axis: float, noise: float) -> float:
    """How far from the axis the sample is seen, on a side where it ends in air."""
    above_air = uniform_filter1d(inward - inward[:, :_EDGE_COLUMNS].mean(1, keepdims=True), 3)
    shadow = (above_air > 2 * _FAINT * above_air.max() + 4 * noise).any(axis=0)
    return axis - int(shadow.argmax()) if shadow.any() else 0.0


def _cylinder_radius(inward: Floats, axis: float) -> float:
    """The radius of the cylinder whose shadow, p² ∝ R² − s², best continues the mean profile."""
    squared = np.maximum(inward.mean(0), 0)[: max(math.ceil(axis), _EDGE_COLUMNS)] ** 2
    depth = axis**2 - (axis - np.arange(len(squared))) ** 2
    at_edge = squared[:_EDGE_COLUMNS].mean()
    slope = np.mean(squared[depth < 0.75 * axis**2] - at_edge) if axis > 0 else 0
    slope /= max(np.mean(depth[depth < 0.75 * axis**2]), 1) if axis > 0 else 1
    radius = math.sqrt(axis**2 + at_edge / slope) if slope > 0 else math.inf
    return max(radius, axis + 0.08 * inward.shape[1])


def _air_level(sinogram: Floats, geometry: Geometry, air: Air) -> Floats:
    """What each view reads in air: a line between its two edges, or the level at one."""
    width = sinogram.shape[1]
    rooms = geometry.center + 0.5, width - 0.5 - geometry.center
    # Where the modelled slice ends within the detector, the edge is air by definition.
    usable = [
        is_air or room >= geometry.grid.width / 2 for is_air, room in zip(air, rooms, strict=True)
    ]
    ends = sinogram[:, :_EDGE_COLUMNS], sinogram[:, -_EDGE_COLUMNS:]
    levels = [end.mean(1, keepdims=True) for end, use in zip(ends, usable, strict=True) if use]
    if not levels:
        return np.zeros((1, 1), np.float32)
    across = np.linspace(0, 1, width, dtype=np.float32)
    first, last = (uniform_filter1d(level, 65, axis=0) for level in (levels[0], levels[-1]))
    return first + (last - first) * across


def _borrow_from_opposite(inward: Floats, times: Floats, edge: int, far: int, axis: float) -> int:
    """Fill in, before column `edge`, what the other side of the detector saw half a turn away.

    That is possible where the axis is off the middle. Returns the first column that is now known.
    """
    first = max(0, math.ceil(2 * axis - far))
    if edge - first < _EDGE_COLUMNS or times[-1] - times[0] < 1.9:
        return edge
    columns = 2 * axis - np.arange(first, edge + _EDGE_COLUMNS)
    mirrored = _interpolate(inward.T, columns).T
    total, count = np.zeros_like(mirrored), np.zeros((len(times), 1), np.float32)
    slack = 0.11  # of a half-turn, by which the scan may fall short of a full turn
    for opposite in (times - 1, times + 1):
        seen = ((times[0] - slack <= opposite) & (opposite <= times[-1] + slack))[:, None]
        total += seen * _interpolate(mirrored, np.interp(opposite, times, np.arange(len(times))))
        count += seen
    inward[:, first:edge] = (total / np.maximum(count, 1))[:, : edge - first]
    return first


def _taper(inward: Floats, times: Floats, edge: int, axis: float, rim: float) -> None:
    """Continue views outward from column `edge` as the shadow of a cylinder of radius `rim`."""
    level = inward[:, edge : edge + _EDGE_COLUMNS].mean(1, keepdims=True)
    distance = axis - np.arange(edge)
    known = axis - edge - (_EDGE_COLUMNS - 1) / 2
    if edge == 0 or known >= rim:
        return
    shadow = np.sqrt(np.maximum(rim**2 - distance**2, 0) / (rim**2 - known**2))
    inward[:, :edge] = level * shadow


def _interpolate(table: Floats, places: Floats) -> Floats:
    """Rows of `table` at fractional `places`."""
    below = np.clip(np.floor(places).astype(int), 0, len(table) - 2)
    share = (places - below).astype(np.float32)[:, None]
    return (1 - share) * table[below] + share * table[below + 1]
