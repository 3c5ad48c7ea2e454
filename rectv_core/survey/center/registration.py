"""The axis about which pairs of projections (side, pair, row, column) mirror one another.

Slopes are compared and not values, so that a drifting beam does not matter.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from rectv_core.common.arrays import Floats
from rectv_core.corrections.robust import MAD_TO_SIGMA

_LEAST_OVERLAP = 0.1  # of the detector's width


@dataclass(frozen=True)
class Match:
    column: float
    error: float  # the standard error of `column`
    changed: float  # the share of the detail that the sides do not have in common, noise apart
    overlap: float  # the share of the detector's width that the sides both see
    rival: float | None  # another column that fits nearly as well


def register(pairs: Floats, angles: Floats) -> Match | None:
    """Search every column, then refine on ever finer detail; None if there is only noise.

    `angles` are those of each pair's first side.
    """
    if pairs.shape[-1] < 8:
        return None
    coarsest = max(pairs.shape[-1] / 64, 2)
    slopes = _slopes(pairs, coarsest)
    # Of white noise, a third difference has 20 times the variance, and a slope 1 / (4 √π blur³).
    noise = np.mean(np.diff(pairs, 3).var(-1) / 20) / (4 * np.pi**0.5 * coarsest**3)
    signal = 1 - noise / max(np.mean(slopes**2), 1e-30)
    if not slopes.any() or signal < 0.1 + 0.5 / np.sqrt(pairs.shape[1]):
        return None
    column, agreement, rival = _search(slopes)
    best = column, np.inf
    for blur in np.geomspace(coarsest, 1, round(np.log2(coarsest)) + 1):
        column, error = _refine(_slopes(pairs, blur), angles, best[0], blur)
        if error < 1.2 * best[1]:  # finer detail is the less biased by motion, until noise wins
            best = column, error
    overlap = 1 - abs(2 * best[0] / (pairs.shape[-1] - 1) - 1)
    return Match(*best, 1 - agreement / signal, overlap, rival)


def register_groups(pairs: Floats, start: float, size: int) -> Floats | None:
    """How far the axis is from `start` in each group of `size` pairs; None if it does not show."""
    width, groups = pairs.shape[-1], pairs.shape[1] // size
    # A fit finds only an axis that is near, so each group is first searched on its own.
    slopes = _slopes(pairs, max(width / 64, 2))
    rough = np.array([_search(each)[0] for each in np.split(slopes, groups, axis=1)])
    near = np.abs(rough - np.median(rough)) < width / 10
    middle = float(np.median(rough)) if near.mean() > 0.8 else start
    fit = np.where(np.abs(rough - middle) < width / 10, rough - middle, 0)
    model, found = np.eye(groups).repeat(size, axis=0), None
    coarsest = min(max(width / 32, 2), max(min(middle, width - 1 - middle) / 4, 1))
    for blur in np.geomspace(coarsest, max(width / 400, 1), 3):
        if refined := _fit(_slopes(pairs, blur), model, middle, blur, fit, 6):
            found = fit = refined[0]
    return None if found is None else found + middle - start


def rough_axis(pairs: Floats, profile: Floats) -> float:
    """The axis by overall shapes alone: those of `pairs`, and of the scan's mean `profile`."""
    itself = np.broadcast_to(profile, (2, 1, pairs.shape[2], len(profile)))
    return _search(_slopes(np.concatenate([pairs, itself], axis=1), len(profile) / 14))[0]


def _slopes(pairs: Floats, blur: float) -> Floats:
    return ndimage.gaussian_filter1d(pairs, blur, order=1, mode="nearest")


def _search(slopes: Floats) -> tuple[float, float, float | None]:
    """The best axis to half a pixel, the correlation there, and any rival."""
    width = slopes.shape[-1]
    size = fft.next_fast_len(2 * width, real=True)
    first, second = fft.rfft(slopes, size)
    # Entry s of a convolution sums over the columns c and s − c: those that mirror about s / 2.
    product = -fft.irfft((first * second).sum((0, 1)), size)[: 2 * width - 1]
    energy = np.convolve((slopes**2).sum((0, 1, 2)) / 2, np.ones(width))
    overlap = np.convolve(np.ones(width), np.ones(width)) / width
    # The constant keeps a stretch of empty beam from matching itself perfectly.
    correlation = product / (energy + 1e-3 * energy.max() + 1e-30)
    evidence = (
        np.arctanh(np.clip(correlation, -0.9999, 0.9999))
        * np.sqrt(overlap)
        * (overlap >= _LEAST_OVERLAP)
    )
    best = int(evidence.argmax())
    peaks = np.flatnonzero(evidence == ndimage.maximum_filter1d(evidence, width // 8 + 3))
    rivals = peaks[(peaks != best) & (evidence[peaks] > 0.8 * evidence[best])]
    rival = float(rivals[evidence[rivals].argmax()] / 2) if len(rivals) else None
    return best / 2, float(correlation[best]), rival


def _refine(slopes: Floats, angles: Floats, start: float, blur: float) -> tuple[float, float]:
    """The axis and its standard error."""
    model = _drift_model(angles)
    if (found := _fit(slopes, model, start, blur, np.zeros(model.shape[1]), 12)) is None:
        return start, np.inf
    fit, pulls, inverse = found
    # Errors may be shared by a whole pair, as motion's are, or by a stretch of columns in all.
    starts = np.arange(0, pulls.shape[-1], round(4 * blur / max(blur // 2, 1)))
    parts = np.add.reduceat(pulls.sum(1), starts, axis=1) * (model @ inverse[0])[:, None]
    variance = max(np.sum(groups**2) for groups in (parts, parts.sum(0), parts.sum(1)))
    # One pair offers few independent parts, and its fit has already absorbed much of their scatter.
    return float(start + fit[0]), float(np.sqrt(variance * (1 + 2 / len(angles))))


def _fit(
    slopes: Floats, model: Floats, start: float, blur: float, fit: Floats, steps: int
) -> tuple[Floats, Floats, Floats] | None:
    """Least squares that trust what has not moved, for the axes `start + model @ fit` of the pairs.

    Gives the fit, each value's pull on it, and the inverse of its stiffness.
    """
    width = slopes.shape[-1]
    reach = min(start, width - 1 - start) - 2 * blur
    if reach < 2:
        return None
    offsets = np.arange(-np.floor(reach), reach, max(blur // 2, 1))
    for _ in range(steps):
        axes = (start + model @ fit)[:, None, None]
        first, first_slope = _sample(slopes[0], axes + offsets)
        second, second_slope = _sample(slopes[1], axes - offsets)
        misfit, slope = first + second, first_slope + second_slope
        weight = _trust(misfit, round(6 * blur / max(blur // 2, 1)))
        pulls = weight * misfit * slope
        # The product of the two sides holds no noise, which would shorten every step.
        stiffness = 4 * (weight * first_slope * second_slope).sum((1, 2))
        if stiffness.sum() <= 0:
            return None
        inverse = np.linalg.pinv(model.T * np.maximum(stiffness, 0) @ model)
        step = np.clip(inverse @ model.T @ pulls.sum((1, 2)), -blur / 2, blur / 2)
        fit = fit - step
        if np.abs(step).max() < 2e-3:
            break
    return fit, pulls, inverse


def _drift_model(angles: Floats) -> Floats:
    """How the axis seems to move from pair to pair (pair, term); the first term is the axis.

    A sample that drifts as a whole adds a sinusoid, which most of a half-turn can tell apart.
    """
    terms = [np.ones_like(angles), np.cos(angles), np.sin(angles)]
    separable = len(angles) >= 8 and np.hypot(terms[1].mean(), terms[2].mean()) < 0.75
    return np.stack(terms if separable else terms[:1], axis=1)


def _trust(misfit: Floats, window: int) -> Floats:
    """Weights that are even where only noise differs, and fall steeply where something moved."""
    nearby = ndimage.uniform_filter1d(misfit**2, window)
    quiet = (MAD_TO_SIGMA * np.quantile(np.abs(misfit), 0.25) * 2) ** 2
    return 1 / (nearby + 2 * quiet + 1e-3 * nearby.mean() + 1e-30)


def _sample(rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """Values and slopes of the cubic B-spline on `rows`, whose noise hardly varies with place."""
    whole = np.floor(columns).astype(int)
    t = columns - whole
    a, b, c, d = (
        np.take_along_axis(rows, np.clip(whole + i, 0, rows.shape[-1] - 1), -1)
        for i in range(-1, 3)
    )
    linear, square, cube = (c - a) / 2, (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2
    values = (a + 4 * b + c) / 6 + t * (linear + t * (square + t * cube))
    return values, linear + t * (2 * square + 3 * t * cube)
