"""Estimate the standard deviation σ of the noise in line integrals, from the data itself.

The second difference of white noise has the standard deviation √6 σ, and that of a smooth signal is
nearly zero. Its median absolute value (MAD) ignores the sample's edges, if they are a minority:

    σ = median |p[i − 1] − 2 p[i] + p[i + 1]| / (0.6745 √6)

Noise that is correlated between neighbouring columns is underestimated. `noise_in_residual` has no
such fault, but needs a reconstruction.
"""

import math

import numpy as np
import scipy.fft

from rectv_core.common.arrays import Floats

_MAD_OF_STANDARD_NORMAL = 0.6745

# Views of which the quietest is taken. More keep out more jitter, but leave fewer samples.
_RUN = 8
# Bands in which the spectrum along the row is measured, if each has so many samples. More bands
# narrow the lowest, which keeps out more misfit. With fewer samples, chance would lower the result.
_MOST_BANDS, _FEWEST_SAMPLES = 8, 512


def noise_level(lines: Floats) -> float:
    """Return σ from second differences along the last axis, or 0 if those are all zero."""
    sizes = np.abs(np.diff(lines, 2))
    sizes = sizes[sizes > 0]  # padded or saturated areas have no noise, and would lower the median
    return float(np.median(sizes)) / (_MAD_OF_STANDARD_NORMAL * math.sqrt(6)) if sizes.size else 0.0


def noise_between_views(views: Floats, next_views: Floats) -> float:
    """Return σ from the difference of neighbouring views, in which texture and stripes cancel."""
    return noise_level(views - next_views) / math.sqrt(2)


def noise_in_residual(residual: Floats) -> float:
    """Return the RMS of the noise in a `residual` (row, view, column), in which 0 means unmeasured.

    A scintillator or a phase filter smears noise within a view, but never from one view to the
    next. So it is read from second differences along the views. Fine detail moves by more than its
    own width between views, so its misfit would pass for noise. But coarse detail does not, and the
    noise's spectrum never rises with the frequency. So each band is capped by those below it.

    Noise that the solution has fitted is not in the residual, and is missed.
    """
    if residual.shape[1] < 3 or residual.shape[2] < 2:
        return 0.0
    steps = _quietest_steps(residual)
    count, width = max(1, int(np.count_nonzero(steps))), steps.shape[1]
    spectrum = np.square(scipy.fft.dct(steps, norm="ortho"), dtype=float).sum(axis=0)
    bands = np.array_split(spectrum, max(1, min(_MOST_BANDS, width, count // _FEWEST_SAMPLES)))
    levels = np.minimum.accumulate([band.mean() for band in bands])
    return math.sqrt(levels @ [*map(len, bands)] / count / 6)


def _quietest_steps(residual: Floats) -> Floats:
    """Return second differences along the views (line, column), or 0 where any ray is unmeasured.

    Jitter and flicker spoil a whole view, by a random amount. So only the quietest of each few
    views is taken. It is chosen on one half of the columns and taken from the other, or the choice
    would favour low noise too.
    """
    rows, views, columns = residual.shape
    half, run = columns // 2, min(_RUN, views - 2)
    used = residual[:, : (views - 2) // run * run + 2]
    halves = np.stack([used[..., :half], used[..., -half:]])
    known = halves != 0
    steps = np.diff(halves, 2, axis=2)
    steps *= known[:, :, 2:] & known[:, :, 1:-1] & known[:, :, :-2]
    steps = steps.reshape(2, rows, -1, run, half)
    counts = np.count_nonzero(steps, axis=(1, 4))
    power = np.einsum("hrgvc,hrgvc->hgv", steps, steps, dtype=float) / np.maximum(counts, 1)
    quietest = np.where(counts, power, np.inf).argmin(axis=2)[::-1]
    return np.take_along_axis(steps, quietest[:, None, :, None, None], axis=3).reshape(-1, half)
