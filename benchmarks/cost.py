"""Counts the bytes and operations of an iteration on a GPU, and ESTIMATES the paper's scan's time.

    python benchmarks/cost.py [--memory 80e9] [--host 32e9] [--cores 16] [--bandwidth 2e12]

It needs no GPU. The bytes are counted from the CUDA kernels' source. The host's seconds are those
that `jobs.py feeding` measured, and the GPU's bandwidth is what `gpu.py` measured on an H100. That
of the file system is assumed.
"""

import argparse
import math

from rectv_core.methods import TV
from rectv_core.methods.problem import Problem
from rectv_core.numerics.bases import Timeline
from rectv_core.numerics.projection.gridding import TAPS, Grid
from rectv_core.planning.budget import MemoryBudget
from rectv_core.planning.fitting import fit
from rectv_core.planning.workload import Workload

COLUMNS, ROWS, HALF_TURNS, PER_HALF_TURN = 2016, 1800, 130, 300
FRAMES = 2 * HALF_TURNS
ITERATIONS = 20 + 1.5  # as `tv` usually takes, and its start
READ, WRITE = 1e-7, 6e-9  # CPU seconds for a detector's pixel, and for a voxel
BUS = 20e9  # bytes a second


def costs(grid: Grid) -> dict[str, tuple[float, float]]:
    """Bytes and operations for a voxel of a frame. Its neighbours all come from the cache."""
    voxels = grid.width**2
    disc, cells = math.pi / 4, grid.cells**2 / voxels  # a complex cell serves two frames
    samples = PER_HALF_TURN * grid.period / voxels
    data = samples * HALF_TURNS / FRAMES
    # Beyond this share of the spectrum's radius the rays part, and cells between them are skipped.
    dense = min(2**0.5 * TAPS * PER_HALF_TURN / math.pi / (grid.cells / 2), 1)
    passed = disc * cells * dense * (2 - dense)
    floats_and_operations = {
        "Pad and crop": (2 * (disc + cells), 2 * 2 * disc),
        "Two 2-D FFTs, in two passes each": (2 * 4 * cells, 5 * cells * math.log2(grid.cells**2)),
        "Gridding, both ways": (3 * passed + cells + 2 * samples, 2 * 2 * TAPS**2 * samples),
        "Mixing and the data's dual": (2 * samples + 10 * data, 18 * data),
        "The gradient's dual": (6 * disc, 52 * disc),
        "The volume": (6 * disc, 17 * disc),
    }
    return {name: (4 * floats, count) for name, (floats, count) in floats_and_operations.items()}


def device_seconds(columns: int, solved: float, written: float, bandwidth: float = 1e12) -> float:
    """For a GPU to solve so many images with `tv`, and to hand over so many."""
    moved = sum(size for size, _ in costs(Grid(columns)).values())
    return columns**2 * (solved * ITERATIONS * moved / bandwidth + written * 4 / BUS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory", type=float, default=80e9, help="bytes on each GPU")
    parser.add_argument("--bandwidth", type=float, default=2e12, help="bytes a second, achieved")
    parser.add_argument("--host", type=float, default=32e9, help="bytes on the host for each")
    parser.add_argument("--cores", type=int, default=16, help="for each GPU")
    parser.add_argument("--storage", type=float, default=5e9, help="bytes a second, for them all")
    options = parser.parse_args()

    table = costs(Grid(COLUMNS))
    moved, computed = map(sum, zip(*table.values(), strict=True))
    for name, (size, count) in (table | {"In all": (moved, computed)}).items():
        print(f"{name:34}{size:5.0f} bytes {count:5.0f} operations")

    timeline, air = Timeline(0, HALF_TURNS, FRAMES), (True, True)
    problem = Problem(range(ROWS), 1, COLUMNS, 0, COLUMNS / 2, air, timeline, FRAMES, 1, 1)
    views = HALF_TURNS * PER_HALF_TURN
    workload = Workload(problem, TV, views, PER_HALF_TURN, PER_HALF_TURN, True, reading_bytes=0)
    division, _ = fit(workload, [MemoryBudget(int(options.host), int(options.memory))], None)
    parts, work = len(division.slabs) * len(division.windows), division.work
    print(f"The whole scan: {parts} parts, whose overlaps make {work:.2f} times the work.")
    images, pixels = ROWS * FRAMES, work * views * ROWS * COLUMNS
    device = device_seconds(COLUMNS, work * images, images, options.bandwidth)
    host = (READ * pixels + WRITE * images * COLUMNS**2) / options.cores
    storage = (2 * pixels + 4 * images * COLUMNS**2) / options.storage
    print(f"Hours: GPUs {device / 3600:.1f} / N, their hosts {host / 3600:.1f} / N, ", end="")
    print(f"the file system {storage / 3600:.1f}. They work at once, so the largest counts.")


if __name__ == "__main__":
    main()
