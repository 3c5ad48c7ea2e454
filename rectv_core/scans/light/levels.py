"""Counts as the checks of the light read them, before any correction."""

import numpy as np

from rectv_core.common.arrays import Array, Floats
from rectv_core.scans.recording import Recording
from rectv_core.scans.stacks import sample

LEAST_COUNT = 0.5  # stands for a count of zero, whose logarithm is infinite
NORMALISED = 4  # a flat below this is in some other unit than counts


def finite(pixels: Array) -> Floats:
    """With 0 for those that hold no number."""
    return np.nan_to_num(pixels.astype(float), posinf=0, neginf=0)


def dark_level(recording: Recording) -> float:
    """The mean count with no beam, in the middle rows."""
    darks = recording.references["darks"]
    return float(np.median(finite(sample(darks[0].images, 3)).mean(axis=(1, 2)))) if darks else 0
