"""Filtered back-projection, each frame from the half-turn around its time."""

from collections.abc import Callable

import numpy as np
import scipy.fft

from rectv_core.common.arrays import Floats
from rectv_core.common.choices import Filter
from rectv_core.common.resources import thread_count
from rectv_core.method.device import DeviceArray
from rectv_core.method.projection.projector import Projector

# Of the frequency as a share of Nyquist.
_WINDOWS: dict[Filter, Callable[[Floats], Floats]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
    "parzen": lambda f: np.where(f < 0.5, 1 - 6 * f**2 * (1 - f), 2 * (1 - f) ** 3),
}


def filtered_backprojection(projector: Projector, sinograms: Floats, filter: Filter) -> DeviceArray:
    """The volume (row, frame, y, x), by a projector whose weights are `half_turn_weights`."""
    device, geometry = projector.device, projector.geometry
    volume = device.zeros(projector.volume_shape(len(sinograms)))
    response = _response(filter, geometry.grid.period)
    spectra = np.empty(projector.spectra_shape(len(sinograms)), np.float32)
    for row, sinogram in enumerate(sinograms):
        spectra[row] = geometry.to_spectra(_convolve(sinogram, response)[None])
    projector.adjoint(device.upload(spectra), volume)
    return volume


def half_turn_weights(times: Floats, frame_times: Floats) -> Floats:
    """The angle (view, frame), in radians, that each view stands for in each frame.

    A frame takes the half-turn centred on its time, or the nearest that the scan has. Views next to
    a dropped one stand in for it, and those on the half-turn's two ends share their weight.
    """
    step = np.median(np.diff(times))
    borders = np.r_[times[0] - step / 2, (times[1:] + times[:-1]) / 2, times[-1] + step / 2]
    start = np.clip(frame_times - 0.5 - step / 2, borders[0], max(borders[0], borders[-1] - 1))
    share = np.diff(np.clip(borders[:, None], start, start + 1), axis=0)
    share[share < 1e-6 * step] = 0
    return np.pi * share / share.sum(axis=0)


def _response(filter: Filter, period: int) -> Floats:
    """The ramp, from its samples in space: sampled in frequency, it would shift the grey level."""
    distance = np.abs(np.fft.fftfreq(2 * period, 1 / (2 * period)).round())
    ramp = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0)
    ramp[0] = 1 / 4
    window = _WINDOWS[filter](np.linspace(0, 1, period + 1))
    return (np.fft.rfft(ramp).real * window).astype(np.float32)


def _convolve(sinogram: Floats, response: Floats) -> Floats:
    period = sinogram.shape[1]
    spectrum = scipy.fft.rfft(sinogram, 2 * period, workers=thread_count())
    spectrum *= response
    return scipy.fft.irfft(spectrum, workers=thread_count())[:, :period]
