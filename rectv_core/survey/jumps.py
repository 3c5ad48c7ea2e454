"""Whether the sample changed unseen, while the stage paused or went back.

A small change is left to the method, which ties frames together wherever they agree. After a large
one the two sides would only smear each other, and are solved apart.
"""

from collections.abc import Mapping

import numpy as np

from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.scan import Scan
from rectv_core.survey.change import Change, read_sides, slope_power
from rectv_core.survey.opposites import Pairs, around, seam, seam_at

_LEAST_JUMP = 0.35  # pixels, as `Change.shift` counts them


def find_jumps(
    scan: Scan,
    parameters: CorrectionParameters,
    center: float,
    bands: list[range],
    changes: Mapping[int, Change],
) -> dict[int, int]:
    """The breaks at which it jumps, each with the sweep before it. `changes` are by sweep."""
    taken, jumps, since = scan.acquisition, {}, 0
    starts = [sweep[0] for sweep in taken.sweeps]
    before = dict(
        zip(taken.breaks.tolist(), np.searchsorted(starts, taken.breaks) - 1, strict=True)
    )
    unbroken = {n: change.shift for n, change in changes.items() if n not in before.values()}
    for view, sweep in before.items():
        if sweep not in changes or not changes[sweep].significant:
            continue
        # What it moves in any half-turn is no jump.
        usual = [unbroken[n] for n in (sweep - 1, sweep + 1) if n in unbroken]
        jump = changes[sweep].shift - max(usual, default=0)
        if jump < _LEAST_JUMP:
            continue
        if _step_at(scan, parameters, center, bands, view) < max(jump / 4, 0.15):
            continue  # it goes on from where it was
        # Alone, a stretch needs all directions.
        sides = np.arange(since, view), taken.after(view - 1)
        if all(taken.coverage(side) > 0.85 for side in sides):
            jumps[view], since = int(sweep), view
    return jumps


def _step_at(
    scan: Scan, parameters: CorrectionParameters, center: float, bands: list[range], view: int
) -> float:
    """The shift that would explain why the views fit worse across a break than beside it.

    It is infinite where that cannot be seen.
    """
    taken = scan.acquisition
    if (found := seam_at(taken, view)) is None:
        return np.inf
    (joint, mirrored), (before, after) = found, around(taken, view)
    seams, terms = [joint], joint.views.shape[2]
    for side in before[::-1], after:
        for split in range(terms, min(terms + 3, len(side) - terms + 1)):
            between = taken.angles[side[split - 1 : split + 1]].mean()
            seams.append(seam(taken, side[:split], side[split:], between, 0))
    if len(seams) < 3:
        return np.inf
    turned = (np.arange(len(seams)) == 0) & mirrored
    now, later = read_sides(scan, parameters, center, Pairs.joined(seams), turned, bands, 1.5)
    if not (power := slope_power(now, later)):
        return np.inf
    if mirrored:  # the centre may be a little off
        slopes = np.gradient(now[0] + later[0], axis=-1) / 2
        later[0] += slopes * np.clip(
            np.sum((now - later)[0] * slopes) / np.sum(slopes**2), -0.5, 0.5
        )
    misfit, *usual = np.var(now - later, axis=-1).mean(axis=1)
    return float(np.sqrt(max(misfit - 1.5 * np.mean(usual), 0) / power))
