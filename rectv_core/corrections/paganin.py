"""Phase retrieval by the method of Paganin et al., J. Microsc. 206 (2002) 33.

Transmission is filtered by 1 / (1 + L² |k|²), where L² = λ z (δ/β) / 4π and k is in radians.
"""

import math

import numpy as np
from scipy import fft

from rectv_core.common.arrays import Floats
from rectv_core.common.errors import ParameterError
from rectv_core.corrections.flat_field import LEAST_TRANSMISSION
from rectv_core.parameters.corrections import Paganin

_HC_KEV_UM = 1.239841984e-3


def blur_length(paganin: Paganin, pixel_size_um: float | None) -> float:
    """L, in pixels."""
    if pixel_size_um is None:
        raise ParameterError(
            "pixel_size_um",
            "phase retrieval needs the size of a detector pixel, and the scan does not give it. "
            "Set pixel_size_um, or leave out paganin.",
        )
    wavelength_um, distance_um = _HC_KEV_UM / paganin.energy_kev, 1e3 * paganin.distance_mm
    return math.sqrt(wavelength_um * distance_um * paganin.delta_beta / 4 / math.pi) / pixel_size_um


def row_reach(length: float) -> int:
    """The rows beyond which the filter, which falls as exp(−r/L), has under 0.1% of its weight."""
    return math.ceil(7 * length) + 4


def retrieve(line_integrals: Floats, length: float, keep: slice) -> Floats:
    """The rows `keep` of projections (view, row, column) with their phase fringes undone."""
    down, across = (np.pi * np.arange(n, dtype=np.float32) / n for n in line_integrals.shape[1:])
    transmission = np.exp(-np.maximum(line_integrals, math.log(LEAST_TRANSMISSION)))
    # The cosine transform mirrors the image at its borders, so nothing wraps round.
    spectrum = fft.dctn(transmission, axes=(1, 2), overwrite_x=True)
    spectrum /= 1 + length**2 * (down[:, None] ** 2 + across**2)
    transmission = fft.idct(fft.idct(spectrum, axis=1, overwrite_x=True)[:, keep], axis=2)
    return -np.log(np.maximum(transmission, LEAST_TRANSMISSION))
