"""Choose what to compare, and judge how far to trust the answer."""

from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Indices
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.scan import Scan
from rectv_core.survey.center.outline import outline_axis
from rectv_core.survey.center.registration import Match, register, rough_axis
from rectv_core.survey.opposites import (
    BAND_ROWS,
    band,
    opposite_pairs,
    read_band,
    seam,
    spread,
    with_opposites,
)

_VIEWS, _MORE_VIEWS = 127, 509  # primes, so that every half-turn gives other angles
_TOLERANCE = 0.25  # pixels, at two standard errors
_WHOLE_TURN = 1.75  # half-turns of views that have opposites
_AMPLE = 0.04  # a standard error in pixels that is not worth improving on
# Shares of the detail that opposite views do not have in common.
_MOVED, _UNRECOGNISABLE = 0.06, 0.3
_REMEDY = "Check it with a sweep of center, and set center."


@dataclass(frozen=True)
class Center:
    column: float  # unbinned and 0-based
    warning: str | None = None


@dataclass(frozen=True)
class _Estimate:
    column: float
    error: float
    doubt: str | None


def find_center(
    scan: Scan, parameters: CorrectionParameters, views: Indices, rows: range
) -> Center:
    """The detector column of the rotation axis, from in and around some views and lit rows."""
    _, height, width = scan.projections.shape
    start, stop = scan.times[views[[0, -1]]]
    near = np.flatnonzero((start - 2 <= scan.times) & (scan.times < stop + 2))
    paired = with_opposites(scan, near)
    # The two ends of a lone half-turn make a single pair, whose noise takes more rows to average.
    tall = BAND_ROWS if len(paired) > 2 else 4 * BAND_ROWS
    elsewhere = [band(range(height), place, tall) for place in (0.5, 0.2, 0.8)]
    estimates = []
    # Other rows are read only while there is doubt: the selection may show nothing but air.
    for place in dict.fromkeys([band(rows, 0.5, tall), *elsewhere]):
        if estimate := _estimate(scan, parameters, near, paired, place):
            estimates.append(estimate)
            if not estimate.doubt:
                break
    if not estimates:
        middle = (width - 1) / 2
        return Center(
            middle,
            "The rotation axis could not be found: the projections show no features above the "
            f"noise. The detector's middle, {middle:g}, was used. {_REMEDY}",
        )
    best = min(estimates, key=lambda estimate: (estimate.doubt is not None, estimate.error))
    column, doubt = round(best.column, 2), _shortfall(scan) or best.doubt
    if doubt is None:
        return Center(column)
    return Center(column, f"The rotation axis found, {column:g}, is uncertain: {doubt}. {_REMEDY}")


def _estimate(
    scan: Scan, parameters: CorrectionParameters, views: Indices, paired: Indices, rows: range
) -> _Estimate | None:
    """From opposite views if they suffice, and else from whatever stays in place."""
    pairs = opposite_pairs(scan, spread(paired, _VIEWS)) if len(paired) > 2 else seam(scan)
    projections = pairs.read(scan, parameters, rows)
    match = register(projections, scan.angles[pairs.views[0, :, 0]])
    if len(paired) * scan.step > _WHOLE_TURN and (match is None or match.error > _AMPLE):
        both = filter(None, [match, _register_details(scan, parameters, paired, rows)])
        match = min(both, key=lambda each: each.error, default=None)
    if match is None:
        return None
    # Motion pulls one way in one half-turn and the other way in the next, so a whole turn cancels.
    biased = match.changed > _MOVED and len(paired) * scan.step < _WHOLE_TURN
    estimate = _judge(match, biased)
    if not estimate.doubt and estimate.error <= _AMPLE:
        return estimate

    views = spread(views, 2 * _VIEWS)
    sinogram = read_band(scan, parameters, views, band(rows)).mean(1)
    if (outline := outline_axis(sinogram, scan.angles[views])) and outline[1] < estimate.error:
        column, error = outline
        if estimate.doubt or abs(column - estimate.column) < 4 * estimate.error:
            return _Estimate(column, error, _imprecision(error))
    if biased and projections.shape[1] == 1:
        # Details that have moved far match the wrong ones, and then overall shapes do better.
        rough = rough_axis(projections, sinogram.mean(0))
        if match.changed > _UNRECOGNISABLE or abs(match.column - rough) > sinogram.shape[1] / 16:
            return _Estimate(rough, np.inf, estimate.doubt)
    return estimate


def _register_details(
    scan: Scan, parameters: CorrectionParameters, paired: Indices, rows: range
) -> Match | None:
    """For faint scans: more pairs, less what all share, which includes the noise of the flats."""
    pairs = opposite_pairs(scan, spread(paired, _MORE_VIEWS))
    projections = pairs.read(scan, parameters, rows)
    projections -= projections.mean(1, keepdims=True)
    return register(projections, scan.angles[pairs.views[0, :, 0]])


def _judge(match: Match, biased: bool) -> _Estimate:
    if biased:
        doubt = "the sample moves, and the scan is too short to tell that from a shift of the axis"
        return _Estimate(match.column, max(4 * match.error, _TOLERANCE), doubt)
    if match.rival is not None:
        return _Estimate(match.column, match.error, f"column {match.rival:g} fits nearly as well")
    return _Estimate(match.column, match.error, _imprecision(match.error))


def _imprecision(error: float) -> str | None:
    if 2 * error <= _TOLERANCE:
        return None
    margin = f"{2 * error:.1f} pixels" if np.isfinite(error) else "several pixels"
    return f"noise or motion leaves it open by {margin}"


def _shortfall(scan: Scan) -> str | None:
    covered = scan.times[-1] - scan.times[0]
    if covered < 1 - max(3 * scan.step, 0.01):
        return f"the scan covers only {180 * covered:.0f}°, so no view has an opposite"
    return None
