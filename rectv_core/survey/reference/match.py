"""Judge whether a reference shows the scan's sample, and fit its grey scale.

Taking it off must remove more texture than it adds. So it is refused unless the scan has over half
of the texture that it predicts. One without texture, such as a melt's, is judged by its bulk alone.
"""

import numpy as np
from scipy import ndimage

from rectv_core.common.arrays import Array, Floats
from rectv_core.survey.reference.views import Comparison, Pose, Views

_LEAST_SHARED = 0.1  # of the scan's rays
_BULK = 3  # columns, as a standard deviation, over which noise and texture are averaged away
_LEAST_BULK_CORRELATION = 0.8
_LEAST_SHAPE = 3  # the variance of the bulk over that of the noise, for which that can be reached
# The ratio of the attenuations, either way, that another energy may explain: if the texture shows
# that the sample is the same, and if there is none to show it.
_MOST_SCALE, _MOST_SCALE_UNCONFIRMED = 2, 1.25
# Rays through less of the sample than this share of the longest are not searched for texture. They
# show its outline and its container, which another sample shares.
_INTERIOR = 0.5
# The reference's texture, as a share of the variance of either one's texture and noise, from which
# it counts. Lower takes the stripes of a featureless reference for texture.
_LEAST_TEXTURE = 0.15
# The share of that which the scan must have. It is over a half, as the prediction is a bit blurred.
_LEAST_FOUND = 0.6
_MOST_MAGNIFICATION = 0.02  # beyond 1, either way
_STANDARD_ERRORS = 4


def match(scan: Views, center: float, reference: Views, pose: Pose) -> tuple[float, str | None]:
    """The scan's attenuation over the reference's, and the reason if the two do not match."""
    halves = _halves(scan, center, reference, pose)
    shared = halves[0].shared & halves[1].shared
    rays = ndimage.minimum_filter1d(shared, 4 * _BULK + 1, mode="nearest")
    if shared.mean() < _LEAST_SHARED or not rays.any():
        return 1, "they have too few rays in common"
    sinograms = np.stack([scan.sinograms, *(half.predicted(pose) for half in halves)]) * shared
    bulks = ndimage.gaussian_filter1d(sinograms, _BULK, mode="nearest")
    details = halves[0].detail(sinograms)
    if np.square(bulks[0][:, rays]).mean() <= (noise := details[0][:, rays].var()):
        return 1, "the rows that were compared show only air"
    if (scale := _scale(bulks[:, :, rays].reshape(3, -1), noise)) is None:
        return 1, "their shapes differ"

    scaled = details * np.reshape([1, scale, scale], (3, 1, 1, 1))
    inside = (bulks[0] > _INTERIOR * bulks[0].max()) & rays
    # The slopes have finer texture, which is less likely to agree by chance but has more noise.
    shares = [_shared_texture(each, inside) for each in (scaled, np.gradient(scaled, axis=3))]
    least = min((share for share in shares if share is not None), default=None)
    if least is not None and least < _LEAST_FOUND:
        return 1, f"the scan shows only {max(least, 0):.0%} of its texture"
    if max(scale, 1 / scale) > (_MOST_SCALE_UNCONFIRMED if least is None else _MOST_SCALE):
        return 1, f"the scan absorbs {scale:.2g} times as much"

    stretch = rays * np.gradient(scaled[1], axis=2) * (center - scan.columns) / scan.pitch
    products = stretch * (scaled[0] - scaled[2])
    growth = products.sum() / (np.square(stretch).sum() + 1e-30)
    if abs(growth) > _MOST_MAGNIFICATION and _is_surely_positive(np.sign(growth) * products):
        return 1, f"the sample looks {'larger' if growth > 0 else 'smaller'} in the scan"
    return scale, None


def fits_better(scan: Views, center: float, reference: Views, pose: Pose, than: Pose) -> bool:
    """Whether one pose surely fits better than another, and not just by smoothing the noise."""
    halves = _halves(scan, center, reference, pose)

    def squared_residual(at: Pose) -> Floats:
        first, second = (half.detail(half.measured - half.predicted(at)) for half in halves)
        return first * second

    return _is_surely_positive(squared_residual(than) - squared_residual(pose))


def _halves(scan: Views, center: float, reference: Views, pose: Pose) -> list[Comparison]:
    """The reference's even views, and its odd ones. Their noise drops out of a product."""
    views = (reference.some_views(slice(first, None, 2)) for first in (0, 1))
    return [Comparison(scan, center, each, pose) for each in views]


def _is_surely_positive(terms: Floats) -> bool:
    """Whether the mean of `terms` (slice, view, column) stands out from its scatter over views."""
    sums = terms.sum(axis=(0, 2))
    return bool(sums.mean() > _STANDARD_ERRORS * sums.std() / np.sqrt(len(sums)))


def _scale(bulks: Floats, noise: float) -> float | None:
    """The scan's attenuation over the reference's, or None if their shapes differ.

    `bulks` (3, ray) are the scan's and two halves of the reference's. `noise` is a variance.
    """
    moments, levels = np.cov(bulks), bulks.mean(axis=1)
    variance, covariance, own = moments[0, 0], moments[0, 1:].mean(), moments[1, 2]
    if variance < _LEAST_SHAPE * noise or own < moments[1, 1] / 2:
        # A sample that fills the view may have no shape to compare, but only its level.
        return float(levels[0] / levels[1]) if levels[0] * levels[1] > 0 else None
    is_alike = covariance > _LEAST_BULK_CORRELATION * np.sqrt(variance * own)
    return float(covariance / own) if is_alike else None


def _shared_texture(details: Floats, inside: Array) -> float | None:
    """The share of the reference's texture that the scan has too, or None if it has too little.

    `details` (3, slice, view, column) are the scan's, and those of two halves of the reference.
    """
    # Each column's mean holds the stripes, and the shape of a round sample.
    counts = np.maximum(inside.sum(axis=1, keepdims=True), 1)
    means = (details * inside).sum(axis=2, keepdims=True) / counts
    seen, first, second = (details - means)[:, inside]
    predicted, found = first @ second, seen @ (first + second) / 2
    counts_as_texture = predicted > _LEAST_TEXTURE * max(seen @ seen, first @ first)
    return float(found / predicted) if counts_as_texture else None
