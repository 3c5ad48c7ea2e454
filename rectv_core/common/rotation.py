"""The usual step of a rotation stage, which the readers and the mathematics must agree on."""

import numpy as np

from rectv_core.common.arrays import Floats

# In half-turns. With longer steps, neighbours in time are not neighbours in angle.
SPARSE_STEP = 1 / 15


def usual_step(steps: Floats) -> float:
    """The median size of the steps on which the stage moved: several views may share an angle.

    Give the steps their signs, by which an encoder's noise is known.
    """
    # Gaps and wraps are rare, so the upper decile is still an ordinary step.
    ordinary = np.quantile(np.abs(steps), 0.9, method="lower") or np.mean(np.abs(steps))
    moves = steps[np.abs(steps) >= ordinary / 20]
    while True:
        usual = float(np.median(np.abs(moves)))
        small = np.abs(moves) <= usual
        # Noise turns back as often as not, and is dwarfed by the true steps.
        reversals = np.count_nonzero(np.diff(np.sign(moves[small])))
        if 4 * reversals <= small.sum() or np.sum(np.abs(moves) > 1.5 * usual) < 4:
            return usual
        moves = moves[~small]
