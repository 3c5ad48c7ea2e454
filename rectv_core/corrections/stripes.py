"""Offsets that the detector adds to every view, which a reconstruction turns into rings.

Only one number for each pixel is ever subtracted, so nothing that moves can be smeared. Three
tests tell the detector from the sample. A stripe is the same at every angle; one smooth curve
runs on past it, unlike a wall; and it has no twin across the axis, unlike a tube.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from rectv_core.common.arrays import Array, Floats
from rectv_core.corrections.pixel_statistics import PixelStatistics
from rectv_core.corrections.robust import MAD_TO_SIGMA, median
from rectv_core.corrections.symmetry import mirrored, one_sided
from rectv_core.parameters.corrections import Stripes

_WIDTHS, _BROADEST = (1, 2, 3, 5), 40  # columns
_FLANK = 4  # columns on each side that a stripe is compared with
_FAULTY = 0.5  # a pixel that is off by this much attenuation is not merely miscalibrated


@dataclass(frozen=True)
class _Strength:
    contrast: float  # how many times a lone stripe must exceed the unevenness beside it
    grain: int  # columns over which faint stripes may be alike
    length: float  # columns over which faint stripes are taken to average out


_AUTO = _Strength(contrast=6, grain=1, length=2.5)
_STRONG = _Strength(contrast=4.5, grain=3, length=5)


def find_stripes(
    statistics: PixelStatistics, mode: Stripes, centers: Floats | None
) -> tuple[Floats, Array]:
    """The offset (row, column) to subtract, and the pixels too far off for that to mend them.

    `centers` are the axis's column in each row.
    """
    strength = _STRONG if mode == "strong" else _AUTO
    offsets = np.zeros_like(statistics.noise)
    faulty = np.zeros(offsets.shape, bool)
    for row in range(len(offsets)):
        sectors = statistics.profiles[:, row].astype(float)
        center = None if centers is None else float(centers[row])
        clear = _all_lone(sectors, center, strength.contrast)
        faulty[row] = np.abs(clear) > _FAULTY
        if mode == "off":
            continue
        if statistics.opposed and center is not None:
            uneven = one_sided(sectors - clear, center)
            clear += uneven
            if uneven.any():  # they may have hidden others
                clear += _all_lone(sectors - clear, center, strength.contrast)
        clear += _broad(sectors - clear, center, strength.contrast)
        offsets[row] = clear + _faint(sectors - clear, center, strength)
    return offsets, faulty


def _all_lone(sectors: Floats, center: float | None, least_contrast: float) -> Floats:
    clear = np.zeros(sectors.shape[1])
    for _ in range(3):  # one stripe can hide its neighbour
        twin = _twin(sectors.mean(0) - clear, center)
        if not (found := _lone(sectors - clear, twin, _WIDTHS, least_contrast)).any():
            break
        clear += found
    return clear


def _lone(sectors: Floats, twin: Floats, widths: tuple[int, ...], least_contrast: float) -> Floats:
    """Narrow stripes that stand clear of a line through the columns on either side."""
    profile = sectors.mean(0)
    usual = _white_level(profile) + 1e-4 * np.ptp(profile) + 1e-30
    # The flanks are reflected at the detector's edge.
    padded = np.pad([profile, twin, *sectors], [(0, 0), (_FLANK, _FLANK)], "reflect")
    found = []
    for width in widths:
        windows = sliding_window_view(padded, width + 2 * _FLANK, axis=1)
        residual, gap = _residual_matrix(width), slice(_FLANK, _FLANK + width)
        misses = windows[0] @ residual
        inside = np.sum(misses[:, gap] ** 2, axis=1)
        beside = (np.sum(misses**2, axis=1) - inside) / (2 * _FLANK - 2)
        contrast = np.sqrt(inside / width / np.maximum(beside, usual**2))
        for start in np.flatnonzero(contrast > least_contrast):
            stripe = misses[start, gap]
            # How much of this stripe there is across the axis, and in each sector.
            across, *shares = windows[1:, start] @ residual[:, gap] @ stripe / inside[start]
            unproven = np.isnan(across) and contrast[start] < 2 * least_contrast
            if sorted(shares)[1] > 0.5:
                found.append((contrast[start], start, stripe * (not (across > 0.3 or unproven))))
    # What belongs to the sample takes its place too, or a part of it could pass as a stripe.
    offsets, taken = np.zeros_like(profile), np.zeros(len(profile), bool)
    for _, start, stripe in sorted(found, key=lambda candidate: -candidate[0]):
        if not taken[max(start - 1, 0) : start + len(stripe) + 1].any():
            offsets[start : start + len(stripe)] = stripe
            taken[start : start + len(stripe)] = True
    return offsets


def _broad(sectors: Floats, center: float | None, least_contrast: float) -> Floats:
    """Wide stripes: an abrupt step, and soon another that undoes it."""
    twin = np.diff(_twin(sectors.mean(0), center))
    steps = _lone(np.diff(sectors), twin, (1, 2), least_contrast)
    labels, count = ndimage.label(steps)
    edges = [(where, steps[where].sum()) for (where,) in ndimage.find_objects(labels, count)]
    offsets = np.zeros(sectors.shape[1])
    for (first, up), (second, down) in pairwise(edges):
        fresh = not offsets[first.start]  # a stripe's last edge does not begin another
        if fresh and second.start - first.stop < _BROADEST and abs(up + down) < abs(up - down) / 5:
            rise = np.cumsum(steps[first.start : second.stop])
            offsets[first.start + 1 : second.stop + 1] = rise - np.linspace(0, rise[-1], len(rise))
    return offsets


@cache
def _residual_matrix(width: int) -> Floats:
    """Takes a window to what is left of it by the line fitted to its flanks."""
    size = width + 2 * _FLANK
    powers = np.vander(np.linspace(-1, 1, size), 2)
    fitted = powers.copy()
    fitted[_FLANK : _FLANK + width] = 0
    return (np.eye(size) - powers @ np.linalg.pinv(fitted)).T


def _faint(sectors: Floats, center: float | None, strength: _Strength) -> Floats:
    """The small errors of every column, as far as they exceed the noise: a Wiener estimate."""
    profile = sectors.mean(0)
    level = _white_level(profile, strength.grain)
    noise = _white_level(sectors - profile, strength.grain) / np.sqrt(len(sectors) - 1)
    if level <= 1.5 * noise + 1e-4 * np.ptp(profile):
        return np.zeros_like(profile)
    trend = _trend(profile, level, strength.length)
    # The mean is the less noisy, but a zinger or a sharp edge in one sector would show in it.
    details = sectors - profile
    details -= ndimage.median_filter(details, (1, 5))
    wild = np.abs(details - median(details)) > 5 * noise * np.sqrt(len(sectors))
    stripes = profile - trend - np.mean(wild * (details - median(details)), axis=0)
    stripes = np.clip(stripes, -4 * level, 4 * level)
    twin = np.nan_to_num(_twin(stripes, center))
    if stripes @ twin > 0.4 * twin @ twin:  # the sample itself is made of rings
        return np.zeros_like(profile)
    return (1 - (noise / level) ** 2) * stripes


def _trend(profile: Floats, level: float, length: float) -> Floats:
    """A curve that is smooth over `length` columns, but bends freely where stripes of this
    `level` cannot account for the profile: Whittaker's smoother, reweighted."""
    from scipy.linalg import solveh_banded  # slow to import, and clean scans never need it

    trend = ndimage.gaussian_filter1d(profile, 1, mode="nearest")
    for _ in range(6):
        bend = np.diff(trend, 2) * length**2 / level
        stiffness = length**4 / (1 + bend**2)
        bands = [np.convolve(stiffness, taps) for taps in ([1, 4, 1], [-2, -2, 0], [1, 0, 0])]
        bands[0] += 1
        trend = solveh_banded(bands, profile, lower=True)
    return trend


def _white_level(profiles: Floats, grain: int = 1) -> float:
    """The RMS of the part that is independent between columns `grain` apart."""
    for _ in range(3):
        profiles = profiles[..., grain:] - profiles[..., :-grain]
    return float(MAD_TO_SIGMA * np.median(np.abs(profiles)) / 20**0.5)


def _twin(profile: Floats, center: float | None) -> Floats:
    """The profile reflected in the axis; NaN where that is unknown."""
    if center is None:
        return np.full_like(profile, np.nan)
    columns = 2 * center - np.arange(len(profile))
    # A ring at the very edge of the detector must still have flanks.
    seen = (columns > -_FLANK - 2) & (columns < len(profile) + _FLANK + 1)
    return np.where(seen, mirrored(profile, center), np.nan)
