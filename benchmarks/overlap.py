"""Measures the PSNR that a `tv` job loses by being divided into parts, for several overlaps.

    python benchmarks/overlap.py [rows] [time] [change]

`rows` divides the job into slabs, and `time` into windows. Each prints the largest loss in any row
and half-turn, against the undivided job. `change` prints the loss of a whole rock, whose job has a
change term.
"""

from dataclasses import replace

import numpy as np
from harness import planned, run_chosen, solved
from scoring import slice_at

from rectv_core.planning.division import split_evenly
from rectv_core.scans.rock import Rock
from rectv_core.scans.simulation import Foam

SCENES = {
    "burst": Foam(96, per_half_turn=64),
    "burst, low dose": Foam(96, per_half_turn=64, photons=1000),
    "at rest": Foam(96, per_half_turn=64, motion="flow", speed=0),
}


def losses(foam: Foam, divisions: dict[str, dict]) -> str:
    scan, plan = planned(foam, method="tv")
    instants, rows = (np.arange(4 * foam.half_turns) + 0.5) / 4, range(foam.rows)
    truth = np.array([[foam.truth(time, row) for row in rows] for time in instants])

    def decibels(volume: np.ndarray) -> np.ndarray:
        found = np.array([[slice_at(foam, volume, time, row) for row in rows] for time in instants])
        errors = np.mean((found - truth) ** 2, axis=(2, 3))
        return 10 * np.log10(errors.reshape(-1, 4, foam.rows).mean(1))

    whole = decibels(solved(scan, plan))
    return ", ".join(
        f"{name} {np.max(decibels(solved(scan, replace(plan, **pieces))) - whole):.2f} dB"
        for name, pieces in divisions.items()
    )


def rows() -> None:
    divisions = {f"{n} rows": {"slabs": split_evenly(12, 2 * n + 3, n)} for n in (1, 2)}
    for name, foam in SCENES.items():
        print(f"{name}:", losses(replace(foam, rows=12, half_turns=4), divisions), flush=True)


def time() -> None:
    divisions = {
        f"{n} half-turns": {"windows": split_evenly(40, 4 * n + 10, 2 * n)} for n in (2, 3, 4)
    }
    for name, foam in SCENES.items():
        print(f"{name}:", losses(replace(foam, rows=2, half_turns=20), divisions), flush=True)


def change() -> None:
    rock = Rock(96, 8, 32, 64, photons=5000)
    scan, plan = planned(rock, method="tv", tv_weight=0.025, time_weight=2, change_weight=0.12)
    truth = [[rock.truth(time, row) for row in range(8)] for time in plan.problem.frame_times]

    def decibels(**pieces: tuple) -> float:
        return 10 * np.log10(np.mean((solved(scan, replace(plan, **pieces)) - truth) ** 2))

    whole = decibels()
    print(f"Slabs: {decibels(slabs=split_evenly(8, 6, 2)) - whole:.2f} dB")
    for length, overlap in (44, 12), (24, 4), (12, 4):
        loss = decibels(windows=split_evenly(64, length, overlap)) - whole
        print(f"Windows of {length} that overlap by {overlap}: {loss:.2f} dB")


if __name__ == "__main__":
    run_chosen([rows, time, change])
