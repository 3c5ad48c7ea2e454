"""A scan, whatever it was saved as."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from threading import Lock
from typing import Any, Protocol

import numpy as np

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.common.provenance import Provenance
from rectv_core.parameters.source import Values
from rectv_core.scans.angles.acquisition import Acquisition


class Stack(Protocol):
    """Detector images that stay where they are until they are read."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """Images, rows and columns."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of what `read` returns, in this machine's byte order."""

    def read(self, images: Indices, rows: slice) -> Array:
        """A new array (image, row, column) of the ascending `images` and consecutive `rows`."""


class _Interruptible:
    def __init__(self, stack: Stack, check: Callable[[], None]) -> None:
        self.shape, self.dtype = stack.shape, stack.dtype
        self._stack, self._check = stack, check

    def read(self, images: Indices, rows: slice) -> Array:
        self._check()
        return self._stack.read(images, rows)


class _OneAtATime:
    def __init__(self, stack: Stack) -> None:
        self.shape, self.dtype = stack.shape, stack.dtype
        self._stack, self._lock = stack, Lock()

    def read(self, images: Indices, rows: slice) -> Array:
        with self._lock:
            return self._stack.read(images, rows)


@dataclass(frozen=True)
class Reference:
    """A set of flats or darks taken together; a constant is a stack of one uniform image."""

    images: Stack
    position: float = 0  # how many of the scan's projections were taken before it
    scale: float = 1  # of flats, less the dark, to the exposure and the beam of the projections
    opens: bool = False  # a later file of a series, and says nothing of the files before
    monitor: float = 0  # its mean reading, if there is one


@dataclass(frozen=True)
class Scan:
    """Projections in the order they were taken, less any that the user left out."""

    projections: Stack
    angles: Floats  # radians, unwrapped, rising or falling; one for each projection
    times: Floats  # half-turns since the file's first projection, ascending
    values: Values
    flats: tuple[Reference, ...] = ()  # by position; `counts` have at least one
    darks: tuple[Reference, ...] = ()
    has_flats: bool = True  # or else the air beside the sample stands in for them
    beam: Floats | None = None  # at each projection, by the monitor
    blocked_above: Floats | None = None  # for each projection, the line integrals that are a post's
    post_fringe: int = 0  # columns on either side of those rays that are left out too
    seconds: Floats | None = None  # since the first projection, by the time stamps
    restarts: tuple[int, ...] = ()  # projections that a new file or the stamps put after a wait
    pixel_size_um: float | None = None
    half_turn_seconds: float | None = None
    format: str = "arrays"
    warnings: tuple[str, ...] = ()
    # The parameters that the reader settled. Passed back in, they read the scan the same way.
    settled: dict[str, Any] = field(default_factory=dict)
    # The provenance of a result that has frames at these times. It is read only when asked for.
    provenance: Callable[[Floats], Provenance] = lambda frame_times: Provenance()
    # What has been learnt of its rows. An altered copy starts afresh.
    memo: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @cached_property
    def acquisition(self) -> Acquisition:
        return Acquisition(self.angles, self.times, self.projections.shape[2], self.restarts)

    @property
    def step(self) -> float:
        """The usual time from one angle to the next, in half-turns."""
        return self.acquisition.step

    @property
    def half_turns(self) -> int:
        """How many half-turns were begun. A closing view at 180° does not begin another."""
        return max(1, math.ceil(self.times[-1] - self.step / 2))

    def interruptible(self, check: Callable[[], None]) -> "Scan":
        """The same scan and memo, but `check` may raise before each read of the projections."""
        copy = replace(self, projections=_Interruptible(self.projections, check))
        object.__setattr__(copy, "memo", self.memo)
        return copy

    def shared(self) -> "Scan":
        """The same scan and memo, whose projections several threads may ask for at once."""
        copy = replace(self, projections=_OneAtATime(self.projections))
        object.__setattr__(copy, "memo", self.memo)
        return copy

    def views(self, start: int, stop: int) -> Indices:
        """The projections of half-turns `[start, stop)`."""
        # Jitter must not move a half-turn's first view into the one before.
        half_turn = np.clip(np.floor(self.times + self.step / 4), 0, self.half_turns - 1)
        return np.flatnonzero((start <= half_turn) & (half_turn < stop))
