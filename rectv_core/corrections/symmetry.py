"""Stripes that show because the two sides of the axis disagree.

Averaged over views and their opposites, a sample's shadow is symmetric, however intricate. What is
not symmetric stands out far more clearly than it does against the sample.
"""

import numpy as np
from scipy import ndimage

from rectv_core.common.arrays import Floats
from rectv_core.corrections.robust import MAD_TO_SIGMA, running_median

_BASELINE = 81  # columns; a difference that is half as wide belongs to the beam
_SIGMAS = 4


def one_sided(sectors: Floats, center: float) -> Floats:
    """The offsets of stripes in `sectors` whose later half are the opposites of the earlier."""
    offsets = np.zeros(sectors.shape[1])
    reach = min(center, len(offsets) - 1 - center)
    if 2 * reach < _BASELINE / 2:
        return offsets
    columns = np.arange(np.ceil(center - reach), center + reach).astype(int)
    turns = np.mean(np.split(sectors, 2), axis=0)
    here = turns[:, columns]
    there = np.array([mirrored(turn, center)[columns] for turn in turns])
    if not _alike(here, there):
        return offsets
    excess, doubt = _excess(here, there)
    # Each stripe also leaves its negative across the axis, where the profile does not bend with it.
    bends = ndimage.convolve1d(turns.mean(0), [1, -4, 6, -4, 1], mode="nearest")[columns]
    for sign in (1, -1):
        for (run,) in ndimage.find_objects(ndimage.label(sign * excess > doubt)[0]):
            if bends[run] @ excess[run] > 0.6 * np.sum(np.convolve(excess[run], [1, -2, 1]) ** 2):
                offsets[columns[run]] = excess[run]
    return offsets


def mirrored(profile: Floats, center: float) -> Floats:
    """The profile reflected in the axis, and level where that is beyond the detector."""
    return ndimage.map_coordinates(profile, [2 * center - np.arange(len(profile))], mode="nearest")


def _alike(here: Floats, there: Floats) -> bool:
    """Whether the sample's details do mirror one another, as they do not if the centre is wrong."""
    a, b = (ndimage.gaussian_filter1d(side - side.mean(0), 1.5, order=1) for side in (here, there))
    return bool(np.sum(a * b) > 0.6 * np.sum(a * a))


def _excess(here: Floats, there: Floats) -> tuple[Floats, Floats]:
    """By how much each column exceeds its twin, and how much of that could have other causes."""
    differences = here - there
    differences -= running_median(differences, _BASELINE)
    excess = differences.mean(0)
    # Noise and motion vary with the angle. Faint stripes in every column are left to another test.
    scatter = np.sqrt(np.abs(ndimage.uniform_filter1d(differences.var(0, ddof=1), 15)) / len(here))
    scatter = np.maximum(scatter, MAD_TO_SIGMA * np.median(np.abs(excess)))
    # At a wall, which is steep on both sides, the least error in the centre makes a difference.
    slopes = np.abs(np.gradient([here.mean(0), there.mean(0)], axis=1))
    return excess, _SIGMAS * scatter + ndimage.maximum_filter1d(slopes, 5).min(0) / 2
