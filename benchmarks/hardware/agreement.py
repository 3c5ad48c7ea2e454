"""Runs a default job of each method on the device and on the CPU, at a real detector's width.

The tests compare the two on small problems only. This also gives the device's speed against a peer.
"""

import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np

from hardware.table import print_row, print_rows
from rectv_core.parameters import Parameters
from rectv_core.parameters.solver import DeviceName, MethodName
from rectv_core.pipeline.in_process import reconstruct_file, warm_up
from rectv_core.scans.simulation import Foam

FOAMS = {
    "cuda": Foam(1008, 6, half_turns=4, per_half_turn=300, motion="flow", speed=4),
    "cpu": Foam(192, 4, motion="flow"),
}
# The relative L2 difference. `flow` has thresholds, at which a rounding error can tip a choice.
TOLERANCE = 1e-3


def report(device: DeviceName, foam: Foam) -> bool:
    for name in {device, "cpu"}:
        warm_up(name, "flow")
    print(f"Jobs of {foam.columns} columns and {foam.rows} rows. Planning is not timed.")
    print_row("Against the CPU", ["seconds", "CPU's", "speed", "differ by"])
    with TemporaryDirectory() as folder:
        foam.save(scan := Path(folder, "scan.h5"))
        compare = partial(_compare, device, scan)
        return print_rows({method: partial(compare, method) for method in ("flow", "tv", "fbp")})


def _compare(device: DeviceName, scan: Path, method: MethodName) -> list[str]:
    (seconds, volume), (on_cpu, expected) = (_job(scan, name, method) for name in (device, "cpu"))
    difference = np.linalg.norm(volume - expected) / np.linalg.norm(expected)
    if not difference <= TOLERANCE:  # which NaN is not
        raise AssertionError(f"the volumes differ by {difference:.1e}, and may by {TOLERANCE:g}")
    return [f"{seconds:.1f}", f"{on_cpu:.1f}", f"{on_cpu / seconds:.1f}x", f"{difference:.1e}"]


def _job(scan: Path, device: DeviceName, method: MethodName) -> tuple[float, np.ndarray]:
    result = scan.with_name("result.h5")
    summary = reconstruct_file(scan, result, Parameters(method=method, device=device))
    with h5py.File(result) as file:
        return summary.seconds, file["entry/data/volume"][...]


if __name__ == "__main__":
    sys.exit(not report(sys.argv[1], FOAMS[sys.argv[1]]))
