"""Judge whether a reference shows the scan's sample, and fit its grey scale.

Taking it off must remove more texture than it adds. So it is refused if the scan has less than half
of the texture that it predicts. One without texture, such as a melt's, is judged by its bulk alone.
"""

import numpy as np
from scipy import ndimage

from rectv_core.common.arrays import Floats
from rectv_core.survey.reference.views import Comparison, Pose, Views

_BULK = 3  # columns, as a standard deviation, over which noise and texture are averaged away
_LEAST_BULK_CORRELATION = 0.8
# The ratio of the attenuations, either way, that another energy may explain: if the texture shows
# that the sample is the same, and if there is none to show it.
_MOST_SCALE, _MOST_SCALE_UNCONFIRMED = 2, 1.25
# Rays through less of the sample than this share of the longest are not searched for texture. They
# show its outline and its container, which another sample shares.
_INTERIOR = 0.5
# The reference's texture, as a share of the variance of the scan's detail and noise, from which it
# counts. Lower takes the stripes of a featureless reference for texture.
_LEAST_TEXTURE = 0.15
_LEAST_SHARED = 0.1  # of the scan's rays


def match(scan: Views, center: float, reference: Views, pose: Pose) -> tuple[float, str | None]:
    """The scan's attenuation over the reference's, and the reason if the two do not match."""
    both = Comparison(scan, center, reference, pose)
    if both.shared.mean() < _LEAST_SHARED:
        return 1, "they have too few rays in common"
    # The two halves have independent noise, so their product is that of the sample alone.
    even, odd = (
        Comparison(scan, center, reference.some_views(slice(first, None, 2)), pose)
        for first in (0, 1)
    )
    rays = ndimage.minimum_filter1d(both.shared, 4 * _BULK + 1, mode="nearest")
    ours, theirs = (
        ndimage.gaussian_filter1d(each, _BULK, mode="nearest")
        for each in (both.measured, both.predicted(pose))
    )
    detail = both.detail(both.measured)
    if not rays.any() or ours[:, rays].var() <= detail[:, rays].var():  # it shows nothing but air
        return 1, None
    (variance, covariance), (_, own) = np.cov(ours[:, rays].ravel(), theirs[:, rays].ravel())
    if covariance <= _LEAST_BULK_CORRELATION * np.sqrt(variance * own):
        return 1, "their shapes differ"

    scale = float(covariance / own)
    inside = (ours > _INTERIOR * ours.max()) & rays & even.shared & odd.shared

    def texture(details: Floats) -> Floats:
        """Less each column's mean, which holds the stripes and the shape of a round sample."""
        sums = (details * inside).sum(axis=1, keepdims=True)
        return (details - sums / np.maximum(inside.sum(axis=1, keepdims=True), 1))[inside]

    seen = texture(detail)
    first, second = (scale * texture(half.detail(half.predicted(pose))) for half in (even, odd))
    predicted, found = first @ second, seen @ (first + second) / 2
    has_texture = predicted > _LEAST_TEXTURE * (seen @ seen)
    if has_texture and found < predicted / 2:
        return 1, f"the scan shows only {max(found / predicted, 0):.0%} of its texture"
    if max(scale, 1 / scale) > (_MOST_SCALE if has_texture else _MOST_SCALE_UNCONFIRMED):
        return 1, f"the scan absorbs {scale:.2g} times as much"
    return scale, None
