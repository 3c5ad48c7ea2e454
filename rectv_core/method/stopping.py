"""When to stop: once a stride ‖d‖ is under `tolerance` of the longest so far.

Strides are judged against each other, not against the volume, so that the rule holds alike for an
empty row and for faint detail in a dense sample.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class History:
    """How the iterations have gone so far."""

    objective: list[float]  # at the start and after each
    strides: list[float]


def share_done(strides: list[float], iterations: int, tolerance: float, fewest: int = 0) -> float:
    """An estimate of the share of the work that is done. At 1 it is time to stop."""
    if not strides:
        return 0.0
    # Strides fall about as 1 / iteration, which tells how much is left.
    nearness = tolerance * max(strides) / strides[-1] if strides[-1] else float(tolerance > 0)
    if len(strides) < fewest:
        nearness = min(nearness, len(strides) / fewest)
    return min(1.0, max(len(strides) / iterations, nearness))
