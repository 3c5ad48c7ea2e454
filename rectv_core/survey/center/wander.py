"""An axis that leans, or that creeps during the scan.

Either moves the whole of every view, by an amount that does not depend on the angle. What the
sample itself does changes sign as it turns, or differs from place to place. So an estimate counts
only if it leaves little unexplained.
"""

import math
from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.corrections.alignment import drift_weights
from rectv_core.corrections.beam import lit_rows
from rectv_core.corrections.robust import MAD_TO_SIGMA
from rectv_core.parameters.corrections import MOST_TILT, CorrectionParameters
from rectv_core.scans.scan import Scan
from rectv_core.survey.center.finder import mirror_pairs
from rectv_core.survey.center.registration import register, register_groups
from rectv_core.survey.opposites import BAND_ROWS, Pairs, band, opposite_pairs, spread

_LEAST_LEAN = 0.2  # pixels, between the middle and the top
_LEAST_DRIFT = 0.3  # pixels in all
_FEWEST_ROWS = 12
_PAIRS = 47
_SWEEPS, _GROUPS, _GROUP = 24, 4, 3  # at most; groups in each sweep; pairs in each group
_CHANGED = 0.1  # the share of detail from which less than a whole turn cannot be trusted


@dataclass(frozen=True)
class _Lean:
    degrees: float
    pixels: float  # between the middle and the top
    doubt: float  # its standard error, likewise
    changed: float


def find_tilt(scan: Scan, parameters: CorrectionParameters) -> float:
    """In degrees, from the axis in bands all over the detector; 0 unless it is clear."""
    if scan.projections.shape[1] < _FEWEST_ROWS:
        return 0
    taken, rows = scan.acquisition, lit_rows(scan, range(scan.projections.shape[1]))
    pairs = mirror_pairs(taken, taken.poses)[0]
    whole_turn, pairs = len(pairs) * taken.spacing > 1.75, pairs.some(_PAIRS)
    first = _lean(scan, parameters, pairs, rows, (0.15, 0.5, 0.85))
    if first is None or abs(first.pixels) < max(_LEAST_LEAN, 2 * first.doubt):
        return 0
    # A tilt also lifts one side of each view above its opposite, so the match improves as we go.
    tilt, left = first.degrees, None
    for _ in range(5):
        if abs(tilt) > MOST_TILT:
            return 0
        upright = parameters.model_copy(update={"axis_tilt": tilt})
        if (left := _lean(scan, upright, pairs, rows, (0.15, 0.32, 0.5, 0.68, 0.85))) is None:
            return 0
        tilt += left.degrees
        if abs(left.pixels) < 0.02:
            break
    assert left
    pixels = abs(first.pixels * tilt / first.degrees)
    clear = pixels > max(_LEAST_LEAN, 5 * left.doubt) and abs(tilt) <= MOST_TILT
    matched = left.changed < (first.changed + 0.01 if whole_turn else _CHANGED)
    return round(tilt, 3) if clear and matched else 0


def _lean(
    scan: Scan,
    parameters: CorrectionParameters,
    pairs: Pairs,
    rows: range,
    places: tuple[float, ...],
) -> _Lean | None:
    found = []
    for each in (band(rows, place, min(BAND_ROWS, max(len(rows) // 4, 1))) for place in places):
        match = register(pairs.read(scan, parameters, each), scan.angles[pairs.views[0, :, 0]])
        if match and math.isfinite(match.error):
            found.append((np.mean(each), match.column, match.error + 0.005, match.changed))
    if len({row for row, *_ in found}) < 2:
        return None
    heights, columns, errors, changed = np.array(found).T
    line, covariance = np.polyfit(heights, columns, 1, w=1 / errors, cov="unscaled")
    scatter = np.sum(((np.polyval(line, heights) - columns) / errors) ** 2) / max(len(found) - 2, 1)
    doubt, half = math.sqrt(covariance[0, 0] * max(scatter, 1)), len(rows) / 2
    return _Lean(math.degrees(math.atan(line[0])), line[0] * half, doubt * half, changed.mean())


def find_drift(
    scan: Scan, parameters: CorrectionParameters, center: float, rows: range
) -> tuple[float, ...]:
    """The axis's offsets from its mean column, at even times over the scan; none unless clear."""
    pairs, mirrored = _drift_pairs(scan)
    if pairs is None:
        return ()
    sides = pairs.read(scan, parameters, band(rows))
    if not mirrored:  # turned over, a twin is a mirror image about the detector's middle
        sides[1], center = sides[1, ..., ::-1].copy(), (sides.shape[-1] - 1) / 2
    if (offsets := register_groups(sides, center, _GROUP)) is None:
        return ()

    def by_group(values: Floats) -> Floats:
        return values.reshape(-1, _GROUP, values.shape[1]).mean(axis=1)

    angles = scan.angles[pairs.views[0, :, 0]]
    carried = by_group(np.stack([np.cos(angles), np.sin(angles)], axis=1))  # the sample as a whole
    fits: list[tuple[float, Floats]] = []
    for knots in (count for count in (2, 3, 5, 9) if 2 * count - 3 <= len(offsets) / _GROUPS):
        now, later = (by_group(drift_weights(scan, views[:, 0], knots)) for views in pairs.views)
        wander = (now + later) / 2 if mirrored else (now - later) / 2
        fit, misses = _robust_fit(model := np.hstack([wander, carried]), offsets)
        drift, unexplained = fit[:knots], float(np.quantile(np.abs(misses), 0.8)) + 0.01
        # A sample seldom moves only as a whole, and with one side unseen that can mimic a drift.
        unexplained += (0.2 if mirrored else 0.6) * np.sqrt(np.mean((carried @ fit[knots:]) ** 2))
        explained = wander @ drift
        explained -= mirrored * explained.mean()  # which is the centre
        error = unexplained * np.linalg.norm(np.linalg.pinv(model)[:knots], axis=1).max()
        clear = np.sqrt(np.mean(explained**2)) > 2 * unexplained
        if clear and np.ptp(drift) > max(_LEAST_DRIFT, 6 * error):
            fits.append((unexplained * knots**0.3, drift))  # a further knot must earn its place
    if not fits:
        return ()
    _, drift = min(fits, key=lambda each: each[0])
    return tuple((drift - np.mean(drift[1:] + drift[:-1]) / 2).round(2).tolist())


def _drift_pairs(scan: Scan) -> tuple[Pairs | None, bool]:
    """Groups of pairs from all over the scan: opposites if there are enough, or else repeats."""
    taken = scan.acquisition
    sweeps = [taken.sweeps[number] for number in spread(np.arange(len(taken.sweeps)), _SWEEPS)]
    opposed = opposite_pairs(taken, np.concatenate(sweeps))
    for mirrored in True, False:
        found = []
        for sweep in sweeps:
            if mirrored:
                pairs = opposed[np.isin(opposed.views[0, :, 0], sweep)]
            else:
                twins = taken.twins(sweep, taken.after(sweep[-1]), mirrored=False)
                pairs = Pairs.of(sweep, twins)[twins.found]
            if len(pairs) >= max(_GROUPS * _GROUP, 0.3 / taken.spacing):
                by_angle = np.argsort(taken.angles[pairs.views[0, :, 0]] % (2 * np.pi))
                found.append((pairs[by_angle] if taken.is_sparse else pairs).some(_GROUPS * _GROUP))
        if len(found) >= max(2, len(sweeps) / 2):
            return Pairs.joined(found), mirrored
    return None, False


def _robust_fit(model: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Least squares that heed little what lies far off. Gives the fit, and what it leaves."""
    weights = np.ones(len(values))
    for _ in range(8):
        fit = np.linalg.lstsq(model * weights[:, None], values * weights, rcond=1e-6)[0]
        misses = values - model @ fit
        scale = 2 * MAD_TO_SIGMA * np.median(np.abs(misses)) + 0.01
        weights = 1 / np.sqrt(1 + (misses / scale) ** 2)
    return fit, misses
