"""An axis that leans.

That shifts each row by an amount that does not depend on the angle, whereas what the sample does
changes sign as it turns. An estimate counts only if it leaves little unexplained.
"""

import math
from dataclasses import dataclass

import numpy as np

from rectv_core.corrections.beam import lit_rows
from rectv_core.parameters.corrections import MOST_TILT, CorrectionParameters
from rectv_core.scans.scan import Scan
from rectv_core.survey.center.finder import mirror_pairs
from rectv_core.survey.center.registration import register
from rectv_core.survey.opposites import BAND_ROWS, Pairs, band

_LEAST_LEAN = 0.2  # pixels, between the middle and the top
_FEWEST_ROWS = 12
_PAIRS = 47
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
