"""How a scan was taken: when the stage paused or went back, and which views share a line.

Nothing else may assume that views are evenly spaced, or that the opposite of each comes half a
turn later. Times are counted in two ways:

- *Elapsed* half-turns follow the angle travelled, recorded or not. The user sees those.
- The *clock* stands still during a pause, and ticks once for each *sweep*: enough views, from all
  directions, for a slice. A sweep is a half-turn, unless the order of the views is sparse.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.common.rotation import SPARSE_STEP, usual_step

_SHORTEST_PAUSE = 0.5  # sweeps without a view, which would leave a frame empty
_SWEEP_VIEWS = 6.5  # that a slice needs, times the root of the detector's columns
_ON_THE_LINE = 0.1  # steps


@dataclass(frozen=True)
class Clock:
    pauses: tuple[tuple[float, float], ...] = ()  # from and until, in elapsed half-turns
    pace: float = 1  # half-turns in a sweep

    def reading(self, elapsed: Floats) -> Floats:
        ends, lost = self._knots
        return (elapsed - np.interp(elapsed, ends, lost)) / self.pace

    def elapsed(self, reading: Floats) -> Floats:
        ends, lost = self._knots
        running = reading * self.pace
        return running + lost[::2][np.searchsorted((ends - lost)[1::2], running, "right")]

    @cached_property
    def _knots(self) -> tuple[Floats, Floats]:
        """The ends of the pauses, and the time that had been lost by each."""
        lengths = [each for start, stop in self.pauses for each in (0, stop - start)]
        return np.append(-1.0, self.pauses), np.cumsum([0.0, *lengths])


@dataclass(frozen=True)
class Twins:
    """For each of some views, the same line seen at another time: between two other views."""

    views: Indices  # (view, 2), which are one and the same if that lies on the line
    weights: Floats  # likewise
    miss: Floats  # from the line to the nearer of them, in steps; infinite if they are of no use

    @property
    def found(self) -> Array:
        return np.isfinite(self.miss)

    def __getitem__(self, chosen: Array) -> "Twins":
        return Twins(self.views[chosen], self.weights[chosen], self.miss[chosen])

    def unless(self, better: Array, other: "Twins") -> "Twins":
        return Twins(
            np.where(better[:, None], other.views, self.views),
            np.where(better[:, None], other.weights, self.weights),
            np.where(better, other.miss, self.miss),
        )


@dataclass(frozen=True)
class Acquisition:
    angles: Floats  # radians, as the sample saw them
    times: Floats  # elapsed half-turns, strictly ascending
    columns: int  # of the detector
    restarts: tuple[int, ...] = ()  # views that a new file or the time stamps put after a wait

    @cached_property
    def is_sparse(self) -> bool:
        """Whether successive views are far apart, as with golden angles."""
        return self._turned > SPARSE_STEP

    @cached_property
    def step(self) -> float:
        """The usual time from one angle to the next, in half-turns."""
        if not self.is_sparse:
            return self._turned
        moves = np.diff(self.times[self.poses])  # which may be of any length, but for pauses
        return float(np.mean(moves[moves < 8 * np.median(moves)]))

    @property
    def spacing(self) -> float:
        """The same on the clock, and so the share of 180° between a sweep's directions."""
        return self.step / self.clock.pace

    @cached_property
    def clock(self) -> Clock:
        times, pace = self.times, 1.0
        if self.is_sparse:
            views = min(self._views_needed, len(self.poses))
            pace = max(pace, views * self.step)
        last = np.flatnonzero(np.diff(times) - 0.75 * self.step > _SHORTEST_PAUSE * pace)
        pauses = zip((times[last] + self.step).tolist(), times[last + 1].tolist(), strict=True)
        return Clock(tuple(pauses), pace)

    @cached_property
    def readings(self) -> Floats:
        """The clock at each view."""
        return self.clock.reading(self.times)

    @cached_property
    def poses(self) -> Indices:
        """The first exposure at each angle that the stage went to."""
        least = (min(self._turned, 1 / self._views_needed) if self.is_sparse else self._turned) / 4
        return np.flatnonzero(np.append(True, np.abs(self._turns) > least))

    @cached_property
    def breaks(self) -> Indices:
        """The views before which the stage paused, went back or turned round.

        The sample may have been left to change there for any length of time.
        """
        resumed = np.searchsorted(self.times, [stop for _, stop in self.clock.pauses])
        found = [resumed, np.array(self.restarts, int)]
        if not self.is_sparse:
            moved = self.poses[1:]
            turns, taken = self._turns[moved - 1], np.diff(self.times)[moved - 1]
            found.append(moved[np.abs(turns) - taken > 0.25])  # quicker than the stage turns
            travel = np.sign(np.convolve(np.sign(turns), np.ones(5), "same") + 0.5)
            found.append(moved[1:][np.diff(travel[: len(moved)]) != 0])
        return np.unique(np.concatenate(found))

    @cached_property
    def sweeps(self) -> list[Indices]:
        """The poses of each sweep. A break begins a new one."""
        poses, readings = self.poses, self.readings[self.poses]
        stretch = np.searchsorted(self.breaks, poses, "right")
        begun = np.append(0, self.readings[self.breaks])[stretch]
        # Neither jitter nor a closing view at 180° moves a view to another sweep.
        ended = readings[np.searchsorted(stretch, stretch, "right") - 1]
        last = np.maximum(np.ceil(ended - begun - 1.5 * self.spacing) - 1, 0)
        number = np.minimum(np.floor(readings - begun + self.spacing / 4), last)
        return np.split(poses, 1 + np.flatnonzero(np.diff(stretch) + np.abs(np.diff(number))))

    @cached_property
    def interlacing(self) -> int:
        """How many sweeps go on adding directions that a slice has use for."""
        folded = np.sort(self.angles[self.poses] / np.pi % 1)
        directions = 1 / np.sum(np.diff(folded, append=folded[0] + 1) ** 2)
        useful = int(2.1 * self._views_needed * self.spacing)
        return max(1, min(round(directions * self.spacing), useful))

    @cached_property
    def doubles_back(self) -> bool:
        """Whether the sweep around some break sees directions twice, and others not at all."""
        spans = (self.during(now - 0.5, now + 0.5) for now in self.readings[self.breaks])
        return any(self.coverage(views) < 0.75 for views in spans if len(views))

    @cached_property
    def sees_both_sides(self) -> bool:
        """Whether nearly every line is seen from both its ends."""
        return bool(self.twins(self.poses, self.poses, mirrored=True).found.mean() > 0.92)

    def coverage(self, views: Indices) -> float:
        """The share of all directions that `views` see, but for gaps of a few steps."""
        folded = np.sort(self.angles[views] / np.pi % 1)
        gaps = np.diff(folded, append=folded[0] + 1)
        return float(1 - np.sum(gaps[gaps > self._widest_gap * self.spacing] - self.spacing))

    def during(self, start: float, stop: float) -> Indices:
        """The poses from one reading of the clock until another."""
        return self.poses[slice(*np.searchsorted(self._pose_readings, [start, stop]))]

    def after(self, view: int) -> Indices:
        """The poses of the sweep that follows a view."""
        now = self.readings[view]
        following = self.during(now, now + 1 + self.spacing / 2)
        return following[following > view]

    def twins(self, views: Indices, among: Indices, mirrored: bool) -> Twins:
        """Those of `among` that look along each view's line, from the far side or the same."""
        if not len(among):
            return Twins(np.stack([views] * 2, 1), np.zeros((len(views), 2)), views + np.inf)
        step = np.pi * self.spacing
        circle = self.angles[among].round(9) % (2 * np.pi)
        order = np.argsort(circle, kind="stable")
        wanted = (self.angles[views] + np.pi * mirrored) % (2 * np.pi)
        above = np.searchsorted(circle[order], wanted)
        places = order.take(np.stack([above - 1, above], axis=1), mode="wrap")
        apart = (wanted[:, None] - circle[places]) * [1, -1] % (2 * np.pi) / step
        miss, gap = apart.min(axis=1), apart.sum(axis=1)
        bracketed = (gap < self._widest_gap) & (self.is_sparse | (miss < 0.75))
        share = np.where(bracketed, apart[:, 0] / (gap + 1e-12), apart.argmin(axis=1)).round(2)
        # So that none is read that has no weight.
        ends = np.take_along_axis(among[places], np.stack([share == 1, share > 0], 1) * 1, 1)
        usable = bracketed | (miss < _ON_THE_LINE)
        return Twins(ends, np.stack([1 - share, share], 1), np.where(usable, miss, np.inf))

    def opposites(self, way: int = 1, farthest: int = 3) -> Twins:
        """For every view, the next that is its mirror image or, with `way` −1, the last."""
        views = np.arange(len(self.times))
        sweep = np.floor(self.readings - self.readings[0] + self.spacing / 4)
        found = []
        for own in np.split(views, 1 + np.flatnonzero(np.diff(sweep))):
            twins = self.twins(own, own[:0], mirrored=True)
            for lag in range(1, farthest + 1):
                span = self.readings[own[[0, -1]]] + way * lag + np.array([-2, 2]) * self.spacing
                twins = twins.unless(~twins.found, self.twins(own, self.during(*span), True))
                if twins.found.all():
                    break
            found.append(vars(twins).values())
        return Twins(*map(np.concatenate, zip(*found, strict=True)))

    def beside(self, views: Indices) -> Indices:
        """For each view, another that is as like it as any: near in angle, and near in time."""
        last = len(self.times) - 1
        if not self.is_sparse:
            return np.where(views < last, views + 1, views - 1)
        reach = np.arange(1, math.ceil(1 / self.spacing) + 1)
        others = np.clip(views[:, None] + np.append(reach, -reach), 0, last)
        likeness = np.cos(self.angles[others] - self.angles[views, None])
        best = np.where(others == views[:, None], -2, likeness).argmax(axis=1)
        return others[np.arange(len(views)), best]

    @cached_property
    def _turns(self) -> Floats:
        """From each view to the next, in half-turns."""
        return np.diff(self.angles) / np.pi

    @cached_property
    def _turned(self) -> float:
        return usual_step(self._turns) or 1e-9

    @cached_property
    def _pose_readings(self) -> Floats:
        return self.readings[self.poses]

    @property
    def _views_needed(self) -> float:
        return _SWEEP_VIEWS * math.sqrt(self.columns)

    @property
    def _widest_gap(self) -> float:
        """In steps. A sparse sweep is uneven, and may be spread over a whole turn."""
        return 6 if self.is_sparse else 3.5
