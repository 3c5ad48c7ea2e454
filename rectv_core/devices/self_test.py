"""The self-test of `rectv doctor` and of a starting worker: does each GPU agree with the CPU?

Two small problems are solved on each device, and streamed through all GPUs: a drifting ball without
a flow, and one with a flow and unmeasured rays.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.devices.cpu.device import Cpu
from rectv_core.devices.placement import start_resident, start_streamed
from rectv_core.devices.select import gpu_count, host
from rectv_core.devices.solver import Solver
from rectv_core.numerics.bases import Timeline, basis_weights
from rectv_core.numerics.fbp import half_turn_weights
from rectv_core.numerics.flow.field import TEMPORAL_TV_WEIGHT, Flow, X, Y, Z, hat_weights
from rectv_core.numerics.flow.registration import RegistrationSettings, register
from rectv_core.numerics.projection.gridding import Grid
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.numerics.projection.unmeasured import UnmeasuredRays
from rectv_core.numerics.slab import Model, SlabProblem

# The relative L2 difference that a GPU may have from the CPU. Much less would fail sound GPUs for
# their float32 rounding, and much more could pass a faulty one.
TOLERANCE = 1e-4

# Odd counts leave the last batch of images and the last chunk of rows short.
_ROWS, _FRAMES, _HALF_TURNS, _CHUNK_ROWS, _ITERATIONS = 5, 5, 3, 2, 8
# With a flow, it takes this many rows to make two chunks with their halos.
_FLOW_ROWS, _FLOW_CHUNK_ROWS, _FLOW_COLUMNS, _FLOW_ITERATIONS = 13, 11, 35, 3
_AXIAL_SHIFT = 0.9  # the flow's longest displacement along the axis, in rows
_MATCH = RegistrationSettings(1, adapt_temporal_tv=True)
_REMEDY = "Check the driver with `nvidia-smi`, or hide this GPU with CUDA_VISIBLE_DEVICES."

_Start = Callable[[SlabProblem], Solver]
_Slabs = tuple[SlabProblem, SlabProblem]  # without a flow, and with one


@dataclass(frozen=True)
class Verdict:
    """The outcome of the self-test on one device."""

    device: str
    difference: float | None = None  # relative L2, from the CPU, in the array that differs most
    seconds: float | None = None  # for one iteration without a flow
    problem: str | None = None  # why it is not to be trusted, and what to do


@dataclass(frozen=True)
class _Run:
    """What one device computed."""

    arrays: list[Floats]  # to compare with the CPU's
    converges: bool  # whether the objective fell
    seconds: float


def check_devices(columns: int = 96) -> list[Verdict]:
    """The verdicts of the CPU, each GPU and streaming. A GPU's failure is reported, not raised."""
    slabs = _drifting_ball(columns, _ROWS), _with_flow(min(columns, _FLOW_COLUMNS))
    reference = _run(partial(start_resident, Cpu()), slabs)
    stuck = "The solver does not converge on the CPU. Reinstall rectv."
    verdicts = [Verdict("cpu", 0, reference.seconds, None if reference.converges else stuck)]
    gpus = gpu_count()
    starts = {f"cuda:{number}": partial(_start_on_gpu, number) for number in range(gpus)}
    if gpus:
        starts["cuda, streamed"] = partial(_start_on_all_gpus, gpus)
    return verdicts + [_compare(name, start, slabs, reference) for name, start in starts.items()]


def _start_on_gpu(number: int, slab: SlabProblem) -> Solver:
    from rectv_core.devices.cuda.device import Gpu

    return start_resident(Gpu(number), slab)


def _start_on_all_gpus(gpus: int, slab: SlabProblem) -> Solver:
    from rectv_core.devices.cuda.device import Gpu

    chunk_rows = _FLOW_CHUNK_ROWS if slab.model.flow else _CHUNK_ROWS
    return start_streamed([Gpu(number) for number in range(gpus)], slab, chunk_rows)


def _compare(name: str, start: _Start, slabs: _Slabs, reference: _Run) -> Verdict:
    try:
        run = _run(start, slabs)
    except Exception as error:  # whatever a broken driver throws is the finding
        return Verdict(name, problem=f"{name} failed: {error}")
    pairs = zip(run.arrays, reference.arrays, strict=True)
    difference = float(np.max([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs]))
    if difference <= TOLERANCE:
        return Verdict(name, difference, run.seconds)
    problem = f"{name} differs from the CPU by {difference:.2g}, and may by {TOLERANCE:g}."
    return Verdict(name, difference, run.seconds, f"{problem} {_REMEDY}")


def _run(start: _Start, slabs: _Slabs) -> _Run:
    """Solve both problems, make one frame of a result, and register the key frames once.

    The flow is given, not searched for: rounding could tip the choices of a whole search.
    """
    plain = _iterate(solver := start(slabs[0]), _ITERATIONS)
    width, weights = solver.volume.shape[3] - 2, np.linspace(-1, 2, _FRAMES)
    images = np.stack(solver.device.compose(solver.volume, weights, width))
    solver = start(slabs[1])
    moving, inputs = _iterate(solver, _FLOW_ITERATIONS), solver.examine()
    assert solver.model.flow
    flow = register(inputs.device, inputs.frames, solver.model.flow, _MATCH, _AXIAL_SHIFT)
    flow = flow.on(host())
    rates = np.array([inputs.device.download(rates) for _, rates in inputs.rows])
    arrays = [
        *plain.arrays,
        images,
        *moving.arrays,
        rates,
        flow.nodes[:, :TEMPORAL_TV_WEIGHT],
        flow.nodes[:, TEMPORAL_TV_WEIGHT],
        flow.trust,
    ]
    return _Run(arrays, plain.converges and moving.converges, plain.seconds)


def _iterate(solver: Solver, iterations: int) -> _Run:
    objective, seconds = [solver.objective()], []
    for _ in range(iterations):
        started = time.perf_counter()
        solver.step()
        objective.append(solver.objective())  # which waits for a GPU to finish
        seconds.append(time.perf_counter() - started)
        solver.refill()
    return _Run([solver.result(), np.array(objective)], objective[-1] < objective[0], min(seconds))


def _with_flow(columns: int) -> SlabProblem:
    """The ball's problem with a flow that rotates and tilts, at another pace in each interval.

    A third of the detector is unmeasured.
    """
    slab = _drifting_ball(columns, _FLOW_ROWS)
    intervals = _FRAMES - 1
    view_time = np.linspace(0, intervals, len(slab.weights))
    flow = Flow.at_rest(host(), view_time, intervals, _FLOW_ROWS, columns)
    y, x = np.meshgrid(*[np.linspace(-1, 1, flow.nodes.shape[-1])] * 2, indexing="ij")
    for nodes, pace in zip(flow.nodes, (1, 0.5, 0, -0.8), strict=True):
        nodes[Z], nodes[Y], nodes[X] = pace * _AXIAL_SHIFT * x, 2 * pace * x, -2 * pace * y
        nodes[TEMPORAL_TV_WEIGHT] = 0.8 + 0.2 * y
    flow.trust[...] = 1
    weights = hat_weights(np.arange(_FRAMES, dtype=float), view_time)
    unmeasured = UnmeasuredRays(
        slab.geometry, np.less([slab.geometry.columns], columns // 3).astype(np.float32)
    )
    return replace(
        slab, weights=weights, model=replace(slab.model, flow=flow), unmeasured=unmeasured
    )


def _drifting_ball(columns: int, rows: int) -> SlabProblem:
    """The problem of a ball that crosses the slice, with noise and another radius in each row."""
    times = np.arange(_HALF_TURNS * columns) / columns
    geometry = Geometry(Grid(columns), np.pi * times, columns / 2 - 0.8)
    path = columns * (times / _HALF_TURNS - 0.5) / 4
    offset = geometry.columns - (geometry.center + path * np.cos(geometry.angles))[:, None]
    radius = columns * np.linspace(0.2, 0.3, rows)[:, None, None]
    chords = 2 * np.sqrt(np.maximum(radius**2 - offset**2, 0)) / columns
    noisy = np.random.default_rng(0).normal(chords, 0.01).astype(np.float32)
    timeline = Timeline(0, _HALF_TURNS, _FRAMES)
    weights = basis_weights("linear", timeline, times)
    fbp_weights = half_turn_weights(times, timeline.times)
    return SlabProblem(geometry, noisy, weights, fbp_weights, Model(0.05, 2.0, change_weight=0.05))
