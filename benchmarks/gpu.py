"""All that is worth timing on a GPU, as one report. Please send it to us.

python benchmarks/gpu.py [--columns 504 1008 2016] [--device cuda]
"""

import argparse
import subprocess

import numpy as np
from cost import costs
from harness import RECTV, best_times

from rectv_core.devices.accelerator import Accelerator
from rectv_core.devices.placement import start_resident, start_streamed
from rectv_core.devices.select import select_device
from rectv_core.devices.solver import Solver
from rectv_core.method.bases import Timeline, basis_weights
from rectv_core.method.device import Device
from rectv_core.method.projection.gridding import Grid
from rectv_core.method.projection.spectra import Geometry
from rectv_core.method.slab import Model, SlabProblem
from rectv_core.parameters import Parameters
from rectv_core.pipeline.trial import time_stages
from rectv_core.scans.simulation import Foam

ROWS, FRAMES, HALF_TURNS = 6, 16, 8


def iteration(device: Device, columns: int) -> None:
    times = np.linspace(0, HALF_TURNS, HALF_TURNS * min(columns, 300), endpoint=False)
    geometry = Geometry(Grid(columns), np.pi * times, (columns - 1) / 2)
    noise = np.random.default_rng(0).random((ROWS, len(times), geometry.grid.period), np.float32)
    weights = basis_weights("linear", Timeline(0, HALF_TURNS, FRAMES), times)
    slab = SlabProblem(geometry, noise, weights, weights, Model(0.1, 2.0))
    moved = FRAMES * columns**2 * sum(size for size, _ in costs(geometry.grid).values())

    def report(way: str, solver: Solver) -> None:
        (seconds,) = best_times({way: lambda: (solver.step(), solver.objective())}, 3).values()
        rate = ROWS * moved / seconds / 1e9
        print(f"  An iteration, {way}: {1e3 * seconds / ROWS:.2f} ms a row, {rate:.0f} GB/s")

    report("resident", start_resident(device, slab))
    if isinstance(device, Accelerator):
        report("streamed", start_streamed(device.team(), slab, 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, nargs="+", default=[504, 1008, 2016])
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    options = parser.parse_args()
    subprocess.run([*RECTV, "doctor", f"--columns={min(options.columns)}"], check=True)
    for columns in options.columns:
        print(f"{columns} columns, {ROWS} rows and {FRAMES} frames", flush=True)
        iteration(select_device(options.device), columns)
        foam = Foam(columns, ROWS, HALF_TURNS, min(columns, 300), motion="flow")
        for method in "fbp", "tv", "flow":
            stages = time_stages(foam, Parameters(method=method, device=options.device))
            print(f"  {method}:", ", ".join(f"{name} {s:.2f} s" for name, s in stages.items()))


if __name__ == "__main__":
    main()
