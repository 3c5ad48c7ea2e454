"""The noise in line integrals, measured from the data itself."""

import math

import numpy as np

from rectv_core.common.arrays import Floats

_MEDIAN_OF_UNIT_NOISE = 0.6745  # of the absolute value of a standard normal variable


def noise_level(lines: Floats) -> float:
    """The standard deviation of the noise, from second differences along the last axis.

    Their median is blind to the sample's edges, so long as those are the minority.
    """
    sizes = np.abs(np.diff(lines, 2))
    sizes = sizes[sizes > 0]  # padded or saturated areas have no noise, and no say
    return float(np.median(sizes)) / (_MEDIAN_OF_UNIT_NOISE * math.sqrt(6)) if sizes.size else 0.0


def noise_between_views(views: Floats, next_views: Floats) -> float:
    """The same, but blind also to fine detail and stripes, which neighbouring views share."""
    return noise_level(views - next_views) / math.sqrt(2)
