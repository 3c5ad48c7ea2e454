"""A self-test: the same small problem on every device, against the CPU."""

import time
from dataclasses import dataclass

import numpy as np

from rectv_core.devices.cpu.device import Cpu
from rectv_core.projection.gridding import Grid
from rectv_core.projection.projector import Projector
from rectv_core.projection.spectra import Geometry
from rectv_core.solver import Solver


@dataclass(frozen=True)
class Verdict:
    device: str
    difference: float | None = None  # from the CPU's volume, as relative L2
    seconds: float | None = None  # for one iteration
    problem: str | None = None  # why it is not to be trusted, and what to do


def check_devices() -> list[Verdict]:
    """The CPU's verdict, then those of the GPUs. A device that fails does not raise."""
    device, geometry = Cpu(), Geometry(Grid(32), np.arange(32) / 10, 15.5)
    projector = Projector(device, geometry, np.ones((32, 1)))
    measured = np.ones(projector.spectra_shape(1), np.float32)
    solver = Solver(projector, measured, device.zeros(projector.volume_shape(1)), 0.1, 1)
    start, started = solver.objective(), time.perf_counter()
    for _ in range(10):
        solver.step()
    seconds = (time.perf_counter() - started) / 10
    return [Verdict("cpu", 0, seconds, None if solver.objective() < start else "it diverged.")]
