"""What a bounded sample of a scan says about the whole of it."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter1d

from rectv_core.common.arrays import Array, Floats, Indices, golden_fractions
from rectv_core.common.errors import ScanError
from rectv_core.corrections.repairs import Repairs
from rectv_core.corrections.sinograms import read_sinograms
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.scan import Scan
from rectv_core.survey.edges import Edges, survey_edges
from rectv_core.survey.motion import MotionTimeline, motion_timeline
from rectv_core.survey.weights import Signal, measure_signal

_SLICES, _VIEWS = 3, 192


@dataclass(frozen=True)
class Findings:
    edges: Edges
    motion: MotionTimeline | None
    signal: Signal


def survey_scan(
    scan: Scan,
    parameters: CorrectionParameters,
    views: Indices,
    rows: range,
    center: float,
    with_motion: bool,
) -> Findings:
    """Of some views and lit rows. The motion takes the longest to find."""
    sampled, binning = _some_views(views), parameters.binning
    sample, following = _read_sample(scan, parameters, sampled, rows, center)
    clear = _clear_of_posts(scan, sampled)
    edges = survey_edges(sample[:, clear], scan, sampled[clear], binned_column(center, binning))
    motion, shifts = None, []
    if with_motion:
        motion = motion_timeline(scan, parameters, center, views, rows)
        shifts = [each.shift / binning for each in motion.half_turns if each.shift is not None]
    if parameters.axis_tilt or parameters.axis_drift:  # interpolation hides some of the noise
        plain = parameters.model_copy(update={"axis_tilt": 0, "axis_drift": ()})
        sample, following = _read_sample(scan, plain, sampled, rows, center)
    return Findings(edges, motion, measure_signal(sample, following, shifts))


def binned_column(column: float, binning: int) -> float:
    return (column - (binning - 1) / 2) / binning


def _some_views(views: Indices) -> Indices:
    """The first, the last, and others at all angles: an even stride could meet only a few."""
    if len(views) <= _VIEWS:
        return views
    return views[np.unique([*(golden_fractions(_VIEWS) * len(views)).astype(int), len(views) - 1])]


def _clear_of_posts(scan: Scan, views: Indices) -> Array:
    """Marks the views that no post is in, unless they are too few to go by."""
    clear = np.ones(len(views), bool)
    if scan.blocked_above is not None:
        order = np.argsort(scan.angles[views] % (2 * np.pi))
        # A post's thin rim is in the views beside those that it blocks.
        clear[order] = minimum_filter1d(np.isinf(scan.blocked_above[views[order]]), 3, mode="wrap")
    return clear | (clear.mean() < 0.25)


def _read_sample(
    scan: Scan, parameters: CorrectionParameters, views: Indices, rows: range, center: float
) -> tuple[Floats, Floats]:
    """The sinograms of a few slices spread over `rows`, at `views` and at the views beside them."""
    binning = parameters.binning
    tops = range(0, len(rows), binning)
    chosen = {tops[int((i + 0.5) * len(tops) / _SLICES)] for i in range(_SLICES)}
    bins = [rows[top : top + binning] for top in sorted(chosen)]
    following = scan.acquisition.beside(views)
    both = np.union1d(views, following)
    slices, repairs = zip(
        *(read_sinograms(scan, parameters, both, b, center) for b in bins), strict=True
    )
    if refusal := sum(repairs, Repairs()).refusal():
        raise ScanError(refusal)
    read = np.concatenate(slices)
    return read[:, np.searchsorted(both, views)], read[:, np.searchsorted(both, following)]
