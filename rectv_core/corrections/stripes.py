"""Offsets that the detector adds to every view, which a reconstruction turns into rings.

Only one number for each pixel is ever subtracted, so nothing that moves can be smeared. Three
tests tell the detector from the sample. A stripe is the same at every angle; one smooth curve
runs on past it, unlike a wall; and it has no twin across the axis, unlike a tube.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage

from rectv_core.arrays import Array, Floats
from rectv_core.corrections.robust import MAD_TO_SIGMA, median
from rectv_core.parameters.corrections import Stripes

_FLANK = 4  # the fewest columns on each side that a stripe is compared with
_FAULTY = 0.5  # a pixel that is off by this much attenuation is not merely miscalibrated


@dataclass(frozen=True)
class _Strength:
    widths: tuple[int, ...]  # of the lone stripes sought, in columns
    contrast: float  # how many times a lone stripe must exceed the unevenness beside it
    length: float  # columns over which faint stripes are taken to average out


_AUTO = _Strength(widths=(1, 2, 3, 5), contrast=6, length=2.5)
_STRONG = _Strength(widths=(1, 2, 3, 5, 8, 12, 18), contrast=4, length=5)


def find_stripes(profiles: Floats, mode: Stripes, center: float | None) -> tuple[Floats, Array]:
    """The offset (row, column) to subtract, and the pixels too far off for that to mend them.

    `profiles` (sector, row, column) are mean line integrals over separate ranges of angle.
    """
    strength = _STRONG if mode == "strong" else _AUTO
    offsets = np.zeros_like(profiles[0])
    faulty = np.zeros(offsets.shape, bool)
    for row in range(len(offsets)):
        sectors = profiles[:, row].astype(float)
        lone = _lone(sectors, strength, center)
        if lone.any():  # one stripe can hide its neighbour
            lone += _lone(sectors - lone, strength, center)
        faulty[row] = np.abs(lone) > _FAULTY
        if mode != "off":
            offsets[row] = lone + _faint(sectors - lone, strength, center)
    return offsets, faulty


def _lone(sectors: Floats, strength: _Strength, center: float | None) -> Floats:
    """Stripes that stand clear of a line through the columns on either side."""
    profile = sectors.mean(0)
    twin = _mirrored(profile, center)
    usual = _white_level(profile) + 1e-4 * np.ptp(profile) + 1e-30
    found = []
    for width in strength.widths:
        residual = _residual_matrix(width)
        flank = (len(residual) - width) // 2
        if 4 * len(residual) > len(profile):
            break
        gap = np.s_[..., flank : flank + width]
        misses = _windows(profile, width, flank) @ residual
        inside = np.sum(misses[gap] ** 2, axis=1)
        beside = np.maximum(np.sum(misses**2, axis=1) - inside, 0) / (2 * flank - 2)
        contrast = np.sqrt(inside / width / np.maximum(beside, usual**2))
        for start in np.flatnonzero(contrast > strength.contrast):
            stripe = misses[start][gap]
            share = residual[gap] @ stripe / inside[start]  # of this stripe, in another profile
            at_every_angle = np.sort(_windows(sectors, width, flank)[:, start] @ share)[1] > 0.5
            ring = _windows(twin, width, flank)[start] @ share > 0.3
            if at_every_angle:
                found.append((contrast[start], start, 0 * stripe if ring else stripe))
    offsets, taken = np.zeros_like(profile), np.zeros(len(profile), bool)
    for _, start, stripe in sorted(found, key=lambda candidate: -candidate[0]):
        if not taken[max(start - 1, 0) : start + len(stripe) + 1].any():
            offsets[start : start + len(stripe)] = stripe
            taken[start : start + len(stripe)] = True
    return offsets


def _windows(profiles: Floats, width: int, flank: int) -> Floats:
    """Every run of `width` columns with its flanks, which are reflected at the detector's edge."""
    margins = [(0, 0)] * (profiles.ndim - 1) + [(flank, flank)]
    return sliding_window_view(np.pad(profiles, margins, "reflect"), width + 2 * flank, axis=-1)


@cache
def _residual_matrix(width: int) -> Floats:
    """Takes a window to what is left of it by the line fitted to its flanks."""
    flank = max(_FLANK, width // 2 + 2)
    size = width + 2 * flank
    powers = np.vander(np.linspace(-1, 1, size), 2)
    fitted = powers.copy()
    fitted[flank : flank + width] = 0
    return (np.eye(size) - powers @ np.linalg.pinv(fitted)).T


def _faint(sectors: Floats, strength: _Strength, center: float | None) -> Floats:
    """The small errors of every column, as far as they exceed the noise: a Wiener estimate."""
    profile = sectors.mean(0)
    level = _white_level(profile)
    noise = _white_level(sectors - profile) / np.sqrt(len(sectors) - 1)
    if level <= 1.5 * noise + 1e-4 * np.ptp(profile):
        return np.zeros_like(profile)
    trend = _trend(profile, level, strength.length)
    # The mean is the less noisy, but a zinger or a sharp edge in one sector would show in it.
    details = sectors - profile
    details -= ndimage.median_filter(details, (1, 5))
    wild = np.abs(details - median(details)) > 5 * noise * np.sqrt(len(sectors))
    stripes = profile - trend - np.mean(wild * (details - median(details)), axis=0)
    stripes = np.clip(stripes, -4 * level, 4 * level)
    twin = np.nan_to_num(_mirrored(stripes, center))
    if stripes @ twin > 0.4 * twin @ twin:  # the sample itself is made of rings
        return np.zeros_like(profile)
    return (1 - (noise / level) ** 2) * stripes


def _trend(profile: Floats, level: float, length: float) -> Floats:
    """A curve that is smooth over `length` columns, but bends freely where stripes of this
    `level` cannot account for the profile: Whittaker's smoother, reweighted."""
    trend = ndimage.gaussian_filter1d(profile, 1, mode="nearest")
    for _ in range(6):
        bend = np.diff(trend, 2) * length**2 / level
        stiffness = length**4 / (1 + bend**2)
        bands = [np.convolve(stiffness, taps) for taps in ([1, 4, 1], [-2, -2, 0], [1, 0, 0])]
        bands[0] += 1
        trend = linalg.solveh_banded(bands, profile, lower=True)
    return trend


def _white_level(profiles: Floats) -> float:
    """The RMS of the part that is independent from one column to the next."""
    return float(MAD_TO_SIGMA * np.median(np.abs(np.diff(profiles, 3))) / 20**0.5)


def _mirrored(profile: Floats, center: float | None) -> Floats:
    """The profile reflected in the axis; NaN where that is unknown."""
    if center is None:
        return np.full_like(profile, np.nan)
    columns = 2 * center - np.arange(len(profile))
    mirrored = ndimage.map_coordinates(profile, [columns], mode="nearest")
    # A ring at the very edge of the detector must still have flanks.
    return np.where(
        (columns > -_FLANK - 2) & (columns < len(profile) + _FLANK + 1), mirrored, np.nan
    )
