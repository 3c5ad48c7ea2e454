"""Fit a reference's pose: by a search on coarse columns, then by least squares on finer ones."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.optimize import least_squares

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.common.errors import blaming_reference
from rectv_core.corrections.beam import lit_rows
from rectv_core.corrections.reference import LOBES, band_around, is_covered, reference_parameters
from rectv_core.parameters import Parameters
from rectv_core.parameters.reference import ReferencePose
from rectv_core.scans.scan import Scan
from rectv_core.survey.pairs import evenly_spaced, row_band
from rectv_core.survey.reference.match import fits_better, match
from rectv_core.survey.reference.search import TURNS, find_shift, find_turn_and_row
from rectv_core.survey.reference.views import TURN, Comparison, Pose, Views, spread_views

# The most that is read, in a turn, of the scan's views and of the reference's. More average out
# more noise, and interpolate better.
_VIEWS, _REFERENCE_VIEWS = 256, 2048
_SEARCHED_SLICES, _FITTED_SLICES = 16, 4  # of the scan
_COARSE_COLUMNS = 256  # at most, in the search
# Slices by which the sample may have moved along the axis: if the two have equally many rows, and
# at most. The search reads twice as many.
_USUAL_REACH, _MOST_REACH = 24, 64
# A sample that has not turned is preferred, unless another pose lowers the squared residual by this
# share. Any turn would fit a featureless one.
_WORTH_TURNING = 0.08
_STEPS = 10  # of one least-squares fit, at most


def align_reference(
    scan: Scan, parameters: Parameters, reference_rows: range, fit: bool
) -> tuple[ReferencePose, str | None]:
    """The reference's pose, and the reason if the scan does not match it even so.

    `parameters` must have both axes. Unless it is to `fit` one, their pose is only judged.
    """
    sample, given = _Sample(scan, parameters, reference_rows), parameters.reference_pose
    assert given
    assert given.center is not None
    pose = Pose(math.radians(given.turn), given.row, given.y, given.x, given.center)
    if not fit:
        return given, sample.match(pose)[1]
    pose, factor = sample.search(pose), sample.coarse
    while factor:
        pose, factor = _refine(*sample.near(pose, factor), pose)[0], factor // 2
    pose = sample.levelled(pose)
    scale, mismatch = sample.match(pose)
    turn = (math.degrees(pose.turn) + 180) % 360 - 180
    found = pose._asdict() | {"turn": turn, "scale": scale}
    rounded = {name: round(float(value), 3 + (name == "turn")) + 0 for name, value in found.items()}
    return given.model_copy(update=rounded), mismatch


class _Sample:
    """A few slices of the scan's first turn, and those of the reference that may match them."""

    def __init__(self, scan: Scan, parameters: Parameters, reference_rows: range) -> None:
        assert scan.reference
        assert parameters.center is not None
        self._reference, self._rows, self._center = (
            scan.reference,
            reference_rows,
            parameters.center,
        )
        self._own, self._binning = reference_parameters(parameters), parameters.binning
        start = scan.acquisition.clock_times[0]
        views = spread_views(scan, scan.acquisition.during(start, start + 2), _VIEWS)
        self._views = Views.read(scan, parameters, views, _band_in_sample(scan, parameters, views))
        self._last_read: Views | None = None
        # Detectors are mostly cropped about their middle.
        self._likely_row = (scan.projections.shape[1] - scan.reference.projections.shape[1]) // 2
        halvings = math.ceil(math.log2(len(self._views.columns) / _COARSE_COLUMNS))
        self.coarse = 2 ** max(halvings, 0)

    def search(self, start: Pose) -> Pose:
        """The best of a few poses, each fitted on coarse columns and at a whole slice."""
        coarse = self._views.coarser(self.coarse)
        turn, row = find_turn_and_row(coarse, self._slices_to_search(), self._likely_row)
        fits = []
        for each in (0, self._likely_row), (turn, row), (turn + TURN / 2, row):
            pose = start._replace(turn=each[0], row=each[1])
            views = self.near(pose, self.coarse, slices=1)
            fits.append(_refine(*views, find_shift(*views, pose), keep_row=True))
        unturned, best = fits[0], min(fits, key=lambda fit: fit[1])
        return (best if best[1] < (1 - _WORTH_TURNING) * unturned[1] else unturned)[0]

    def near(
        self, pose: Pose, factor: int, slices: int = _FITTED_SLICES
    ) -> tuple[Views, float, Views]:
        """The scan's slices that lie deepest in the reference, its centre, and the reference's.

        `factor` columns are averaged. Finer columns take fewer views, for about the same cost.
        """
        heights, rows = self._views.heights - pose.row, self._rows
        count = max(1, min(slices, int(self._covered(pose).sum())))
        middles = np.convolve(heights, np.ones(count) / count, "valid")
        ours = self._views.some_slices(int(abs(middles - np.mean(rows)).argmin()), count)
        band = band_around(ours.heights - pose.row, rows, self._binning, LOBES + 1)
        if self._last_read is None or self._last_read.band != band:
            self._last_read = None  # before the next takes its memory
            self._last_read = self._read_reference(band, _REFERENCE_VIEWS)
        fewer = ours.some_views(slice(None, None, min(self.coarse // factor, 4)))
        return fewer.coarser(factor), self._center, self._last_read.coarser(factor)

    def levelled(self, pose: Pose) -> Pose:
        """`pose` with no shift along the axis, unless a small one is sure.

        Between rows the reference's noise is smoothed, which draws a featureless sample there.
        """
        if abs(pose.row - self._likely_row) > self._binning:
            return pose
        level = pose._replace(row=self._likely_row)
        return pose if fits_better(*self.near(pose, 1), pose, level) else level

    def match(self, pose: Pose) -> tuple[float, str | None]:
        return match(*self.near(pose, self.coarse), pose)

    def _covered(self, pose: Pose) -> Array:
        return is_covered(self._views.heights - pose.row, self._rows, self._views.binning)

    def _slices_to_search(self) -> Iterator[Views]:
        reach = min(_USUAL_REACH + abs(self._likely_row) // self._binning, _MOST_REACH)
        band = band_around(self._views.heights - self._likely_row, self._rows, self._binning, reach)
        height = _SEARCHED_SLICES * self._binning
        for top in range(0, len(band), height):
            yield self._read_reference(band[top : top + height], TURNS).coarser(self.coarse)

    def _read_reference(self, band: range, most: int) -> Views:
        views = spread_views(self._reference, np.arange(len(self._reference.angles)), most)
        with blaming_reference():
            return Views.read(self._reference, self._own, views, band)


def _band_in_sample(scan: Scan, parameters: Parameters, views: Indices) -> range:
    """A few slices in the middle of the beam, or above or below if those show far more."""
    rows, binning = lit_rows(scan, range(scan.projections.shape[1])), parameters.binning
    height = min(_SEARCHED_SLICES, len(rows) // binning) * binning or len(rows)
    bands = [*dict.fromkeys(row_band(rows, position, height) for position in (0.5, 0.2, 0.8))]
    few = evenly_spaced(views, 4)
    contrasts = np.array([Views.read(scan, parameters, few, b).sinograms.std() for b in bands])
    return bands[int(np.argmax(contrasts >= contrasts.max() / 2))]


def _refine(
    scan: Views, center: float, reference: Views, start: Pose, keep_row: bool = False
) -> tuple[Pose, float]:
    """The nearest pose at which the detail agrees best, and the share of it that then differs."""
    both = Comparison(scan, center, reference, start)
    seen = both.detail(both.measured).ravel().astype(float)
    seen /= np.linalg.norm(seen) + 1e-30
    # Each unknown is in columns, or slices, by which the sample's rim moves.
    units = np.array([2 / len(scan.columns), 0 if keep_row else scan.binning, *[scan.pitch] * 3])

    def residual(moves: Floats) -> Floats:
        predicted = (
            both.detail(both.predicted(Pose(*(start + units * moves)))).ravel().astype(float)
        )
        scale = max(seen @ predicted, 0) / (predicted @ predicted + 1e-30)
        # The pull to the start is too weak to matter, except where the sample leaves a move open.
        return np.r_[seen - scale * predicted, 0.01 * moves]

    def jacobian(moves: Floats) -> Floats:
        here = residual(moves)
        return np.stack([(residual(moves + 0.02 * e) - here) / 0.02 for e in np.eye(5)], axis=1)

    fit = least_squares(residual, np.zeros(5), jacobian, ftol=1e-3, max_nfev=_STEPS)
    return Pose(*(start + units * fit.x)), 2 * fit.cost
