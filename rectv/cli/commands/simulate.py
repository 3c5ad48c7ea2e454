"""`rectv simulate`."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from rectv.cli import options
from rectv.cli.outputs import AS_OUTPUT
from rectv_core.common.errors import RectvError

# These read RECTV_SIMULATE_*, since RECTV_ROWS and its like belong to `reconstruct`.
option = partial(options.option, prefix="RECTV_SIMULATE")

_MAX_PIXELS = 2**28  # the scan is made in memory
_MAX_ROCK_VOXELS = 2**25  # and so is a rock, at about 60 bytes each

Motion = Literal["burst", "drift", "still", "flow", "slip", "fill"]


def simulate(
    output: Annotated[
        Path, option("--output", "The Data Exchange file to write.", "-o", **AS_OUTPUT)
    ],
    columns: Annotated[int, option("--columns", "Detector width.", min=16, max=8192)] = 192,
    rows: Annotated[int, option("--rows", "Detector height.", min=1, max=2048)] = 8,
    half_turns: Annotated[int, option("--half-turns", "Length of the scan.", min=1)] = 8,
    per_half_turn: Annotated[int, option("--per-half-turn", "Projections in each.", min=2)] = 128,
    motion: Annotated[
        Motion, option("--motion", "How a foam's bubbles move; or fill, for a rock's pores.")
    ] = "burst",
    speed: Annotated[
        float, option("--speed", "Of flow and slip, in pixels a half-turn.", min=0, max=100)
    ] = 6,
    photons: Annotated[
        int, option("--photons", "In an open pixel; fewer is noisier.", min=1, max=60_000)
    ] = 10_000,
    center_offset: Annotated[
        float, option("--center-offset", "Columns from the middle to the rotation axis.")
    ] = 0,
    seed: Annotated[int, option("--seed", "Chooses the sample and the noise.", min=0)] = 0,
    force: Annotated[bool, option("--force", "Replace the file if it exists.")] = False,
) -> None:
    """Write a simulated scan of a moving foam, or of a rock whose pores fill."""
    from rectv_core.scans.rock import Rock
    from rectv_core.scans.simulation import Foam

    shape = half_turns * per_half_turn, rows, columns
    if math.prod(shape) > _MAX_PIXELS:
        raise RectvError(
            f"The scan would have {math.prod(shape):,} pixels, and the most is {_MAX_PIXELS:,}. "
            "Ask for fewer --rows, --columns or --half-turns."
        )
    if motion == "fill" and rows * columns**2 > _MAX_ROCK_VOXELS:
        raise RectvError(
            f"The rock would have {rows * columns**2:,} voxels, and the most is "
            f"{_MAX_ROCK_VOXELS:,}. Ask for fewer --rows or --columns."
        )
    if not abs(center_offset) < columns / 2:
        raise RectvError(f"--center-offset must keep the axis within {columns / 2:g} columns.")
    if math.isnan(speed):
        raise RectvError("--speed must be a number from 0 to 100.")
    if output.is_file() and not force:
        raise RectvError(f"{output} exists. Choose another --output, or pass --force.")
    sample = Rock() if motion == "fill" else Foam(motion=motion, speed=speed)
    phantom = replace(
        sample,
        columns=columns,
        rows=rows,
        half_turns=half_turns,
        per_half_turn=per_half_turn,
        photons=photons,
        center_offset=center_offset,
        seed=seed,
    )
    phantom.save(output)
    print(
        f"Wrote {typer.format_filename(output)}: {' x '.join(map(str, shape))} "
        f"(projection, row, column), with center {phantom.center:g}."
    )
