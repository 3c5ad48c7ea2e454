"""The values to show as black and white, the same in every frame and slice of a result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Floats


@dataclass(frozen=True)
class Contrast:
    low: float
    high: float
    lit: bool  # outside the beam there is only noise, often far stronger than the sample


def glimpse(image: Floats) -> Floats:
    """A few thousand of its values."""
    stride = max(1, len(image) // 48)
    return image[::stride, ::stride].flatten()


def contrast_of(glimpses: Sequence[Floats], lit: bool) -> Contrast:
    lows, highs = np.percentile(glimpses, [0.5, 99.8], axis=1)
    return Contrast(float(lows.min()), float(highs.max()), lit)


def widest(contrasts: Sequence[Contrast]) -> Contrast:
    counted = [each for each in contrasts if each.lit] or contrasts
    return Contrast(min(c.low for c in counted), max(c.high for c in counted), counted[0].lit)
