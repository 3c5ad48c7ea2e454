"""Choose and read pairs of projections that look along the same line through the sample.

Views at the same angle are equal, and views 180° apart are mirror images about the axis, unless
the sample or the axis has moved. The survey finds the axis and the motion by comparing such pairs.

The partner of a view was not always taken, so each side of a pair is a weighted sum of views. It is
interpolated between two neighbours in angle. Or else, where two runs of views only just meet, as
the two ends of a half-turn do, both are continued to one line: an *extrapolated pair*.

A *cycle* is a run of views that sees each direction once, usually a half-turn. A *break* is where
the stage paused, rewound or reversed. A *band* is a few adjacent detector rows, which are cheaper
to read than scattered ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.corrections.sinograms import read_sinograms
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.angles.acquisition import Acquisition, MatchingViews
from rectv_core.scans.scan import Scan

# Rows in a band. More see more of the sample and have less noise, but take longer to read.
BAND_ROWS = 8

# Rows of a band that are averaged into one. More lower the noise, but blur away small features.
_ROWS_AVERAGED = 4
# Angular steps by which the views on either side of a break may miss one line. A wider gap lets
# more breaks be compared, but the extrapolation's error grows with it.
_MAX_EXTRAPOLATION_GAP = 2.5
# Pixels that a point at the detector's edge may travel over the views that are extrapolated. More
# take in more views and lower the noise, but a pixel's value is then no longer linear in the angle.
_EXTRAPOLATION_TRAVEL = 5


@dataclass(frozen=True)
class Pairs:
    """Pairs of projections along the same line. Each side of a pair is a weighted sum of views."""

    views: Indices  # (2, pair, term of the sum)
    weights: Floats  # of the same shape
    mirrored: Array  # (pair,): whether the two sides look from opposite directions, or the same

    @classmethod
    def of(cls, views: Indices, partners: MatchingViews, mirrored: Array | bool) -> "Pairs":
        """Pair each of `views` with its partner, which is interpolated between two views."""
        return cls(
            np.array([np.stack([views, views], axis=1), partners.views]),
            np.array([np.broadcast_to([1.0, 0.0], partners.weights.shape), partners.weights]),
            np.broadcast_to(mirrored, len(views)),
        )

    @classmethod
    def concatenate(cls, sets: Sequence["Pairs"]) -> "Pairs":
        """Join `sets`, leaving out any whose sums have another number of terms than the first's."""
        sets = [pairs for pairs in sets if pairs.views.shape[2] == sets[0].views.shape[2]]
        return cls(
            np.hstack([pairs.views for pairs in sets]),
            np.hstack([pairs.weights for pairs in sets]),
            np.hstack([pairs.mirrored for pairs in sets]),
        )

    def __len__(self) -> int:
        return self.views.shape[1]

    def __getitem__(self, chosen: Array) -> "Pairs":
        return Pairs(self.views[:, chosen], self.weights[:, chosen], self.mirrored[chosen])

    @property
    def first_views(self) -> Indices:
        """The view that is, or is nearest in angle to, the first side of each pair."""
        return self.views[0, :, 0]

    def subset(self, most: int) -> "Pairs":
        """Return at most `most` of the pairs, evenly spaced."""
        return self[evenly_spaced(np.arange(len(self)), most)]

    def read(
        self, scan: Scan, parameters: CorrectionParameters, rows: range, center: float | None = None
    ) -> Floats:
        """Return line integrals (2, pair, row, column), with rows averaged as by `read_band`."""
        views, positions = np.unique(self.views, return_inverse=True)
        terms = read_band(scan, parameters, views, rows, center)[positions]
        return np.einsum("sptrc,spt->sprc", terms, self.weights.astype(np.float32))


def read_band(
    scan: Scan,
    parameters: CorrectionParameters,
    views: Indices,
    rows: range,
    center: float | None = None,
) -> Floats:
    """Return corrected line integrals (view, row, column), with `rows` averaged a few at a time.

    Columns are never binned. Phase retrieval is left out too: fringes are as symmetric as the
    sample, and sharper than the edges that would replace them.
    """
    unblurred = parameters.model_copy(update={"binning": 1, "paganin": None})
    sinograms, _ = read_sinograms(scan, unblurred, views, rows, center)
    groups = np.array_split(sinograms, len(averaged_rows(rows)))
    return np.stack([group.mean(0) for group in groups], axis=1)


def averaged_rows(rows: range) -> list[range]:
    """Return the rows that `read_band` averages into each of its own."""
    groups = np.array_split(rows, -(-len(rows) // _ROWS_AVERAGED))
    return [range(group[0], group[-1] + 1) for group in groups]


def opposite_pairs(acquisition: Acquisition, views: Indices) -> Pairs:
    """Pair each of `views` with the next view 180° from it, leaving out those that have none."""
    partners = acquisition.opposites()[views]
    return Pairs.of(views, partners, mirrored=True)[partners.found]


def extrapolated_pair(
    acquisition: Acquisition, first: Indices, second: Indices, angle: float, half_turns: int
) -> Pairs:
    """Return one pair: the views `first` continued to `angle`, and `second` to `half_turns` later.

    `angle` is in radians. Each pixel is continued along a straight line, fitted to its values in
    the 2 to 16 nearest views. The two sides err alike where the true curve bends, so that cancels.
    """
    angular_step = np.pi * acquisition.spacing
    edge_travel = angular_step * acquisition.columns / 2  # pixels from one view to the next
    terms = min(max(2, int(_EXTRAPOLATION_TRAVEL / edge_travel)), 16, len(first), len(second))
    views, weights = [], []
    for run, target in (first, angle), (second, angle + np.pi * half_turns):
        offsets = (acquisition.angles[run] - target + np.pi) % (2 * np.pi) - np.pi
        order = np.argsort(np.abs(offsets), kind="stable")
        # A view at nearly the same angle as another says nothing of the slope, and is taken last.
        repeats = np.diff(np.abs(offsets[order]), prepend=-1) < 0.3 * np.pi * acquisition.spacing
        nearest = order[np.argsort(repeats, kind="stable")[:terms]]
        design = np.stack([np.ones(terms), offsets[nearest] / angular_step], axis=1)
        views.append([run[nearest]])
        weights.append([np.linalg.pinv(design)[0]])  # which give the line's intercept
    return Pairs(np.array(views), np.array(weights), np.array([half_turns % 2 == 1]))


def pair_of_cycle_ends(acquisition: Acquisition, cycle: Indices) -> Pairs:
    """Return the two ends of a cycle, continued until they are 180° apart and so mirror images."""
    angles = np.sort(acquisition.angles[cycle] % (2 * np.pi))
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    # The widest gap is the half of the circle that was not seen. Each end covers half its excess.
    angle = angles[gaps.argmax()] + (gaps.max() - np.pi) / 2
    return extrapolated_pair(acquisition, cycle, cycle, angle, half_turns=1)


def pair_across_break(acquisition: Acquisition, view: int) -> Pairs | None:
    """Return the extrapolated pair that joins the two sides of the break before `view`.

    Returns None unless the stage resumed a whole number of half-turns from where it stopped.
    """
    half_turns = (acquisition.angles[view] - acquisition.angles[view - 1]) / np.pi
    before, after = views_around_break(acquisition, view)
    gap = half_turns - round(half_turns)
    too_far = abs(gap) > _MAX_EXTRAPOLATION_GAP * acquisition.spacing
    if acquisition.is_sparse or too_far or min(len(before), len(after)) < 2:
        return None
    angle = acquisition.angles[view - 1] + np.pi * gap / 2
    return extrapolated_pair(acquisition, before, after, angle, round(half_turns))


def views_around_break(acquisition: Acquisition, view: int) -> tuple[Indices, Indices]:
    """Return the views, one for each angle, of the half cycle before `view` and of that from it."""
    near = acquisition.during(
        acquisition.clock_times[view] - 0.5, acquisition.clock_times[view] + 0.5
    )
    return near[near < view], near[near >= view]


def row_band(rows: range, position: float = 0.5, height: int = BAND_ROWS) -> range:
    """Return `height` adjacent `rows`: the first at `position` 0, and the last at 1."""
    top = round(position * max(len(rows) - height, 0))
    return rows[top : top + height]


def evenly_spaced(indices: Indices, most: int) -> Indices:
    """Return at most `most` of `indices`: the middle one of each of so many equal runs."""
    count = min(most, len(indices))
    return indices[((np.arange(count) + 0.5) * len(indices) / max(count, 1)).astype(int)]
