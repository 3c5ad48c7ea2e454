"""cuFFT's plans, by SciPy."""

from functools import partial

import numpy as np
import scipy.fft

from cupy_double.arrays import empty, on_device
from cupy_double.machine import Machine, require

FORWARD, INVERSE = -1, 1

# cuFFT scales in neither direction.
_TRANSFORMS = {
    FORWARD: partial(scipy.fft.fftn, norm="backward"),
    INVERSE: partial(scipy.fft.ifftn, norm="forward"),
}


class CuFFTError(RuntimeError):
    def __init__(self, result):
        super().__init__(f"cuFFT error {result}")
        self.result = result


class PlanNd:
    def __init__(self, *, _shape, _axes):
        self._work_area, self._axes = empty(_shape, np.complex64), _axes
        self._stream = Machine.running.stream

    def fft(self, a, out, direction):
        source, target, work = on_device(a), on_device(out), on_device(self._work_area)
        alike = {(array.shape, array.dtype) for array in (source, target, work)}
        require(len(alike) == 1, "arrays that the plan was not made for")
        require(Machine.running.stream is self._stream, "one plan on two streams")
        transform = partial(_TRANSFORMS[direction], source, axes=self._axes)
        Machine.running.defer(lambda: np.copyto(target, transform()))


class Plan1d(PlanNd):
    pass


def get_fft_plan(a, *, axes):
    last = tuple(range(on_device(a).ndim))[-len(axes) :]
    require(len(axes) <= 3 and axes == last, "axes for which CuPy's plan needs a transposed array")
    return (PlanNd if axes[1:] else Plan1d)(_shape=a.shape, _axes=axes)
