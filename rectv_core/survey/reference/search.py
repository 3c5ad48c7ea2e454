"""Find a reference's pose to about a pixel, however far the sample has turned.

The magnitude of a view's spectrum does not change with a shift across the beam. So the magnitudes
give the row, and the turn up to a half-turn. The shift then follows by cross-correlation.
"""

from collections.abc import Iterable

import numpy as np
from scipy import fft, signal

from rectv_core.common.arrays import Floats
from rectv_core.survey.reference.views import TURN, Comparison, Pose, Views, detail

TURNS = 720  # that are tried
# Rows that match within this share of the best are equally good, as in a sample that is the same
# all along the axis.
_TIE = 0.02
_FARTHEST = 1 / 4  # the longest shift across the axis, as a share of the detector's width


def find_turn_and_row(
    scan: Views, reference: Iterable[Views], likely_row: float
) -> tuple[float, float]:
    """The turn, up to a half-turn, and the row at which the magnitudes agree best.

    `reference` gives its slices a few at a time, from the top down and with none left out.
    """
    length = fft.next_fast_len(2 * len(scan.columns))
    ours = np.zeros((len(scan.sinograms), TURNS, length // 8), np.float32)
    sectors = np.rint(scan.angles * TURNS / TURN).astype(int) % TURNS
    ours[:, sectors] = _magnitudes(scan.sinograms, length)
    harmonics, angles = fft.rfft(ours, axis=1), np.arange(TURNS) * TURN / TURNS
    scores, heights = [], []
    for views in reference:
        seen = np.where(views.has(angles), angles, angles + np.pi)
        nearest = np.rint(views.index_of(seen)).astype(int) % len(views.angles)
        theirs = fft.rfft(_magnitudes(views.sinograms, length)[:, nearest], axis=1)
        scores += list(fft.irfft(np.einsum("iak,jak->jia", harmonics, theirs.conj())))
        heights += list(views.heights)
    # Each diagonal of (turn, reference's slice, scan's slice) has the pairs of one shift.
    pairs, shifts = np.transpose(np.array(scores), (2, 0, 1)), range(1 - len(heights), len(ours))
    diagonals = (pairs.diagonal(shift, 1, 2) for shift in shifts)
    totals = np.array([each.sum(axis=1) / np.sqrt(each.shape[1]) for each in diagonals])
    rows = scan.heights[0] - heights[0] + scan.binning * np.array(shifts)
    peaks = totals.max(axis=1)
    is_good = peaks >= peaks.max() - _TIE * abs(peaks.max())
    best = np.where(is_good, abs(rows - likely_row), np.inf).argmin()
    return float(angles[totals[best].argmax()]), float(rows[best])


def _magnitudes(sinograms: Floats, length: int) -> Floats:
    """The lower quarter of each view's spectrum, each frequency standardised over the views."""
    tapered = detail(sinograms) * signal.windows.tukey(sinograms.shape[2], 0.1)
    sizes = np.abs(fft.rfft(tapered, length)[..., 1 : length // 8 + 1])
    sizes -= sizes.mean(axis=1, keepdims=True)
    return (sizes / (sizes.std(axis=1, keepdims=True) + 1e-30)).astype(np.float32)


def find_shift(scan: Views, center: float, reference: Views, pose: Pose) -> Pose:
    """`pose` with the whole columns along y and x at which the views correlate best."""
    pose = pose._replace(y=0, x=0)
    both = Comparison(scan, center, reference, pose)
    ours, theirs = (both.detail(each) for each in (both.measured, both.predicted(pose)))
    correlations = signal.fftconvolve(ours, theirs[..., ::-1], axes=2).sum(axis=0)
    width = len(scan.columns)
    lags, reach = np.arange(1 - width, width), int(_FARTHEST * width)
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    total = 1e-30 * -np.hypot(x, y)  # so that a blank scan is not shifted
    for correlation, angle in zip(correlations, scan.angles, strict=True):
        total += np.interp(x * np.cos(angle) + y * np.sin(angle), lags, correlation)
    return pose._replace(y=scan.pitch * y[total.argmax()], x=scan.pitch * x[total.argmax()])
