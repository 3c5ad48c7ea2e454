"""The axis from a whole shadow, where few views have an opposite or the sample moves.

A round container stays put while its contents move. A still sample's centre of mass does too.
"""

import numpy as np
from scipy import ndimage

from rectv_core.common.arrays import Floats
from rectv_core.corrections.robust import MAD_TO_SIGMA


def outline_axis(projections: Floats, angles: Floats) -> tuple[float, float] | None:
    """The axis and its standard error, if the projections (view, column) of a half-turn or more
    show both sides of something that is equally wide from every angle."""
    width = projections.shape[1]
    smooth = ndimage.gaussian_filter1d(projections, max(width / 200, 1.5), mode="nearest")
    air = np.median(smooth[:, [0, -1]], axis=0).min()
    body = np.median(smooth.max(1))
    # The lower the edge is taken, the less the contents reach it; it must only clear the noise.
    noise = MAD_TO_SIGMA * np.median(np.abs(np.diff(smooth[:, [0, -1]], axis=0))) / 2**0.5
    smooth -= air + np.clip(4 * noise, 0.05 * (body - air), 0.25 * (body - air))
    whole = (smooth[:, [0, -1]] < 0).all(1) & (smooth.max(1) > 0)
    if whole.mean() < 0.75 or whole.sum() < 12:
        return None
    smooth, angles = smooth[whole], angles[whole]
    left, right = _first_rise(smooth), width - 1 - _first_rise(smooth[:, ::-1])
    diameter = np.median(right - left)
    oddness = np.abs(right - left - diameter)
    if np.quantile(oddness, 0.75) > 0.02 * diameter:
        return None
    # The container may stand off the axis, and then its middle follows a sinusoid.
    usual = oddness <= 3 * MAD_TO_SIGMA * np.median(oddness)
    return _middle_of_orbit(((left + right) / 2)[usual], angles[usual])


def mass_axis(projections: Floats, angles: Floats) -> tuple[float, float] | None:
    """The same, if the projections all show the same mass, with air on both sides."""
    width = projections.shape[1]
    columns, edge = np.arange(width), max(2, width // 50)
    left, right = projections[:, :edge], projections[:, -edge:]
    shadows = projections - np.linspace(left.mean(), right.mean(), width)
    masses, body = shadows.sum(axis=1), np.median(shadows.max(axis=1))
    unsteady = max(np.std(side.mean(axis=1)) for side in (left, right))
    if len(angles) < 12 or masses.std() >= 0.01 * masses.mean() or unsteady > 0.03 * body:
        return None
    column, error = _middle_of_orbit(shadows @ columns / masses, angles)
    # What the flats leave at the edges tilts the background in every view alike.
    rough = np.sqrt(np.mean(np.diff([left.mean(0), right.mean(0)]) ** 2) / edge)
    return column, float(np.hypot(2 * error, rough * width**2 / 12 / masses.mean()))


def _middle_of_orbit(places: Floats, angles: Floats) -> tuple[float, float]:
    model = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    inverse = np.linalg.pinv(model)
    misses = places - model @ inverse @ places
    return float(inverse[0] @ places), float(np.linalg.norm(inverse[0]) * misses.std())


def _first_rise(rows: Floats) -> Floats:
    """Where each row first crosses zero, between columns."""
    after = (rows > 0).argmax(1)
    low, high = (rows[np.arange(len(rows)), i] for i in (after - 1, after))
    return after - high / (high - low)
