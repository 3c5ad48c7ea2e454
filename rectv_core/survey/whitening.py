"""The noise's spectrum along the detector's rows, from the residual of views that were not fitted.

A scintillator or a phase filter damps the noise at high frequencies. A view is then more to be
trusted there, so the fit should weigh those more. Spectra are (row, view, frequency), with real and
imaginary parts in turn.
"""

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.corrections.robust import MAD_TO_SIGMA
from rectv_core.survey.weights import rounded

_KNOTS = 9  # from 0 to Nyquist. More follow the spectrum more closely, and each is noisier
# The noise counts as blurred if, in the upper half of the spectrum, its σ is under this share of
# that at mid-band. White noise stays above it, even with the fit's own errors at low frequencies.
_BLURRED = 0.6
_LEAST_WEIGHT, _MOST_WEIGHT = 0.3, 10  # beyond these, the residual is not mainly noise


def noise_at_mid_band(spectra: Floats) -> float:
    """σ around a sixth of Nyquist. Blur damps it higher up, and lower down the fit has errors."""
    return _sigma(spectra, 1 / 12, 1 / 4)


def whitening_for(spectra: Floats) -> tuple[float, ...]:
    """The value for the parameter `whitening`, which is empty if the noise is white.

    The weights are 1 / σ, and 1 at mid-band. Full whitening would be 1 / σ². But what blurs the
    noise blurs the sample too, and then the fit chases detail that the views do not hold.
    """
    level, reach = noise_at_mid_band(spectra), 0.5 / (_KNOTS - 1)
    if _sigma(spectra, 0.5, 1) >= _BLURRED * level:
        return ()
    sigmas = [_sigma(spectra, knot - reach, knot + reach) for knot in np.linspace(0, 1, _KNOTS)]
    weights = level / np.clip(sigmas, level / _MOST_WEIGHT, level / _LEAST_WEIGHT)
    return tuple(map(rounded, weights))


def _sigma(spectra: Floats, low: float, high: float) -> float:
    """σ between two frequencies, which are shares of Nyquist."""
    first, last = (int(max(end, 0) * spectra.shape[2]) for end in (low, high))
    return float(MAD_TO_SIGMA * np.median(np.abs(spectra[..., first : max(last, first + 1)])))
