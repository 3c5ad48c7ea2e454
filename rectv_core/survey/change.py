"""How much the sample changed between two looks along the same lines.

A view and its twin, mirrored if that is from the far side, differ only by noise unless something
moved.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import ndimage

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.angles.acquisition import Acquisition
from rectv_core.scans.scan import Scan
from rectv_core.survey.opposites import Pairs, spread

_SIGMAS = 4
_LEAST_SHIFT = 0.15  # pixels; a change that a smaller shift would explain is not motion
_LEAST_SHARED = 0.25  # of the power in one side's slopes

Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True, order=True)
class Change:
    significant: bool
    share: float  # the RMS change of the projections, less noise, as a share of their RMS
    shift: float  # the unbinned pixels that all details would move, to change as much
    misfit: float  # the same of a usual pair, with noise and the errors of interpolation left in


@dataclass(frozen=True)
class Probes:
    """Pairs of which each two are neighbours, and share their change but not their noise."""

    pairs: Pairs
    mirrored: Array  # for each pair


def probes_of(taken: Acquisition, views: Indices, among: Indices, most: int) -> Probes | None:
    """Some of `views` with their twins in `among`, if enough of them have one."""
    if taken.is_sparse:
        if len(among) * taken.spacing < 0.5:  # the stub of a sweep has only wide gaps
            return None
        views = views[np.argsort(taken.angles[views] % (2 * np.pi))]
    far, near = (taken.twins(views, among, mirrored) for mirrored in (True, False))
    apart = np.abs(np.sin(np.diff(taken.angles[views]) / 2)) * 2 / (np.pi * taken.spacing)
    far_miss, near_miss = (each.miss[1:] + each.miss[:-1] for each in (far, near))
    stride = max(float(np.median(apart)), 1) if len(apart) else 1  # here the stage may be faster
    usable = np.isfinite(np.minimum(far_miss, near_miss)) & (apart < 2.5 * stride)
    if len(first := spread(np.flatnonzero(usable), most)) < 3:
        return None
    chosen = np.stack([first, first + 1], axis=1).ravel()
    mirrored = (far_miss <= near_miss)[first].repeat(2)
    return Probes(Pairs.of(views[chosen], near[chosen].unless(mirrored, far[chosen])), mirrored)


def measure_changes(
    scan: Scan,
    parameters: CorrectionParameters,
    center: float,
    probes: Mapping[Key, Probes],
    bands: list[range],
) -> dict[Key, Change]:
    """For each set of probes, in some bands of rows together."""
    if not probes or _reach(scan, parameters, center) < 2:
        return {}
    pairs = Pairs.joined([each.pairs for each in probes.values()])
    mirrored = np.concatenate([each.mirrored for each in probes.values()])
    now, later = read_sides(scan, parameters, center, pairs, mirrored, bands)
    if mirrored.any():
        slopes = np.gradient(now + later, axis=-1)[mirrored] / 2
        later[mirrored] += _misalignment(now[mirrored], later[mirrored]) * slopes
    changes, start = {}, 0
    for key, each in probes.items():
        own = slice(start, start := start + len(each.pairs))
        least_shift = _LEAST_SHIFT + _interpolation_error(scan, center, each.pairs)
        changes[key] = _compare(now[own], later[own], each, least_shift)
    return changes


def read_sides(
    scan: Scan,
    parameters: CorrectionParameters,
    center: float,
    pairs: Pairs,
    mirrored: Array,
    bands: list[range],
    strides: float = 0.5,
) -> tuple[Floats, Floats]:
    """Both sides (pair, row, offset from the axis), the second turned to look like the first."""
    reach = _reach(scan, parameters, center)
    # Details must stay in place across a probe, though the rim moves this far between views.
    blur = max(strides * np.pi * scan.acquisition.spacing * _rim(scan, center), 1)
    read = np.concatenate([pairs.read(scan, parameters, band, center) for band in bands], axis=2)
    # Blurred after the cut, or one side would take in columns that the other never saw.
    shared = _at(read, center + np.arange(-reach, reach + 1))
    now, later = ndimage.gaussian_filter1d(shared, blur, mode="nearest")
    return now, np.where(mirrored[:, None, None], later[..., ::-1], later)


def slope_power(now: Floats, later: Floats) -> float:
    """The mean square of the change that a shift of one pixel makes. It holds no noise."""
    return max(float(np.mean(np.diff(now) * np.diff(later))), 0)


def _reach(scan: Scan, parameters: CorrectionParameters, center: float) -> float:
    """How far from the axis both sides were measured, wherever it drifted or leans."""
    _, height, width = scan.projections.shape
    drift = max(map(abs, parameters.axis_drift or ()), default=0)
    lean = abs(np.tan(np.radians(parameters.axis_tilt or 0))) * height / 2
    return np.floor(min(center, width - 1 - center) - drift - lean)


def _rim(scan: Scan, center: float) -> float:
    """How far from the axis details may lie. They cross the overlap even if that is narrow."""
    return np.floor(max(center, scan.projections.shape[2] - 1 - center))


def _interpolation_error(scan: Scan, center: float, pairs: Pairs) -> float:
    """Interpolating between views errs about as much as a shift of so many pixels would."""
    gaps = 2 * np.abs(np.sin(np.diff(scan.angles[pairs.views[1]])[:, 0] / 2))
    errors = gaps * pairs.weights[1].prod(-1)
    return 0.2 * _rim(scan, center) * float(np.sqrt(np.mean(errors**2)))


def _misalignment(now: Floats, later: Floats) -> float:
    """The shift between mirrored sides that all views share: an error in the centre."""
    # What every view shows, such as a tilted background, would pass for a shift.
    now, later = now - now.mean(0), later - later.mean(0)
    slopes = np.gradient(now + later, axis=-1) / 2
    shifts = ((now - later) * slopes).sum((1, 2)) / ((slopes**2).sum((1, 2)) + 1e-30)
    return float(np.clip(np.median(shifts), -1, 1))


def _compare(now: Floats, later: Floats, probes: Probes, least_shift: float) -> Change:
    difference = now - later
    difference -= difference.mean(-1, keepdims=True)  # the beam's flicker
    if probes.mirrored.any():  # stripes leave the same odd pattern in each
        common = difference[probes.mirrored].mean(0)
        difference[probes.mirrored] -= (common - common[:, ::-1]) / 2
    products = difference[::2] * difference[1::2]
    noise = np.mean((difference[::2] - difference[1::2]) ** 2) / 2
    power = max(products.mean() - noise * _shared_noise(probes.pairs), 0)
    error = noise * np.sqrt(_correlation_length(difference) / products.size)
    slopes = slope_power(now, later)
    floor = least_shift**2 * slopes + 1e-10 * np.mean(now**2)
    share = np.sqrt(power / np.mean(now**2)) if now.any() else 0
    shift = np.sqrt(max(power - _SIGMAS * error, 0) / slopes) if slopes else 0
    usual = np.mean((difference - difference.mean(0)) ** 2, axis=(1, 2))
    # After a long way the sides share no details at all, which must not read as a perfect fit.
    details = max(slopes, _LEAST_SHARED * np.mean(np.diff(now) ** 2))
    misfit = np.sqrt(np.median(usual) / details) if details else 0
    return Change(bool(power > _SIGMAS * error + floor), float(share), float(shift), float(misfit))


def _shared_noise(pairs: Pairs) -> float:
    """Interpolated twins may have views in common. Their noise, as a multiple of the rest."""
    views, weights = pairs.views[1], pairs.weights[1]
    same = views[::2, :, None] == views[1::2, None]
    shared = np.mean(np.sum(same * weights[::2, :, None] * weights[1::2, None], axis=(1, 2)))
    return float(shared / (1 + np.mean(np.sum(weights**2, axis=1)) - shared))


def _correlation_length(difference: Floats) -> float:
    """How many columns' worth of noise make one independent sample of its square."""
    spectrum = np.mean(np.abs(np.fft.fft(difference[::2] - difference[1::2])) ** 2, axis=(0, 1))
    return float(np.mean(spectrum**2) / np.mean(spectrum) ** 2) if spectrum.any() else 1


def _at(projections: Floats, columns: Floats) -> Floats:
    left = np.minimum(columns.astype(int), projections.shape[-1] - 2)
    share = columns - left
    return (1 - share) * projections[..., left] + share * projections[..., left + 1]
