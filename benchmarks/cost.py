"""What an iteration of the CUDA kernels moves and computes, and an ESTIMATE for the paper's scan.

python benchmarks/cost.py [--memory 80e9] [--bandwidth 1e12] [--iterations 32]

Everything here is counted from the code. Nothing is measured.
"""

import argparse
import math

from rectv_core.method.bases import Timeline
from rectv_core.method.projection.gridding import TAPS, Grid
from rectv_core.planning.division import Workload, divide
from rectv_core.planning.plan import Problem

COLUMNS, ROWS, HALF_TURNS, PER_HALF_TURN = 2016, 1800, 130, 300
FRAMES = 2 * HALF_TURNS


def costs(grid: Grid) -> dict[str, tuple[float, float]]:
    """Bytes and operations for a voxel of a frame. Only neighbours in the slice come from cache."""
    voxels = grid.width**2
    disc, cells = math.pi / 4, grid.cells**2 / voxels  # a complex cell serves two frames
    samples = PER_HALF_TURN * grid.period / voxels
    data = samples * HALF_TURNS / FRAMES
    floats_and_operations = {
        "Pad and crop": (2 * (disc + cells), 2 * 2 * disc),
        "Two 2-D FFTs, in two passes each": (2 * 4 * cells, 5 * cells * math.log2(grid.cells**2)),
        "Gridding, both ways": (2 * (cells + samples), 2 * 2 * TAPS**2 * samples),
        "Mixing and the data's dual": (2 * samples + 13 * data, 18 * data),
        "The gradient's dual": (14 * disc, 52 * disc),
        "The volume": (10 * disc, 17 * disc),
    }
    return {name: (4 * floats, count) for name, (floats, count) in floats_and_operations.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory", type=float, default=80e9, help="bytes on each GPU")
    parser.add_argument("--bandwidth", type=float, default=1e12, help="bytes a second, achieved")
    parser.add_argument("--iterations", type=int, default=32)
    options = parser.parse_args()

    table = costs(Grid(COLUMNS))
    moved, computed = map(sum, zip(*table.values(), strict=True))
    for name, (size, count) in (table | {"In all": (moved, computed)}).items():
        print(f"{name:34}{size:5.0f} bytes {count:5.0f} operations")

    timeline, air = Timeline(0, HALF_TURNS, FRAMES), (True, True)
    problem = Problem(range(ROWS), 1, COLUMNS, 0, COLUMNS / 2, air, timeline, FRAMES, 1, 1)
    views = HALF_TURNS * PER_HALF_TURN
    workload = Workload(problem, "tv", views, PER_HALF_TURN, PER_HALF_TURN, True, reading_bytes=0)
    if not (division := divide(workload, int(options.memory))):
        parser.error("no part fits in that memory")
    voxels = math.prod(problem.shape) * division.work
    hours = voxels * options.iterations * moved / options.bandwidth / 3600
    parts = len(division.slabs) * len(division.windows)
    print(f"The whole scan: {parts} parts, whose overlaps make {division.work:.2f} times the work.")
    print(f"Estimate for the iterations alone, on N GPUs: {hours:.1f} / N hours")


if __name__ == "__main__":
    main()
