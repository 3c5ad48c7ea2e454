"""Filtering sinograms, and taking their spectra, on a GPU."""

import cupy
import numpy as np
from cupyx.scipy.fftpack import get_fft_plan

from rectv_core.common.arrays import Floats
from rectv_core.devices.cuda.queues import KernelQueue
from rectv_core.method.device import Device, DeviceArray
from rectv_core.method.projection.spectra import VIEWS_AT_ONCE, Geometry


def to_spectra(
    device: Device,
    queue: KernelQueue,
    geometry: Geometry,
    sinograms: Floats,
    response: Floats | None,
    out: DeviceArray,
) -> None:
    """As `Device.to_spectra`. Each view is a line of twice its length, transformed in place."""
    views, period = sinograms.shape[1:]
    blocks = -(-views // VIEWS_AT_ONCE)
    block = -(-views // blocks)
    with queue.current():
        lines = cupy.empty((block, 2 * period), np.complex64)
        plan = get_fft_plan(lines, axes=(1,))
    gains = None if response is None else device.upload(response)
    offsets = device.upload((geometry.origins - period / 2).astype(np.float32))
    mirrored = device.upload(geometry.folding.mirrored.astype(np.int32))

    def transform(direction: int) -> None:
        with queue.current():
            plan.fft(lines, lines, direction)

    for row, sinogram in enumerate(sinograms):
        device.assign(spectra := out[row], sinogram)  # where each view's spectrum will replace it
        for first in range(0, views, block):
            some = slice(first, first + block)
            sizes = len(spectra[some]), period
            queue.launch("embed", lines.size, spectra[some], lines, block, *sizes)
            transform(cupy.cuda.cufft.CUFFT_FORWARD)
            if gains is not None:
                queue.launch("filter", lines.size, lines, gains, block, period)
                transform(cupy.cuda.cufft.CUFFT_INVERSE)
                queue.launch("cut_off", lines.size // 2, lines, block, period)
                transform(cupy.cuda.cufft.CUFFT_FORWARD)
            arrays = lines, offsets[some], mirrored[some], spectra[some]
            queue.launch("pick", spectra[some].size // 2, *arrays, *sizes)
