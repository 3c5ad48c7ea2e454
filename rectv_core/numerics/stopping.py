"""When the iteration stops: after `iterations`, or as soon as

    ‖d‖  ≤  threshold · (the largest ‖d‖ so far),

where d is the latest update of the volume (see `primal_dual`). The threshold is a multiple of the
`tolerance` parameter: 1.4 times without a flow, and 4 times with one (`Search.tolerance`). So the
default tolerance of 0.05 stops `tv` once the update has fallen to 7% of its peak. With a
change term the threshold is 0.4 times as large.

Updates are compared with each other, not with the volume, so that the rule holds alike for an empty
row and for faint detail in a dense sample.
"""

from dataclasses import dataclass

# The threshold without a flow, in multiples of `tolerance`. It goes with the decay of the primal
# step (`step_sizes.primal_step_scale`), which takes the noise out sooner: the picture is as good at
# this threshold as it would be at `tolerance` with constant steps. A larger factor stops while the
# picture is still noisy, and a smaller one spends iterations on changes that do not show.
_TOLERANCE_FACTOR = 1.4
# The factor on the threshold with a change term. A faint change is still being cleaned when the
# updates are already small against the first ones. With 1, up to a dB of its gain is lost.
THRESHOLD_WITH_CHANGE = 0.4


@dataclass
class History:
    """The objective and the size of the update, for each iteration so far."""

    objective: list[float]  # at the start, and after each iteration
    update_norms: list[float]  # ‖d‖
    # What a Bregman step added to the objective. It is taken off, so that the curve has no jump.
    offset: float = 0


def threshold_without_flow(tolerance: float) -> float:
    """The threshold for the `tolerance` parameter. At 1, the first update would already meet it."""
    return min(_TOLERANCE_FACTOR * tolerance, 0.99)


def progress(
    update_norms: list[float], iterations: int, threshold: float, min_iterations: int = 0
) -> float:
    """An estimate, from 0 to 1, of how much of the work is done. It is 1 when it is time to stop.

    The threshold does not stop the iteration before `min_iterations`, and never if it is 0.
    """
    if not update_norms:
        return 0.0
    # ‖d‖ falls about as 1 / iteration, so this ratio grows in proportion to the work done.
    latest = update_norms[-1]
    convergence = threshold * max(update_norms) / latest if latest else float(threshold > 0)
    if len(update_norms) < min_iterations:
        convergence = min(convergence, len(update_norms) / min_iterations)
    return min(1.0, max(len(update_norms) / iterations, convergence))
