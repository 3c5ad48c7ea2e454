"""The axis from the outline of a round container, which stays put while its contents move."""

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
    model = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)[usual]
    inverse, middles = np.linalg.pinv(model), ((left + right) / 2)[usual]
    misses = middles - model @ inverse @ middles
    return float(inverse[0] @ middles), float(np.linalg.norm(inverse[0]) * misses.std())


def _first_rise(rows: Floats) -> Floats:
    """Where each row first crosses zero, between columns."""
    after = (rows > 0).argmax(1)
    low, high = (rows[np.arange(len(rows)), i] for i in (after - 1, after))
    return after - high / (high - low)
