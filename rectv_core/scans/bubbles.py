"""The bubbles of a simulated foam, and their paths. They never touch each other or the wall."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rectv_core.common.arrays import Floats

Motion = Literal["still", "drift", "burst", "flow", "slip"]

_CHECKED_TIMES = 13


@dataclass(frozen=True)
class Column:
    """The liquid, and how it moves. Lengths are in pixels and times in half-turns."""

    radius: float
    rows: int
    half_turns: float
    motion: Motion
    speed: float  # about the fastest, with `flow` and `slip`


@dataclass(frozen=True)
class Bubbles:
    radii: Floats
    places: Callable[[Floats], Floats]  # from times to (bubble, time, xyz), where z is the row


def bubbles_in(column: Column, seed: int) -> Bubbles:
    rng = np.random.default_rng(seed)
    return (_carried if column.motion in ("flow", "slip") else _wandering)(column, rng)


def _wandering(column: Column, rng: np.random.Generator) -> Bubbles:
    """A loose foam, in which each bubble swirls and rises along a straight line of its own."""
    height = column.rows + 0.2 * column.radius
    paths, radii = np.empty((0, 5, 3)), np.empty(0)
    tries = round(1500 * height / column.radius)
    for radius in np.sort(rng.uniform(0.04, 0.18, tries))[::-1] * column.radius:
        reach = (0.95 * column.radius - radius) * np.sqrt(rng.random())
        bearing = rng.uniform(0, 2 * np.pi) + np.array([0, rng.normal(0.15, 0.05)])
        z = (column.rows - 1) / 2 + height * (rng.random() - 0.5) + np.array([0, 0.1 * radius])
        ends = np.stack([reach * np.cos(bearing), reach * np.sin(bearing), z], axis=1)
        path = np.linspace(ends[0], ends[1], 5)
        if np.all(1.05 * (radii + radius) < np.linalg.norm(paths - path, axis=2).T):
            paths, radii = np.append(paths, [path], axis=0), np.append(radii, radius)

    def places(times: Floats) -> Floats:
        share = np.clip(times / column.half_turns, 0, 1) * (column.motion != "still")
        if column.motion == "burst":
            share = _eased(4 * share - 1.5)
        return paths[:, :1] + share[:, None] * (paths[:, -1:] - paths[:, :1])

    return Bubbles(radii, places)


def _carried(column: Column, rng: np.random.Generator) -> Bubbles:
    """A dense foam that one flow carries. In a single row it is flat, with nothing above it."""
    carry = _flow if column.motion == "flow" else _slip
    largest, flat = 0.16 * column.radius, column.rows == 1
    climb = float(carry(column, np.zeros((1, 3)), np.array([column.half_turns]))[0, 0, 2])
    low, high = (0, 0) if flat else (-largest - climb, column.rows + largest)
    tries = round(4000 * (1 + 4 * (high - low) / column.radius))
    radii = np.maximum(largest * 0.2 ** np.linspace(0, 1, tries) ** 0.5, 1.5)
    across = (0.97 * column.radius - radii) * np.sqrt(rng.random(tries))
    across = across * np.exp(2j * np.pi * rng.random(tries))
    starts = np.stack([across.real, across.imag, rng.uniform(low, high, tries)], axis=1)
    paths = carry(column, starts, np.linspace(0, column.half_turns, _CHECKED_TIMES))
    is_free = np.hypot(paths[..., 0], paths[..., 1]).max(axis=1) + radii < 0.98 * column.radius
    kept = []
    while is_free.any():  # the largest that still fits, which rules out those that it would touch
        kept.append(chosen := int(is_free.argmax()))
        others = np.flatnonzero(is_free)
        gaps = paths[others] - paths[chosen]
        nearest = np.einsum("btk,btk->bt", gaps, gaps).min(axis=1)
        is_free[others] = nearest > (radii[others] + radii[chosen] + 1) ** 2
    return Bubbles(radii[kept], lambda times: carry(column, starts[kept], times))


def _flow(column: Column, starts: Floats, times: Floats) -> Floats:
    """Steadily round the axis and along it, and slowest at the wall."""
    across, way = starts[:, :1] + 1j * starts[:, 1:2], column.speed * times
    lag = 1 - 0.25 * np.abs(across / column.radius) ** 2
    across = across * np.exp(1j * way * lag / (0.75 * column.radius))
    climb = 0.4 * way * lag * (column.rows > 1)
    return np.stack([across.real, across.imag, starts[:, 2:] + climb], axis=2)


def _slip(column: Column, starts: Floats, times: Floats) -> Floats:
    """Two halves slide past each other in two jerks, and are pressed together."""
    length = min(1.5, column.half_turns / 4)
    jerks = sum(_eased((times - at * column.half_turns) / length + 0.5) for at in (0.3, 0.72))
    way, along = column.speed * length / np.pi * jerks, np.exp(0.5j)
    across = (starts[:, :1] + 1j * starts[:, 1:2]) / along
    across = along * (across + way * (np.sign(across.imag) - 0.8j * across.imag / column.radius))
    return np.stack([across.real, across.imag, starts[:, 2:] + 0 * times], axis=2)


def _eased(share: Floats) -> Floats:
    return np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2
