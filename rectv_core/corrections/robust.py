"""Statistics that a few wild values cannot move. Each treats every detector row on its own."""

import numpy as np
from scipy import ndimage

from rectv_core.common.arrays import Floats

MAD_TO_SIGMA = 1.4826


def median(stack: Floats) -> Floats:
    """The median over the first axis, of the values that are not NaN."""
    ordered = np.sort(stack, axis=0)  # NaN sorts last; far quicker than `np.nanmedian`
    count = len(stack) - np.isnan(stack).sum(0, keepdims=True)
    low, high = (np.take_along_axis(ordered, i, 0)[0] for i in ((count - 1) // 2, count // 2))
    return (low + high) / 2


def row_median(image: Floats) -> Floats:
    """The median of each row, as a column."""
    return median(image.T)[:, None]


def running_median(values: Floats, width: int) -> Floats:
    """The median of an odd `width` of columns around each value."""
    margin = width // 2
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(margin, margin)], mode="reflect")
    # SciPy has a fast algorithm for one dimension only; the margins keep the rows apart.
    filtered = ndimage.median_filter(padded.ravel(), width).reshape(padded.shape)
    return filtered[..., margin:-margin]


def inliers(stack: Floats, sigmas: float) -> Floats:
    """Images (image, row, column) with NaN for values far from the same pixel's others."""
    distance = np.abs(stack - median(stack))
    spread = median(distance)
    # A handful of images can understate one pixel's spread; its row cannot.
    spread = MAD_TO_SIGMA * np.fmax(spread, row_median(spread))
    return np.where(distance <= sigmas * spread, stack, np.nan)
