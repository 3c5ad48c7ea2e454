"""Views along the same line, which are alike or mirror images unless the sample has moved."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.corrections.sinograms import read_sinograms
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.angles.acquisition import Acquisition, Twins
from rectv_core.scans.scan import Scan

BAND_ROWS = 8

_ROWS_AVERAGED = 4
_WIDEST_SEAM = 2.5  # steps
_SEAM_PIXELS = 5  # how far the rim may move over the views at each end of a seam


@dataclass(frozen=True)
class Pairs:
    """Two projections for each pair, each a weighted sum of views."""

    views: Indices  # (side, pair, term)
    weights: Floats  # likewise

    @classmethod
    def of(cls, views: Indices, twins: Twins) -> "Pairs":
        alone = np.broadcast_to([1.0, 0.0], twins.weights.shape)
        both = np.stack([views, views], axis=1)
        return cls(np.array([both, twins.views]), np.array([alone, twins.weights]))

    @classmethod
    def joined(cls, each: Sequence["Pairs"]) -> "Pairs":
        """Those of as many terms as the first."""
        each = [pairs for pairs in each if pairs.views.shape[2] == each[0].views.shape[2]]
        return cls(np.hstack([p.views for p in each]), np.hstack([p.weights for p in each]))

    def __len__(self) -> int:
        return self.views.shape[1]

    def __getitem__(self, chosen: Array) -> "Pairs":
        return Pairs(self.views[:, chosen], self.weights[:, chosen])

    def some(self, most: int) -> "Pairs":
        return self[spread(np.arange(len(self)), most)]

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
    plain = parameters.model_copy(update={"binning": 1, "paganin": None})
    sinograms, _ = read_sinograms(scan, plain, views, rows, center)
    groups = np.array_split(sinograms, -(-len(rows) // _ROWS_AVERAGED))
    return np.stack([group.mean(0) for group in groups], axis=1)


def opposite_pairs(taken: Acquisition, views: Indices) -> Pairs:
    """Those of `views` whose opposite soon follows, and that; interpolated if it was not taken."""
    twins = taken.opposites()[views]
    return Pairs.of(views, twins)[twins.found]


def seam(taken: Acquisition, first: Indices, second: Indices, meeting: float, turn: float) -> Pairs:
    """Views of `first` carried on to the angle `meeting`, and of `second` to `turn` beyond it."""
    stride = np.pi * taken.spacing * taken.columns / 2
    terms = min(max(2, int(_SEAM_PIXELS / stride)), 16, len(first), len(second))
    views, weights = [], []
    for among, angle in (first, meeting), (second, meeting + turn):
        offsets = (taken.angles[among] - angle + np.pi) % (2 * np.pi) - np.pi
        order = np.argsort(np.abs(offsets), kind="stable")
        # Views at one angle say nothing of the slope, and come last.
        repeats = np.diff(np.abs(offsets[order]), prepend=-1) < 0.3 * np.pi * taken.spacing
        nearest = order[np.argsort(repeats, kind="stable")[:terms]]
        # The intercept of a line through each end. Their errors of curvature are equal, and cancel.
        line = np.stack([np.ones(terms), offsets[nearest] / (np.pi * taken.spacing)], axis=1)
        views.append([among[nearest]])
        weights.append([np.linalg.pinv(line)[0]])
    return Pairs(np.array(views), np.array(weights))


def own_seam(taken: Acquisition, sweep: Indices) -> Pairs:
    """The two ends of a half-turn, which meet as mirror images."""
    circle = np.sort(taken.angles[sweep] % (2 * np.pi))
    unseen = np.diff(circle, append=circle[0] + 2 * np.pi)
    meeting = circle[unseen.argmax()] + (unseen.max() - np.pi) / 2
    return seam(taken, sweep, sweep, meeting, np.pi)


def seam_at(taken: Acquisition, view: int) -> tuple[Pairs, bool] | None:
    """The views on either side of a break, if they meet on one line, and whether as mirrored."""
    turned = (taken.angles[view] - taken.angles[view - 1]) / np.pi
    first, second = around(taken, view)
    if taken.is_sparse or min(len(first), len(second)) < 2:
        return None
    if abs(gap := turned - round(turned)) > _WIDEST_SEAM * taken.spacing:
        return None
    meeting = taken.angles[view - 1] + np.pi * gap / 2
    return seam(taken, first, second, meeting, np.pi * round(turned)), bool(round(turned) % 2)


def around(taken: Acquisition, view: int) -> tuple[Indices, Indices]:
    """The poses of the half sweeps before and after a break."""
    near = taken.during(taken.readings[view] - 0.5, taken.readings[view] + 0.5)
    return near[near < view], near[near >= view]


def band(rows: range, place: float = 0.5, height: int = BAND_ROWS) -> range:
    """A few of `rows`, at a share `place` of the way down. Adjacent rows are the cheapest read."""
    top = round(place * max(len(rows) - height, 0))
    return rows[top : top + height]


def spread(views: Indices, most: int) -> Indices:
    """At most `most` of `views`, evenly spaced."""
    count = min(most, len(views))
    return views[((np.arange(count) + 0.5) * len(views) / max(count, 1)).astype(int)]
