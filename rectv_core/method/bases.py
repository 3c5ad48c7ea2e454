"""Temporal bases.

Whatever the basis, the unknowns are M real frames at the middles of M equal intervals of time, and
basis function j is the one that is 1 at frame j and 0 at the others. A basis is then only a matrix
of weights, the time derivative a difference of neighbours, and a frame at any other instant one
more row of weights.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.common.choices import Basis

LOCAL_BASES = ("linear", "step")  # a view takes at most two frames


@dataclass(frozen=True)
class Timeline:
    """`size` frames that share the time from `start` to `stop`, in half-turns.

    `cuts` are instants at which the sample jumps. The stretches between them are solved apart, and
    each has a whole number of equal intervals.
    """

    start: float
    stop: float
    size: int
    cuts: tuple[float, ...] = ()

    @property
    def interval(self) -> float:
        return (self.stop - self.start) / self.size

    @property
    def times(self) -> Floats:
        return self.middles(self.size)

    @property
    def ample_size(self) -> int:
        """Two frames a half-turn, or one for a stretch of a single half-turn."""
        return int(self._ample.sum())

    @cached_property
    def joints(self) -> dict[int, float]:
        """The frames that begin at a cut, and its time. Too few frames cannot keep every cut."""
        frames = np.round(np.cumsum(self._ample)[:-1] * self.size / self.ample_size).astype(int)
        return {int(j): cut for j, cut in zip(frames, self.cuts, strict=True) if 0 < j < self.size}

    @property
    def stretches(self) -> list[range]:
        """The frames from one cut to the next."""
        return [range(*ends) for ends in pairwise([0, *self.joints, self.size])]

    @property
    def longest(self) -> "Timeline":
        return self.section(max(self.stretches, key=len))

    def middles(self, count: int) -> Floats:
        """Of so many equal shares of the frames."""
        return self._at((np.arange(count) + 0.5) * self.size / count)

    def section(self, frames: range) -> "Timeline":
        """Of frames within one stretch."""
        start, stop = self._at(np.array([frames.start, frames.stop], float)).tolist()
        return Timeline(start, stop, len(frames))

    @property
    def _ample(self) -> Floats:
        lengths = np.diff([self.start, *self.cuts, self.stop])
        return np.where(lengths < 1.25, 1, np.round(2 * lengths))

    def _at(self, places: Floats) -> Floats:
        times = [self.start, *self.joints.values(), self.stop]
        return np.interp(places, [0, *self.joints, self.size], times)


def basis_weights(basis: Basis, timeline: Timeline, times: Floats) -> Floats:
    """The matrix φⱼ(tₖ), (time, frame), that takes the frames to the sample at `times`."""
    place = (np.asarray(times, float) - timeline.start) / timeline.interval - 0.5
    return _BASES[basis](place[:, None], np.arange(timeline.size, dtype=float))


def _linear(place: Floats, frames: Floats) -> Floats:
    """Hat functions, level before the first frame and after the last."""
    return np.maximum(0, 1 - np.abs(np.clip(place, 0, frames[-1]) - frames))


def _step(place: Floats, frames: Floats) -> Floats:
    """Boxes. Haar wavelets and Heaviside steps span the same space."""
    # Rounding must not move a view that is exactly on a border into the earlier box.
    return (np.clip(np.floor(place + 0.5 + 1e-9), 0, frames[-1]) == frames).astype(float)


def _fourier(place: Floats, frames: Floats) -> Floats:
    """The M lowest harmonics of the whole duration, which wrap its end onto its start."""
    harmonics = 2 * np.pi * np.fft.fftfreq(len(frames))
    waves = np.exp(1j * place * harmonics) @ np.exp(-1j * np.outer(harmonics, frames))
    return waves.real / len(frames)


def _cosine(place: Floats, frames: Floats) -> Floats:
    """The M lowest half-period cosines, which leave the two ends free."""
    harmonics = np.pi * frames / len(frames)
    waves = np.cos((place + 0.5) * harmonics) @ np.cos(np.outer(harmonics, frames + 0.5))
    return (2 * waves - 1) / len(frames)


_BASES = {"linear": _linear, "step": _step, "fourier": _fourier, "cosine": _cosine}
