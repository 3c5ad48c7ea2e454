"""Find when a series of snapshots changes, by a cumulative sum (CUSUM) test at every pixel.

*Split* k lies between snapshots k − 1 and k. Its *step* is the mean of all the snapshots after it
less the mean of all before, so a change that lasts is seen in every view of the scan. Only
snapshots from the same side are compared. With m of a side's n snapshots before the split, and r a
snapshot less the mean of its side:

    step = Σ_after r / w        its variance = σ² / w        w = Σ_sides m (n − m) / n
"""

import numpy as np
from scipy import ndimage, special

from rectv_core.common.arrays import Floats, Indices
from rectv_core.survey.change import MIN_SHIFT
from rectv_core.survey.snapshots import Snapshots

# By how much a split's squared z-score may fall short of a pixel's best, and its change still have
# come there. With less, the dim fringe of one event passes for others; with more, they are missed.
_PLAUSIBLE = 12
# A pixel with less than this share of the highest squared z-score may show only the streaks of a
# strong change, so it is left to the searches before and after that.
_STREAKS = 0.01
# Pixels over which the noise's variance is averaged. Fewer make it erratic, and more understate it
# behind a dense part of the sample.
_NOISE_BLUR = 4


def significance(scales: list[Snapshots], sides: Indices, false_alarms: float) -> float:
    """Return the highest z-score, over that which noise reaches with the chance `false_alarms`.

    It is 0 if none reaches that.
    """
    scores, threshold = _changed_pixels(scales, sides, slice(None), false_alarms)
    return float(np.sqrt(scores.max(initial=0)) / threshold)


def changed_splits(scales: list[Snapshots], sides: Indices, false_alarms: float) -> set[int]:
    """Return splits that reach from the first change to the last; for noise alone, usually none.

    What lies before and after them is searched again (binary segmentation), since a pixel's best
    split is in the middle of a slow change.
    """

    def search(start: int, stop: int) -> set[int]:
        if len(set(sides[start:stop])) == stop - start:  # no two can be compared
            return set()
        scores, _ = _changed_pixels(scales, sides, slice(start, stop), false_alarms)
        if not len(scores):
            return set()
        first, last = (start + 1 + each for each in _hull(scores))
        return {first, last} | search(start, first) | search(last, stop)

    return search(0, len(sides))


def _hull(scores: Floats) -> tuple[int, int]:
    """Return the first and last index that is needed to explain `scores` (pixel, split).

    A weak pixel is vague about its time, so it counts only if no stronger one's time would do.
    """
    peaks = scores.max(axis=1)
    scores = scores[np.argsort(-peaks)[: np.sum(peaks > _STREAKS * peaks.max())]]
    plausible = scores > scores.max(axis=1, keepdims=True) - _PLAUSIBLE
    needed = [*np.flatnonzero(plausible[0])]
    while not (explained := plausible[:, min(needed) : max(needed) + 1].any(axis=1)).all():
        needed.append(scores[explained.argmin()].argmax())
    return int(min(needed)), int(max(needed))


def _changed_pixels(
    scales: list[Snapshots], sides: Indices, cycles: slice, false_alarms: float
) -> tuple[Floats, float]:
    """Return squared z-scores (pixel, split) of the pixels that change, and the least such z."""
    tests = (len(sides[cycles]) - 1) * sum(each.images[0].size for each in scales)
    threshold = -special.ndtri(false_alarms / (2 * tests))  # by Bonferroni's bound
    found = []
    for snapshots in scales:
        steps, variance = _steps(snapshots, sides, cycles)
        least = np.maximum(threshold * np.sqrt(variance), _least_step(snapshots, cycles))
        found.append((steps**2 / variance)[:, np.any(np.abs(steps) > least, axis=0)].T)
    return np.concatenate(found), threshold


def _steps(snapshots: Snapshots, sides: Indices, cycles: slice) -> tuple[Floats, Floats]:
    """Return the steps (split, y, x) and their variance, by the equations at the top."""
    members = np.unique(sides[cycles])[:, None] == sides[cycles]  # (side, cycle)
    counts, before = members.sum(1, keepdims=True), members.cumsum(1)[:, :-1]
    weights = np.sum(before * (counts - before) / counts, axis=0)
    centring = (np.eye(members.shape[1]) - members.T @ (members / counts)).astype(np.float32)
    # A split with no side on both of its ends has a step of 0.
    weights = np.maximum(weights, 0.5).astype(np.float32)[:, None, None]
    contrasts = -centring.cumsum(0)[:-1] / weights[:, 0]
    steps, null_steps = (
        np.tensordot(contrasts, each[cycles], 1) for each in (snapshots.images, snapshots.nulls)
    )
    residuals = np.tensordot(centring, snapshots.nulls[cycles], 1)
    variance = np.sum(residuals**2, axis=0) / np.trace(centring)
    variance = ndimage.gaussian_filter(variance, _NOISE_BLUR).clip(variance.mean() + 1e-30)
    variance = variance / weights
    # Aliasing that varies slowly, as in an interlaced scan, does not average out as noise does.
    # One factor serves all splits, or it would move the best one.
    return steps, variance * np.mean(null_steps**2 / variance, axis=(1, 2)).max(initial=1)


def _least_step(snapshots: Snapshots, cycles: slice) -> Floats:
    """Return the step (y, x) that a slight shift of the whole sample could cause nearby.

    Flat regions get the average, as the streaks that cross them change with the views' angles.
    """
    slopes = np.hypot(*np.gradient(snapshots.images[cycles].mean(0))) / snapshots.pixel
    nearby = ndimage.maximum_filter(slopes, 5)
    return MIN_SHIFT * nearby.clip(nearby.mean())
