"""A result's whole course in brief, from a sample of bounded size."""

from pathlib import Path

import h5py
import numpy as np
from pydantic import BaseModel, ConfigDict

from rectv_core.common.arrays import Floats, Indices, golden_fractions
from rectv_core.common.provenance import Log
from rectv_core.results.contrast import Contrast, contrast_of, glimpse, widest
from rectv_core.results.measuring.tables import times_of
from rectv_core.results.motion import GROUP
from rectv_core.results.source import VOLUME, Source, open_result, read_source, spacing
from rectv_core.results.velocity import TRUSTED, Velocity, find_velocity

_MOST_FRAMES = 256
_PATCHES, _PATCH = 16, 48  # squares of voxels in which change is sought, and their side
_BLUR = 3  # voxels a side that are averaged first, so that noise does not pass for change
_SLICES = 12


class Speed(BaseModel):
    """The scale of the velocity field."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    units: str

    top: float
    """A speed that 99% of the trusted nodes stay under."""

    trusted_above: float


class Outline(BaseModel):
    """What a result holds beside its voxels."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    half_turn: list[float]
    seconds: list[float] | None

    motion: list[float]
    """For each frame, the RMS change of the volume in a half-turn, as a share of its RMS."""

    logs: dict[str, Log]

    contrast: tuple[float, float]
    """A black and a white for the middle slice or, if that is empty, for the others."""

    velocity: Speed | None
    """Null unless the `method` was `flow`."""


def outline_of(result: Path) -> Outline:
    source = read_source(result)
    velocity = find_velocity(source)
    with open_result(result) as file:
        return Outline(
            **times_of(source),
            motion=_motion(file[VOLUME], source).tolist(),
            logs=source.origin.logs,
            contrast=_contrast(file[VOLUME]),
            velocity=velocity and _speed(file[GROUP], velocity),
        )


def _spread(count: int, most: int) -> Indices:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _motion(volume: h5py.Dataset, source: Source) -> Floats:
    count, rows, _, width = volume.shape
    frames = _spread(count, _MOST_FRAMES)
    times, blur = source.half_turn[frames], min(_BLUR, width)
    side = min(_PATCH, width) // blur * blur
    # On a spiral that covers the disc evenly, and climbs through the slices.
    shares, turns = (np.arange(_PATCHES) + 0.5) / _PATCHES, golden_fractions(_PATCHES)
    corners = (width - side) / 2 * (1 + 1j + 0.8 * np.sqrt(shares) * np.exp(2j * np.pi * turns))
    patches = []
    for z, corner in zip(rows * np.roll(shares, _PATCHES // 2), corners, strict=True):
        y, x = int(corner.imag), int(corner.real)
        patch = np.stack([volume[each, int(z), y : y + side, x : x + side] for each in frames])
        patches.append(patch.reshape(len(frames), -1, blur, side // blur, blur).mean((2, 4)))
    seen = np.concatenate(patches, axis=1).reshape(len(frames), -1)
    # Frames a whole half-turn apart have the same streaks, which so cancel.
    lag = min(max(1, round(1 / spacing(times))), len(frames) - 1)
    if not (lag and seen.any()):
        return np.zeros(count)
    change = np.sqrt(np.mean((seen[lag:] - seen[:-lag]) ** 2, axis=1) / np.mean(seen**2))
    apart = times[lag:] - times[:-lag]
    return np.interp(source.half_turn, times[:-lag] + apart / 2, change / apart)


def _contrast(volume: h5py.Dataset) -> tuple[float, float]:
    def of_slice(z: int) -> Contrast:
        return contrast_of([glimpse(volume[each, z]) for each in _spread(len(volume), 3)], lit=True)

    # A viewer opens on the middle, which a dense holder in other rows would leave nearly black.
    if not (contrast := of_slice(volume.shape[1] // 2)).filled:
        contrast = widest([*map(of_slice, _spread(volume.shape[1], _SLICES))])
    return contrast.low, contrast.high


def _speed(group: h5py.Group, velocity: Velocity) -> Speed:
    times, rows, _, width = velocity.shape
    sparse = slice(None, None, max(1, width // 24))
    nodes = np.stack(
        [
            velocity.read(group, (time, row))[sparse, sparse].copy()
            for time in _spread(times, 32)
            for row in _spread(rows + 2, 5)[1:-1] - 1
        ]
    )
    speeds = np.linalg.norm(nodes[nodes[..., 3] > TRUSTED, :3], axis=-1)
    top = np.percentile(speeds, 99) if len(speeds) else 0
    return Speed(units=velocity.units, top=top, trusted_above=TRUSTED)
