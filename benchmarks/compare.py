"""rectv beside its peers, in one run: the time to a picture, and how good that is.

python benchmarks/compare.py [--rows 16] [--plain-iterations 512]

It takes about a quarter of an hour, nearly all of it the peers'.
"""

import argparse
import subprocess
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import iteration
import numpy as np
import peers
from harness import RECTV, machine, planned
from scoring import Score, score

from rectv_core.corrections import read_sinograms
from rectv_core.simulation import Foam

FRAMES = 16
SVMBIR_TUNINGS = [
    {"sharpness": sharpness, "snr_db": snr} for sharpness, snr in product((0, 1, 2), (30, 36))
]


def line_integrals(foam: Foam) -> np.ndarray:
    """The peers are spared reading and correcting, and are given the centre."""
    scan, plan = planned(foam)
    views, rows = np.arange(len(foam.times)), range(foam.rows)
    return read_sinograms(scan, plan.parameters, views, rows)[0].swapaxes(0, 1)


def whole_command(scan: Path, *options: str) -> np.ndarray:
    result = scan.with_name("result.h5")
    command = [*RECTV, "reconstruct", scan, "-o", result, *options]
    subprocess.run(command, check=True, capture_output=True)
    with h5py.File(result) as file:
        return file["entry/data/volume"][:]


def race(
    runners: dict[str, Callable[[], np.ndarray]], judge: Callable[[np.ndarray], Score]
) -> None:
    """Print each one's time, also as a multiple of the first's, and its score."""
    ours = None
    for name, run in runners.items():
        started = time.perf_counter()
        volume = run()
        seconds = time.perf_counter() - started
        ours = ours or seconds
        print(f"  {name:54}{seconds:7.1f} s  x {seconds / ours:<6.2f} {judge(volume)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=16)
    parser.add_argument("--plain-iterations", type=int, default=512)
    options = parser.parse_args()
    print(machine("rectv", "finufft", "astra-toolbox", "svmbir"))
    iteration.beside_finufft()

    one_row = Foam(columns=256, rows=1)
    with TemporaryDirectory() as folder:
        scan, cache = Path(folder, "scan.h5"), Path(folder)

        # The peers are tuned against the truth, which no user has. Ours runs on its defaults.
        windows = peers.sliding_windows(line_integrals(one_row), 128, FRAMES)
        best = max(peers.ASTRA_FILTERS, key=lambda f: score(one_row, peers.astra_fbp(windows, f)))
        tuning = max(
            SVMBIR_TUNINGS, key=lambda t: score(one_row, peers.svmbir_windows(windows, cache, **t))
        )
        for foam in (one_row, replace(one_row, rows=options.rows)):
            foam.save(scan)
            whole_command(
                scan, "--iterations=1"
            )  # kernels are compiled once, as svmbir's matrix is
            integrals = line_integrals(foam)
            windows = peers.sliding_windows(integrals, 128, FRAMES)
            runners = {
                "rectv reconstruct, the whole command": partial(whole_command, scan),
                f"ASTRA FBP, {best}": partial(peers.astra_fbp, windows, best),
                f"svmbir, {tuning}": partial(peers.svmbir_windows, windows, cache, **tuning),
            }
            if foam.rows == 1:
                used, count = planned(foam, basis="fourier")[1].problem, options.plain_iterations
                start, weights = peers.astra_fbp(windows, best), (used.tv_weight, used.time_weight)
                runners[f"The paper's iteration on ASTRA, {count} times"] = partial(
                    peers.plain_iteration, integrals, 128, start, *weights, count
                )
            print(f"A foam of {foam.rows} x 256 x 256 voxels, 8 x 128 views, {FRAMES} frames")
            race(runners, partial(score, foam))


if __name__ == "__main__":
    main()
