"""Find when and in which rows the sample changes, even too faintly for `survey/motion.py`.

That compares a few views of neighbouring cycles, which is enough to plan a job. This compares
coarse back-projections over the whole scan, which is slower, so only an inspection asks for it.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.scan import Scan
from rectv_core.survey.change_points import changed_splits, significance
from rectv_core.survey.pairs import BAND_ROWS, averaged_rows, row_band
from rectv_core.survey.repeats import choose_repeats
from rectv_core.survey.snapshots import take_snapshots

# Bounds on the work. More of anything finds fainter or smaller changes, or times them more closely.
_MAX_BANDS, _MAX_VIEWS = 8, 4096
_MAX_PIXELS = 2**27  # of all bands and views together
# The chance that noise is taken for a change in a still scan. Once a change is certain, a second
# look with the higher chance finds how far it reaches: a false alarm then only keeps more data.
_FALSE_ALARMS, _FALSE_EXTENT = 0.001, 0.1
# The `significance` from which changes are timed. Below it only the strongest of them show, and
# others may lie anywhere in the scan.
_CLEAR = 2


@dataclass(frozen=True)
class FaintChanges:
    rows_compared: int = 0  # 0 if no two cycles look from the same side
    half_turns: tuple[int, int] | None = None  # `[start, stop)` of those in which changes may lie
    rows: tuple[tuple[int, int], ...] = ()  # `[start, stop)` of each run that changes


def find_faint_changes(
    scan: Scan, parameters: CorrectionParameters, center: float, rows: range
) -> FaintChanges:
    """Return what changes during the whole scan, in some bands of `rows`."""
    bands = _bands(rows)
    compared = sum(map(len, bands))
    most_views = min(_MAX_PIXELS // (compared * scan.projections.shape[2]), _MAX_VIEWS)
    if not (repeats := choose_repeats(scan.acquisition, most_views)):
        return FaintChanges()
    slices = take_snapshots(scan, parameters, center, repeats, bands)
    sides = np.array([each.side for each in repeats])
    strongest = max(significance(each, sides, _FALSE_ALARMS / len(slices)) for each in slices)
    if not strongest:
        return FaintChanges(compared)
    splits = [changed_splits(each, sides, _FALSE_EXTENT / len(slices)) for each in slices]
    changing_rows = _runs([each for band in bands for each in averaged_rows(band)], splits)
    if strongest < _CLEAR:
        return FaintChanges(compared, (0, scan.half_turns), changing_rows)
    # A change at a split came during the cycle before it, the one after, or any left out between.
    found = set.union(*splits)
    ends = [repeats[min(found) - 1].halves.min(), repeats[max(found)].halves.max()]
    first, last = np.floor(scan.times[ends] + scan.step / 4).clip(0, scan.half_turns - 1)
    return FaintChanges(compared, (int(first), int(last) + 1), changing_rows)


def _bands(rows: range) -> list[range]:
    """Return bands that make up all of `rows`, or else are spread from its first to its last."""
    if len(rows) <= _MAX_BANDS * BAND_ROWS:
        return [rows[top : top + BAND_ROWS] for top in range(0, len(rows), BAND_ROWS)]
    return [row_band(rows, position) for position in np.linspace(0, 1, _MAX_BANDS)]


def _runs(slice_rows: list[range], splits: list[set[int]]) -> tuple[tuple[int, int], ...]:
    """Return the rows of each run of slices that change, with any that were not read between."""
    runs = groupby(zip(slice_rows, splits, strict=True), lambda each: bool(each[1]))
    changing = ([rows for rows, _ in run] for changes, run in runs if changes)
    return tuple((run[0].start, run[-1].stop) for run in changing)
