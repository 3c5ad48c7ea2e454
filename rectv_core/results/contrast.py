"""The values to show as black and white, the same in every frame and slice of a result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Floats

_ABOVE_NOISE = 2


@dataclass(frozen=True)
class Contrast:
    low: float
    high: float
    lit: bool  # outside the beam there is only noise, often far stronger than the sample
    filled: bool = True  # whether more than a speck of it is material


def glimpse(image: Floats) -> Floats:
    """A few thousand of its values."""
    stride = max(1, len(image) // 48)
    return image[::stride, ::stride].flatten()


def contrast_of(glimpses: Sequence[Floats], lit: bool) -> Contrast:
    """Of one slice through time. A speck may saturate, unless it is all that there is to see."""
    percentiles = np.percentile(glimpses, [0.5, 2, 98, 99.8], axis=1)
    (low, dark), (bright, high) = percentiles[:2].min(1), percentiles[2:].max(1)
    # Air scatters evenly about zero, so its dark side shows how bright mere noise gets.
    if filled := bool(bright > _ABOVE_NOISE * max(-dark, 0)):
        reach = (bright - dark) / 2
        low, high = max(low, dark - reach), min(high, bright + reach)
    return Contrast(float(low), float(high), lit, filled)


def widest(contrasts: Sequence[Contrast]) -> Contrast:
    """Of those that show the most of the sample."""
    best = max((each.lit, each.filled) for each in contrasts)
    counted = [each for each in contrasts if (each.lit, each.filled) == best]
    return Contrast(min(c.low for c in counted), max(c.high for c in counted), *best)
