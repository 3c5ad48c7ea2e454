"""Arrays laid out for vector loads."""

import math

import numpy as np

from rectv_core.common.arrays import Floats

_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """A float32 array that starts on a cache line, so that no vector of lanes straddles two."""
    size = 4 * math.prod(shape)
    spare = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -spare.ctypes.data % _CACHE_LINE
    return spare[start : start + size].view(np.float32).reshape(shape)
