"""How far a divided `tv` run is from the undivided one, for each overlap: the worst row and frame.

python benchmarks/overlap.py
"""

from dataclasses import replace

import numpy as np
from harness import planned, solved

from rectv_core.planning.division import cut
from rectv_core.scans.simulation import Foam


def worst(divided: np.ndarray, whole: np.ndarray) -> str:
    errors = np.linalg.norm(divided - whole, axis=(2, 3)) / np.linalg.norm(whole, axis=(2, 3))
    return f"{errors.max():.2%}"


def main() -> None:
    for photons in (20_000, 1000):
        scan, plan = planned(Foam(columns=128, rows=16, photons=photons), method="tv")
        whole = solved(scan, plan)
        for rows in (0, 1, 2, 3):
            divided = solved(scan, replace(plan, slabs=cut(16, 2 * rows + 4, rows)))
            print(f"{photons} photons, overlap of {rows} rows: {worst(divided, whole)}")

        scan, plan = planned(Foam(columns=128, rows=3, half_turns=20, photons=photons), method="tv")
        whole = solved(scan, plan)
        for frames in (2, 4, 6, 8):
            divided = solved(scan, replace(plan, windows=cut(40, 2 * frames + 6, frames)))
            print(
                f"{photons} photons, overlap of {frames // 2} half-turns: {worst(divided, whole)}"
            )


if __name__ == "__main__":
    main()
