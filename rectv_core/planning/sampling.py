"""What a bounded sample of a scan says about the whole of it."""

import math
from dataclasses import dataclass

import numpy as np

from rectv_core.arrays import Floats, Indices
from rectv_core.corrections import lit_rows, read_sinograms
from rectv_core.edges import Edges, survey_edges
from rectv_core.motion import MotionTimeline, motion_timeline
from rectv_core.parameters import Parameters
from rectv_core.regularisation import Signal, measure_signal
from rectv_core.scans.scan import Scan

_SLICES, _VIEWS = 3, 192
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Findings:
    edges: Edges
    motion: MotionTimeline | None
    signal: Signal
    lit_rows: range


def examine(
    scan: Scan, parameters: Parameters, views: Indices, rows: range, center: float
) -> Findings:
    sampled, rows, binning = _some_views(views), lit_rows(scan, rows), parameters.binning
    sample, following = _read_sample(scan, parameters, sampled, rows, center)
    edges = survey_edges(sample, scan.times[sampled], binned_column(center, binning))
    motion, shifts = None, []
    if parameters.tv_weight is None or parameters.time_weight is None:  # it takes the longest
        motion = motion_timeline(scan, parameters, center, views, rows)
        shifts = [each.shift / binning for each in motion.half_turns if each.shift is not None]
    return Findings(edges, motion, measure_signal(sample, following, shifts), rows)


def binned_column(column: float, binning: int) -> float:
    return (column - (binning - 1) / 2) / binning


def _some_views(views: Indices) -> Indices:
    """The first, the last, and others at all angles: an even stride could meet only a few."""
    if len(views) <= _VIEWS:
        return views
    return views[
        np.unique([*(np.arange(_VIEWS) * _GOLDEN % 1 * len(views)).astype(int), len(views) - 1])
    ]


def _read_sample(
    scan: Scan, parameters: Parameters, views: Indices, rows: range, center: float
) -> tuple[Floats, Floats]:
    """The sinograms of a few slices spread over `rows`, at `views` and at the views after them."""
    binning = parameters.binning
    tops = range(0, len(rows), binning)
    chosen = {tops[int((i + 0.5) * len(tops) / _SLICES)] for i in range(_SLICES)}
    bins = [rows[top : top + binning] for top in sorted(chosen)]
    following = np.where(views + 1 < len(scan.times), views + 1, views - 1)
    both = np.union1d(views, following)
    read = np.concatenate([read_sinograms(scan, parameters, both, b, center)[0] for b in bins])
    return read[:, np.searchsorted(both, views)], read[:, np.searchsorted(both, following)]
