"""Leaving blocked rays out of the fit.

The solver fits whole views, as spectra. But a ray that holds what the solution itself predicts
pulls it nowhere, so the blocked ones are refilled from a few rough solutions in turn.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rectv_core.common.arrays import Array, Floats
from rectv_core.devices.placement import start_solver
from rectv_core.devices.select import host
from rectv_core.method.device import Device
from rectv_core.method.projection.projector import Projector
from rectv_core.method.slab import SlabProblem

_SMOOTHING = 8, 4, 2  # times λ1, in each round: a smooth solution follows a wrong ray the least
_ITERATIONS = 10
_OVERSHOOT = 1.5  # since the solution has still been drawn to the old values


def refill(device: Device, slab: SlabProblem, blocked: Array, check: Callable[[], None]) -> None:
    """Change the sinograms of `slab` where `blocked` (view, column). `check` may raise."""
    projector = Projector(host(), slab.geometry, slab.weights)
    spectra = np.zeros(projector.spectra_shape(1), np.float32)

    def predicted(frames: Floats) -> Floats:
        projector.forward(np.ascontiguousarray(frames[None]), spectra)
        return slab.geometry.to_sinograms(spectra)[0]

    for factor in _SMOOTHING:
        model = replace(slab.model, tv_weight=factor * slab.model.tv_weight)
        solver = start_solver(device, replace(slab, model=model))
        for _ in range(_ITERATIONS):
            check()
            solver.step()
        for row, sinogram in enumerate(slab.sinograms):
            sinogram[blocked] += _OVERSHOOT * (predicted(solver.frames(row)) - sinogram)[blocked]
        del solver  # before the next takes its memory
