"""Choose what to compare, and judge how far to trust the answer."""

import math
from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Indices
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.angles.acquisition import Acquisition
from rectv_core.scans.scan import Scan
from rectv_core.survey.center.outline import mass_axis, outline_axis
from rectv_core.survey.center.registration import Match, register, rough_axis
from rectv_core.survey.opposites import (
    BAND_ROWS,
    Pairs,
    band,
    opposite_pairs,
    own_seam,
    read_band,
    seam_at,
    spread,
)

_VIEWS, _MORE_VIEWS = 127, 509  # primes, so that every half-turn gives other angles
_TOLERANCE = 0.25  # pixels, at two standard errors
_WHOLE_TURN = 1.75  # half-turns of views that have opposites
_SEAMS = 16
_AMPLE = 0.04  # a standard error in pixels that is not worth improving on
# Shares of the detail that opposite views do not have in common.
_MOVED, _UNRECOGNISABLE = 0.06, 0.3
_UNRELATED = (0.4, 0.9), (0.45, 0.6)  # at these overlaps, since a narrow one can match by chance
_REMEDY = "Check it with a sweep of `center`, and set `center`."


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
    taken = scan.acquisition
    start, stop = taken.readings[views[[0, -1]]]
    near = taken.during(start - 2, stop + 2)
    choices = mirror_pairs(taken, near)
    # A few pairs have noise that takes more rows to average.
    tall = BAND_ROWS if len(choices[0]) > _SEAMS else 4 * BAND_ROWS
    elsewhere = [band(range(height), place, tall) for place in (0.5, 0.2, 0.8)]
    estimates: list[_Estimate] = []
    # Other rows are read only while there is doubt: the selection may show nothing but air.
    for place in dict.fromkeys([band(rows, 0.5, tall), *elsewhere]):
        estimates += filter(
            None, (_estimate(scan, parameters, near, each, place) for each in choices)
        )
        if any(not estimate.doubt for estimate in estimates):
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


def mirror_pairs(taken: Acquisition, views: Indices) -> list[Pairs]:
    """One or more sets of pairs that mirror each other about the axis, from some poses."""
    paired = opposite_pairs(taken, views)
    return [paired] if len(paired) > 2 else _seams(taken, views)


def _seams(taken: Acquisition, views: Indices) -> list[Pairs]:
    """Where hardly a view has an opposite: the two ends of each half-turn. For a sample that moves
    as it turns, also the end of each and the start of the next."""
    sweeps = [each for each in taken.sweeps if views[0] <= each[-1] and each[0] <= views[-1]]
    longest = max(map(len, sweeps))
    whole = np.flatnonzero([len(each) > 0.8 * longest for each in sweeps])
    own = [own_seam(taken, sweeps[number]) for number in spread(whole, _SEAMS)]
    breaks = spread(taken.breaks[(views[0] < taken.breaks) & (taken.breaks < views[-1])], _SEAMS)
    across = [
        pairs for pairs, mirrored in filter(None, (seam_at(taken, v) for v in breaks)) if mirrored
    ]
    return [Pairs.joined(seams) for seams in (own, across) if seams]


def _estimate(
    scan: Scan, parameters: CorrectionParameters, views: Indices, paired: Pairs, rows: range
) -> _Estimate | None:
    """From opposite views if they suffice, and else from whatever stays in place."""
    pairs = paired.some(_VIEWS)
    whole_turn = len(paired) * scan.acquisition.spacing > _WHOLE_TURN
    projections = pairs.read(scan, parameters, rows)
    match = register(projections, scan.angles[pairs.views[0, :, 0]])
    if whole_turn and (match is None or match.error > _AMPLE):
        both = filter(None, [match, _register_details(scan, parameters, paired, rows)])
        match = min(both, key=lambda each: each.error, default=None)
    if match is None:
        return None
    # Motion pulls one way in one half-turn and the other way in the next, so a whole turn cancels.
    biased = match.changed > _MOVED and not whole_turn
    estimate = _judge(match, biased)
    # Seams are extrapolated, and all err alike.
    error = estimate.error if len(paired) > _SEAMS else math.hypot(estimate.error, _AMPLE)
    if not estimate.doubt and error <= _AMPLE:
        return estimate

    views = spread(views, 2 * _VIEWS)
    sinogram = read_band(scan, parameters, views, band(rows)).mean(1)
    found = []
    if (outline := outline_axis(sinogram, scan.angles[views])) and (
        estimate.doubt or abs(outline[0] - estimate.column) < 4 * error
    ):
        found.append(outline)
    mass = None if whole_turn else mass_axis(sinogram, scan.angles[views])
    if mass and abs(mass[0] - estimate.column) < min(3 * error, 0.5):
        found.append(mass)
    if found and (best := min(found, key=lambda each: each[1]))[1] < error:
        return _Estimate(*best, _imprecision(best[1]))
    if biased and projections.shape[1] == 1:
        # Details that have moved far match the wrong ones, and then overall shapes do better.
        rough = rough_axis(projections, sinogram.mean(0))
        if match.changed > _UNRECOGNISABLE or abs(match.column - rough) > sinogram.shape[1] / 16:
            return _Estimate(rough, np.inf, estimate.doubt)
    return estimate


def _register_details(
    scan: Scan, parameters: CorrectionParameters, paired: Pairs, rows: range
) -> Match | None:
    """For faint scans: more pairs, less what all share, which includes the noise of the flats."""
    pairs = paired.some(_MORE_VIEWS)
    projections = pairs.read(scan, parameters, rows)
    projections -= projections.mean(1, keepdims=True)
    return register(projections, scan.angles[pairs.views[0, :, 0]])


def _judge(match: Match, biased: bool) -> _Estimate:
    if biased:
        doubt = "the sample moves, and the scan is too short to tell that from a shift of the axis"
        return _Estimate(match.column, max(4 * match.error, _TOLERANCE), doubt)
    if match.changed > np.interp(match.overlap, *_UNRELATED):
        doubt = "opposite views hardly match, as when it is near the edge or the sample moves fast"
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
    taken = scan.acquisition
    covered = taken.coverage(taken.poses) - taken.spacing
    if covered < 1 - max(3 * taken.spacing, 0.01) and not taken.opposites().found.any():
        return f"the scan covers only {180 * covered:.0f}°, so no view has an opposite"
    return None
