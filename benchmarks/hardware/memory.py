"""Fills the GPU with the tallest part that is estimated to fit, and checks that it does fit.

Only a real GPU shows what cuFFT and the driver take, and how much CuPy's pool loses to gaps.
"""

import sys
import time
from functools import partial
from itertools import count, takewhile

import numpy as np

from hardware.table import print_row, print_rows
from rectv_core.devices.footprint import Footprints
from rectv_core.devices.select import select_device
from rectv_core.methods.problem import Part, Piece
from rectv_core.parameters import Parameters
from rectv_core.parameters.solver import MethodName
from rectv_core.pipeline.reading import read_part
from rectv_core.pipeline.solving import SolverStatus, solve_part
from rectv_core.planning.planner import make_plan
from rectv_core.scans.opening import scan_from_arrays
from rectv_core.scans.simulation import Foam

FOAM = Foam(2016, 4, per_half_turn=300, motion="flow")
MOST_ROWS = 96  # to which the foam's rows are mirrored: enough for `tv` to fill 85 GB


def report(foam: Foam = FOAM, most_rows: int = MOST_ROWS) -> bool:
    added = (0, 0), (0, most_rows - foam.rows), (0, 0)
    counts = [np.pad(images, added, "reflect") for images in foam.counts()]
    print(f"Parts of {foam.columns} columns and {len(foam.times)} views, from memory.")
    print_row("The tallest part", ["rows", "GB free", "estimate", "GB taken", "seconds", "steps"])
    return print_rows({name: partial(_cells, foam, counts, name) for name in ("flow", "tv")})


def _cells(foam: Foam, counts: list[np.ndarray], method: MethodName) -> list[str]:
    import cupy

    given = Parameters(method=method, center=foam.center, axis_tilt=0, axis_drift=())
    scan = scan_from_arrays(counts[0], foam.degrees, given, flats=counts[1], darks=counts[2])
    plan, gpu = make_plan(scan, given), select_device("cuda")
    problem, free = plan.problem, gpu.free_bytes()
    sizes = plan.method.key_frames(problem.timeline.size), len(foam.times), int(foam.per_half_turn)

    def estimate(rows: int) -> float:
        return Footprints.of(problem.grid, *sizes, rows * (method == "flow")).resident.needs(rows)

    rows = max(takewhile(lambda n: n <= problem.slices and estimate(n) <= free, count(1)))
    part = Part(Piece(0, rows), Piece(0, problem.timeline.size))
    data, least_free = read_part(scan, plan, part), free

    def watch(_: SolverStatus) -> None:
        nonlocal least_free  # the pool keeps what is freed, so a peak still shows afterwards
        least_free = min(least_free, cupy.cuda.Device(0).mem_info[0])

    started = time.perf_counter()
    solution = solve_part(gpu, plan, part, data, watch)
    seconds, objective = time.perf_counter() - started, solution.objective
    if solution.device is not gpu:
        raise AssertionError(f"{rows} rows did not fit, and were streamed")
    if not objective[-1] < objective[0]:  # which NaN is not
        raise AssertionError(f"the objective went {objective}")
    gigabytes = (f"{size / 1e9:.1f}" for size in (free, estimate(rows), free - least_free))
    return [str(rows), *gigabytes, f"{seconds:.1f}", str(len(objective) - 1)]


if __name__ == "__main__":
    sys.exit(not report())
