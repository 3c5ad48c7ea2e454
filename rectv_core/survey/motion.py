"""When the sample moved, seen without reconstructing it.

A view and the mirror image of the view half a turn later differ only by noise, unless something
changed between them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rectv_core.common.arrays import Floats, Indices
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.scan import Scan
from rectv_core.survey.opposites import band, opposite_pairs, spread, with_opposites

_PROBES = 512  # places where the scan is compared, shared among its half-turns
_TALL = 48  # rows, of which one band could miss what moves
_SIGMAS = 4
_LEAST_SHIFT = 0.15  # pixels; a change that a smaller shift would explain is not motion


@dataclass(frozen=True)
class HalfTurn:
    index: int
    # The RMS change of the projections, less noise, as a share of their RMS.
    # None, as `moving` is, where the scan has no opposite views to compare with.
    change: float | None
    moving: bool | None
    shift: float | None  # the unbinned pixels that all details would move, to change as much


@dataclass(frozen=True)
class MotionTimeline:
    half_turns: tuple[HalfTurn, ...]

    @property
    def moving_span(self) -> tuple[int, int] | None:
        """`[start, stop)` of the half-turns from the first that moves to the last."""
        moving = [half_turn.index for half_turn in self.half_turns if half_turn.moving]
        return (moving[0], moving[-1] + 1) if moving else None


@dataclass(frozen=True, order=True)
class _Difference:
    """Between one half-turn and the next."""

    significant: bool
    change: float
    shift: float


def motion_timeline(
    scan: Scan, parameters: CorrectionParameters, center: float, views: Indices, rows: range
) -> MotionTimeline:
    """How much the sample changed in each half-turn of `views`, in a few bands of `rows`."""
    first, last = views[[0, -1]]
    spans = (scan.views(h, h + 1) for h in range(scan.half_turns))
    selected = [h for h, span in enumerate(spans) if np.any((first <= span) & (span <= last))]
    around = range(max(selected[0] - 2, 0), min(selected[-1] + 2, scan.half_turns))
    differences = _differences(scan, parameters, center, around, rows)

    def sides(half_turn: int) -> list[_Difference]:
        return [differences[h] for h in (half_turn - 1, half_turn) if h in differences]

    def judge(half_turn: int) -> HalfTurn:
        if not sides(half_turn):
            return HalfTurn(half_turn, None, None, None)
        # A half-turn that matches either of its neighbours was still...
        verdict = min(sides(half_turn))
        for other in (half_turn - 1, half_turn + 1):
            between = differences.get(min(half_turn, other))
            # ...unless the other one is still too, and unlike it: a jump is laid to both.
            if between and between.significant and not min(sides(other)).significant:
                verdict = max(verdict, between)
        return HalfTurn(half_turn, verdict.change, verdict.significant, verdict.shift)

    return MotionTimeline(tuple(map(judge, selected)))


def _differences(
    scan: Scan, parameters: CorrectionParameters, center: float, half_turns: range, rows: range
) -> dict[int, _Difference]:
    """How each of `half_turns` differs from the next, where that can be seen."""
    reach = np.floor(min(center, scan.projections.shape[2] - 1 - center))
    each = int(np.clip(_PROBES // len(half_turns), 4, 48))
    probes = {}
    for half_turn in half_turns:
        usable = with_opposites(scan, scan.views(half_turn, half_turn + 1))
        # A probe is two neighbouring views.
        if len(first := spread(np.arange(len(usable) - 1), each)) >= 3:
            probes[half_turn] = usable[np.stack([first, first + 1], axis=1)]
    if not probes or reach < 2:
        return {}

    views = np.concatenate(list(probes.values()))
    pairs = opposite_pairs(scan, views.ravel())
    # Details must stay in place across a probe, though the rim moves this far between views.
    stride = np.pi * scan.step * reach
    blur = max(stride / 2, 1)
    places = (0.5,) if len(rows) < _TALL else (0.15, 0.5, 0.85)
    bands = [pairs.read(scan, parameters, band(rows, place), center) for place in places]
    sides = ndimage.gaussian_filter1d(np.concatenate(bands, axis=2), blur, mode="nearest")
    offsets = np.arange(-reach, reach + 1)
    now, later = _at(sides[0], center + offsets), _at(sides[1], center - offsets)
    later += _misalignment(now, later) * np.gradient(now + later, axis=-1) / 2
    # Interpolating between views errs about as much as a small shift would.
    between = pairs.weights[1].prod(-1).mean()  # w (1 − w), if opposites are interpolated
    least_shift = _LEAST_SHIFT + 0.2 * stride * between
    cuts = 2 * np.cumsum([len(probe) for probe in probes.values()])[:-1]
    return {
        half_turn: _compare(a, b, least_shift, between)
        for half_turn, a, b in zip(probes, np.split(now, cuts), np.split(later, cuts), strict=True)
    }


def _misalignment(now: Floats, later: Floats) -> float:
    """The shift between the sides that all views share, which an error in the centre causes."""
    # What every view shows, such as a tilted background, would pass for a shift.
    now, later = now - now.mean(0), later - later.mean(0)
    slopes = np.gradient(now + later, axis=-1) / 2
    shifts = ((now - later) * slopes).sum((1, 2)) / ((slopes**2).sum((1, 2)) + 1e-30)
    return float(np.clip(np.median(shifts), -1, 1))


def _compare(now: Floats, later: Floats, least_shift: float, between: float) -> _Difference:
    """Compare views (view, row, offset from the axis), in which each two make a probe."""
    difference = now - later
    difference -= difference.mean(-1, keepdims=True)  # the beam's flicker
    # Stripes leave the same odd pattern in every view.
    common = difference.mean(0)
    difference -= (common - common[:, ::-1]) / 2
    # The two views of a probe share their change but not their noise, which so averages out.
    products = difference[::2] * difference[1::2]
    noise = np.mean((difference[::2] - difference[1::2]) ** 2, axis=(1, 2)) / 2
    # Interpolated opposites have one view in common, and so a known part of their noise.
    power = max(products.mean() - noise.mean() * between / (2 - 3 * between), 0)
    error = noise.mean() * np.sqrt(_correlation_length(difference) / products.size)
    slope_power = float(np.mean(np.diff(now) * np.diff(later)))
    floor = least_shift**2 * max(slope_power, 0) + 1e-10 * np.mean(now**2)
    change = np.sqrt(power / np.mean(now**2)) if now.any() else 0
    shift = np.sqrt(max(power - _SIGMAS * error, 0) / slope_power) if slope_power > 0 else 0
    return _Difference(bool(power > _SIGMAS * error + floor), float(change), float(shift))


def _correlation_length(difference: Floats) -> float:
    """How many columns' worth of noise make one independent sample of its square."""
    spectrum = np.mean(np.abs(np.fft.fft(difference[::2] - difference[1::2])) ** 2, axis=(0, 1))
    return float(np.mean(spectrum**2) / np.mean(spectrum) ** 2) if spectrum.any() else 1


def _at(projections: Floats, columns: Floats) -> Floats:
    left = np.minimum(columns.astype(int), projections.shape[-1] - 2)
    share = columns - left
    return (1 - share) * projections[..., left] + share * projections[..., left + 1]
