"""One whole iteration, for each row, beside FINUFFT's two transforms alone.

python benchmarks/iteration.py [--columns 504] [--rows 1 4 16]
"""

import argparse
from collections.abc import Callable

import finufft
import numpy as np
from harness import best_times, machine

from rectv_core.bases import Timeline, basis_weights
from rectv_core.devices.cpu.device import Cpu
from rectv_core.projection.gridding import Grid
from rectv_core.projection.projector import Projector
from rectv_core.projection.spectra import Geometry
from rectv_core.solver import Solver
from rectv_core.threads import thread_count

HALF_TURNS, PER_HALF_TURN, FRAMES = 8, 300, 16


def our_iteration(columns: int, rows: int, interlaced: bool = False) -> Callable[[], object]:
    """An iteration as a job runs it, with its objective and its stopping rule."""
    rng, device = np.random.default_rng(0), Cpu()
    times = np.arange(HALF_TURNS * PER_HALF_TURN) / PER_HALF_TURN
    angles = np.pi * times * (1 + interlaced / len(times))
    weights = basis_weights("linear", Timeline(0, HALF_TURNS, FRAMES), times)
    projector = Projector(device, Geometry(Grid(columns), angles, (columns - 1) / 2), weights)
    measured = rng.standard_normal(projector.spectra_shape(rows), np.float32)
    solver = Solver(projector, measured, device.zeros(projector.volume_shape(rows)), 0.1, 2.0)
    return lambda: (solver.step(), solver.objective(), solver.stride())


def finufft_pair(columns: int) -> Callable[[], object]:
    """Type 2 and type 1 of the same 16 frames, as 8 complex images, on plans made beforehand."""
    angles = np.pi * np.arange(PER_HALF_TURN) / PER_HALF_TURN
    radii = 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(columns))
    points = [np.outer(f(angles), radii).ravel().astype(np.float32) for f in (np.cos, np.sin)]
    options = {"eps": 1e-3, "upsampfac": 1.25, "dtype": "complex64", "nthreads": thread_count()}
    forward, back = (
        finufft.Plan(kind, (columns, columns), FRAMES // 2, **options) for kind in (2, 1)
    )
    forward.setpts(*points)
    back.setpts(*points)
    shape = FRAMES // 2, columns, 2 * columns
    images = np.random.default_rng(0).standard_normal(shape, np.float32).view(np.complex64)
    samples, out = forward.execute(images), np.empty_like(images)
    return lambda: back.execute(forward.execute(images, out=samples), out=out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, default=504)
    parser.add_argument("--rows", type=int, nargs="+", default=[1, 4, 16])
    options = parser.parse_args()
    print(machine("finufft"))
    for rows in options.rows:
        tasks = {
            "ours": our_iteration(options.columns, rows),
            "peer": finufft_pair(options.columns),
        }
        seconds = best_times(tasks)
        ours, peer = seconds["ours"] / rows, seconds["peer"]
        print(
            f"{options.columns} columns, {rows:2} rows: {1e3 * ours:.1f} ms a row, "
            f"FINUFFT {1e3 * peer:.1f} ms, ratio {ours / peer:.2f}"
        )


if __name__ == "__main__":
    main()
