"""Choose what to compare, and judge how far to trust the answer."""

from dataclasses import dataclass

import numpy as np

from rectv_core.arrays import Indices
from rectv_core.center.opposites import (
    band,
    opposite_pairs,
    read_band,
    seam,
    spread,
    with_opposites,
)
from rectv_core.center.outline import outline_axis
from rectv_core.center.registration import register, rough_axis
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.scan import Scan

_VIEWS = 127  # a prime, so that every half-turn gives other angles
_TOLERANCE = 0.25  # pixels, at two standard errors
_MOVED, _UNRECOGNISABLE = (
    0.06,
    0.3,
)  # shares of the detail that opposite views do not have in common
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
    """The detector column of the rotation axis, from in and around a selection of the scan."""
    _, height, width = scan.projections.shape
    start, stop = scan.times[views[[0, -1]]]
    near = np.flatnonzero((start - 2 <= scan.times) & (scan.times < stop + 2))
    estimates = []
    # Other rows are read only while there is doubt: the selection may show nothing but air.
    for place in dict.fromkeys([band(rows), *(band(range(height), p) for p in (0.5, 0.2, 0.8))]):
        if estimate := _estimate(scan, parameters, near, place):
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
    scan: Scan, parameters: CorrectionParameters, views: Indices, rows: range
) -> _Estimate | None:
    """From opposite views if they suffice, and else from whatever stays in place."""
    paired = with_opposites(scan, views)
    pairs = opposite_pairs(scan, spread(paired, _VIEWS)) if len(paired) > 2 else seam(scan)
    projections = pairs.read(scan, parameters, rows)
    angles = scan.angles[pairs.views[0, :, 0]]
    if (match := register(projections, angles)) is None:
        return None
    # Motion pulls one way in one half-turn and the other way in the next, so a whole turn cancels.
    biased = match.changed > _MOVED and len(paired) * scan.step < 1.75
    estimate = _Estimate(match.column, match.error, _imprecision(match.error))
    if biased:
        doubt = "the sample moves, and the scan is too short to tell that from a shift of the axis"
        estimate = _Estimate(match.column, max(4 * match.error, _TOLERANCE), doubt)
    elif match.rival is not None:
        estimate = _Estimate(
            match.column, match.error, f"column {match.rival:g} fits nearly as well"
        )
    if not estimate.doubt:
        return estimate

    views = spread(views, 2 * _VIEWS)
    sinogram = read_band(scan, parameters, views, rows).mean(1)
    if (outline := outline_axis(sinogram, scan.angles[views])) and outline[1] < estimate.error:
        return _Estimate(*outline, _imprecision(outline[1]))
    if biased and len(angles) == 1:
        # Details that have moved far match the wrong ones, and then overall shapes do better.
        rough = rough_axis(projections, sinogram.mean(0))
        if match.changed > _UNRECOGNISABLE or abs(match.column - rough) > sinogram.shape[1] / 16:
            return _Estimate(rough, np.inf, estimate.doubt)
    return estimate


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
