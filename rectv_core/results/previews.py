"""A glimpse of a reconstruction that is still running: one slice, small enough to send often."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from rectv_core.common.arrays import Floats, Indices
from rectv_core.common.files import replacing
from rectv_core.results.contrast import contrast_of, glimpse

MOST_FRAMES = 16
_WIDEST = 512


@dataclass(frozen=True)
class Preview:
    kind: Literal["fbp", "iterate"]
    images: Floats  # (frame, y, x), on the scale of the result
    half_turn: Floats  # the time of each
    row: float
    objective: list[float]  # so far, of the part that the slice is in

    @property
    def display_range(self) -> tuple[float, float]:
        contrast = contrast_of([*map(glimpse, self.images)], lit=True)
        return contrast.low, contrast.high

    def save(self, path: Path) -> None:
        with replacing(path, durable=False) as draft, draft.open("wb") as file:
            np.savez(file, **vars(self))

    @classmethod
    def load(cls, path: Path) -> "Preview":
        with np.load(path) as stored:
            kind, row, objective = (stored[name].tolist() for name in ("kind", "row", "objective"))
            return cls(kind, stored["images"], stored["half_turn"], row, objective)


def some_frames(count: int) -> Indices:
    """At most `MOST_FRAMES` of `count` frames, evenly spread."""
    return np.unique(np.linspace(0, count - 1, min(count, MOST_FRAMES)).round().astype(int))


def shrunk(image: Floats) -> Floats:
    """The image averaged over square blocks, if it is too wide for a preview."""
    block = math.ceil(len(image) / _WIDEST)
    width = len(image) // block
    inner = image[: width * block, : width * block]
    return inner.reshape(width, block, width, block).mean((1, 3), np.float32)
