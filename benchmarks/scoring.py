"""Scores a reconstruction by its PSNR against the simulated foam that was scanned."""

from typing import NamedTuple

import numpy as np

from rectv_core.numerics.bases import Timeline, basis_weights
from rectv_core.scans.phantom import Phantom

_INSTANTS = 8  # in each half-turn
_ROWS = 4  # at most, spread over the volume


class Score(NamedTuple):
    """PSNR in dB, with the liquid's attenuation as the peak."""

    whole: float
    worst: float  # of the worst half-turn

    def __str__(self) -> str:
        return f"{self.whole:.2f} dB (worst half-turn {self.worst:.2f})"


def slice_at(foam: Phantom, volume: np.ndarray, time: float, row: int) -> np.ndarray:
    """One row at `time`, interpolated linearly between frames that divide the scan evenly."""
    weights = basis_weights("linear", Timeline(0, foam.half_turns, len(volume)), np.array([time]))
    return np.tensordot(weights[0], volume[:, row], 1)


def score(foam: Phantom, volume: np.ndarray) -> Score:
    """Score a volume (frame, row, y, x), at the same instants whatever its number of frames."""
    across = np.arange(foam.columns) - (foam.columns - 1) / 2
    seen = np.hypot(across, across[:, None]) < 0.49 * foam.columns
    instants = Timeline(0, foam.half_turns, round(_INSTANTS * foam.half_turns)).times
    rows = np.unique((np.arange(_ROWS) + 0.5) * foam.rows // _ROWS).astype(int)
    errors = [
        np.mean((slice_at(foam, volume, time, row) - foam.truth(time, row))[seen] ** 2)
        for time in instants
        for row in rows
    ]
    by_half_turn = np.reshape(errors, (-1, _INSTANTS * len(rows))).mean(1) / foam.attenuation**2
    return Score(*(-10 * np.log10([by_half_turn.mean(), by_half_turn.max()])))
