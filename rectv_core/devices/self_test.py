"""A self-test: the same small problem on every device, against the CPU."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.devices.cpu.device import Cpu
from rectv_core.devices.placement import start_resident, start_streamed
from rectv_core.devices.select import gpu_count
from rectv_core.devices.solver import Solver
from rectv_core.method.bases import Timeline, basis_weights
from rectv_core.method.fbp import half_turn_weights
from rectv_core.method.projection.gridding import Grid
from rectv_core.method.projection.spectra import Geometry
from rectv_core.method.slab import Model, SlabProblem

TOLERANCE = 1e-4

# Odd counts leave the last batch of images and the last chunk of rows short.
_ROWS, _FRAMES, _HALF_TURNS, _CHUNK_ROWS, _ITERATIONS = 5, 5, 3, 2, 8
_REMEDY = "Check the driver with `nvidia-smi`, or hide this GPU with CUDA_VISIBLE_DEVICES."


@dataclass(frozen=True)
class Verdict:
    device: str
    difference: float | None = None  # from the CPU, in the volume or the objective: the larger
    seconds: float | None = None  # for one iteration
    problem: str | None = None  # why it is not to be trusted, and what to do


@dataclass(frozen=True)
class _Run:
    volume: Floats
    objective: Floats
    seconds: float


def check_devices(columns: int = 96) -> list[Verdict]:
    """The CPU's verdict, then those of the GPUs. A GPU that fails does not raise."""
    slab = _drifting_ball(columns)
    reference = _run(start_resident(Cpu(), slab))
    improved = reference.objective[-1] < reference.objective[0]
    problem = None if improved else "The solver does not converge on the CPU. Reinstall rectv."
    verdicts, gpus = [Verdict("cpu", 0, reference.seconds, problem)], gpu_count()
    for number in range(gpus):
        verdicts.append(_judge(f"cuda:{number}", partial(_resident, number, slab), reference))
    if gpus:
        verdicts.append(_judge("cuda, streamed", partial(_streamed, gpus, slab), reference))
    return verdicts


def _resident(number: int, slab: SlabProblem) -> Solver:
    from rectv_core.devices.cuda.device import Gpu

    return start_resident(Gpu(number), slab)


def _streamed(gpus: int, slab: SlabProblem) -> Solver:
    from rectv_core.devices.cuda.device import Gpu

    return start_streamed([Gpu(number) for number in range(gpus)], slab, _CHUNK_ROWS)


def _judge(name: str, start: Callable[[], Solver], reference: _Run) -> Verdict:
    try:
        run = _run(start())
    except Exception as error:  # whatever a broken driver throws is the finding
        return Verdict(name, problem=f"{name} failed: {error}")
    pairs = (run.volume, reference.volume), (run.objective, reference.objective)
    difference = float(np.max([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs]))
    if difference <= TOLERANCE:
        return Verdict(name, difference, run.seconds)
    problem = f"{name} differs from the CPU by {difference:.2g}, and may by {TOLERANCE:g}."
    return Verdict(name, difference, run.seconds, f"{problem} {_REMEDY}")


def _run(solver: Solver) -> _Run:
    objective, seconds = [solver.objective()], []
    for _ in range(_ITERATIONS):
        started = time.perf_counter()
        solver.step()
        objective.append(solver.objective())  # which waits for a GPU to finish
        seconds.append(time.perf_counter() - started)
    return _Run(solver.result(), np.array(objective), min(seconds))


def _drifting_ball(columns: int) -> SlabProblem:
    """Noisy projections of a ball that crosses the slice, and is of another size in each row."""
    times = np.arange(_HALF_TURNS * columns) / columns
    geometry = Geometry(Grid(columns), np.pi * times, columns / 2 - 0.8)
    path = columns * (times / _HALF_TURNS - 0.5) / 4
    offset = geometry.columns - (geometry.center + path * np.cos(geometry.angles))[:, None]
    radius = columns * np.linspace(0.2, 0.3, _ROWS)[:, None, None]
    chords = 2 * np.sqrt(np.maximum(radius**2 - offset**2, 0)) / columns
    noisy = np.random.default_rng(0).normal(chords, 0.01).astype(np.float32)
    timeline = Timeline(0, _HALF_TURNS, _FRAMES)
    weights = basis_weights("linear", timeline, times)
    windows = half_turn_weights(times, timeline.times)
    return SlabProblem(geometry, noisy, weights, windows, Model(tv_weight=0.05, time_scale=2))
