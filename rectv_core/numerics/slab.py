"""The problem of one slab, as the arrays and numbers that a solver starts from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rectv_core.common.arrays import DeviceArray, Floats
from rectv_core.numerics import bregman
from rectv_core.numerics.device import Device
from rectv_core.numerics.flow.field import Flow
from rectv_core.numerics.projection.gridding import Grid
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.numerics.projection.unmeasured import UnmeasuredRays

# How to make the first volume: by filtered back-projection with these weights (view, frame); from a
# function that gives a row's key frames (frame, y, x); or, for None, as zeros.
Start = Floats | Callable[[int], DeviceArray] | None


@dataclass(frozen=True)
class Model:
    """The regularisation weights and the flow: what may change while a slab is being solved."""

    tv_weight: float  # λ1
    time_scale: float  # λ2 divided by the time between key frames
    flow: Flow | None = None
    # λ3. It sets the size of the solver's state, so a solver cannot go from 0 to more, or back.
    change_weight: float = 0
    # W at evenly spaced frequencies from 0 to Nyquist. With none, it is 1 throughout.
    whitening: Sequence[float] = ()
    debias: bool = False  # whether to take a `bregman` step
    # The size of weight that suits the noise, by which `large_weights` knows them. 0 if unknown.
    usual_weight: float = 0
    interval: float = 1  # half-turns between key frames

    def data_weights(self, grid: Grid) -> Floats:
        """W for each entry of a view's spectrum, in which real and imaginary parts alternate."""
        knots = self.whitening or (1,)
        frequencies = (np.arange(grid.frequencies) + 0.5) / grid.frequencies
        weights = np.interp(frequencies, np.linspace(0, 1, len(knots)), knots).repeat(2)
        return (weights * (bregman.DATA_WEIGHT if self.debias else 1)).astype(np.float32)

    def on(self, device: Device) -> "Model":
        """The same model, with its flow in the memory of `device`."""
        return replace(self, flow=self.flow and self.flow.on(device))


@dataclass(frozen=True)
class SlabProblem:
    """A slab to solve. Its sinograms, start and flow are on the host or on the solver's device."""

    geometry: Geometry
    sinograms: DeviceArray  # (row, view, `geometry.columns`)
    weights: Floats  # (view, frame): the basis functions at each view's time
    start: Start
    model: Model
    unmeasured: UnmeasuredRays | None = None
