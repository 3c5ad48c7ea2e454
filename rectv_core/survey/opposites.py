"""Views half a turn apart, which are mirror images unless the sample has moved."""

from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Floats, Indices
from rectv_core.corrections.sinograms import read_sinograms
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.scan import Scan

BAND_ROWS = 8

_ROWS_AVERAGED = 4
_SEAM_PIXELS = 6  # how far the rim may move over the views at each end of a seam


@dataclass(frozen=True)
class Pairs:
    """Two projections for each pair, each a weighted sum of views."""

    views: Indices  # (side, pair, term)
    weights: Floats  # likewise

    def read(
        self, scan: Scan, parameters: CorrectionParameters, rows: range, center: float | None = None
    ) -> Floats:
        """Line integrals (side, pair, row, column), with the rows of `read_band`."""
        views, places = np.unique(self.views, return_inverse=True)
        terms = read_band(scan, parameters, views, rows, center)[places]
        return np.einsum("sptrc,spt->sprc", terms, self.weights.astype(np.float32))


def read_band(
    scan: Scan,
    parameters: CorrectionParameters,
    views: Indices,
    rows: range,
    center: float | None = None,
) -> Floats:
    """Unbinned line integrals (view, row, column), with `rows` averaged a few at a time."""
    # Phase fringes are as symmetric as the sample, and sharper than what would replace them.
    plain = CorrectionParameters(zingers=parameters.zingers, stripes=parameters.stripes)
    sinograms, _ = read_sinograms(scan, plain, views, rows, center)
    groups = np.array_split(sinograms, -(-len(rows) // _ROWS_AVERAGED))
    return np.stack([group.mean(0) for group in groups], axis=1)


def with_opposites(scan: Scan, views: Indices) -> Indices:
    """Those of `views` for which the scan holds, or closely brackets, the view opposite."""
    before, share = _opposite(scan, views)
    gap = scan.times[before + 1] - scan.times[before]
    nearest = np.minimum(share, 1 - share) * gap / scan.step
    return views[(nearest > -0.01) & (nearest < 0.75)]


def opposite_pairs(scan: Scan, views: Indices) -> Pairs:
    """Each of `views`, and the view half a turn later, interpolated if it was not taken."""
    before, share = _opposite(scan, views)
    share = np.clip(share.round(2), 0, 1)
    later = np.array([before + (share == 1), before + (share > 0)])  # read none that has no weight
    weights = np.array([[np.ones_like(share), 0 * share], [1 - share, share]])
    return Pairs(np.array([[views, views], later]).swapaxes(1, 2), weights.swapaxes(1, 2))


def seam(scan: Scan) -> Pairs:
    """The two ends of the first half-turn, each extrapolated to the angle where they meet."""
    times = scan.times
    last = np.searchsorted(times, times[0] + 1 + scan.step / 2) - 1
    stride = np.pi * scan.step * scan.projections.shape[2] / 2
    terms = np.arange(min(max(3, round(_SEAM_PIXELS / stride)), 16, last + 1))
    views = np.array([terms, last - terms])
    middle = (times[0] + times[last] - 1) / 2
    # The intercept of a line through each end. Their errors of curvature are equal, and cancel.
    offsets = (times[views] - [[middle], [middle + 1]]) / scan.step
    weights = np.linalg.pinv(np.stack([np.ones_like(offsets), offsets], axis=2))[:, 0]
    return Pairs(views[:, None], weights[:, None])


def band(rows: range, place: float = 0.5, height: int = BAND_ROWS) -> range:
    """A few of `rows`, at a share `place` of the way down. Adjacent rows are the cheapest read."""
    top = round(place * max(len(rows) - height, 0))
    return rows[top : top + height]


def spread(views: Indices, most: int) -> Indices:
    """At most `most` of `views`, evenly spaced."""
    count = min(most, len(views))
    return views[((np.arange(count) + 0.5) * len(views) / max(count, 1)).astype(int)]


def _opposite(scan: Scan, views: Indices) -> tuple[Indices, Floats]:
    """The view at or before each one's opposite, and the share of the way from it to the next."""
    times, wanted = scan.times, scan.times[views] + 1
    before = np.clip(np.searchsorted(times, wanted, "right") - 1, 0, len(times) - 2)
    return before, (wanted - times[before]) / np.maximum(times[before + 1] - times[before], 1e-12)
