"""Whether the sample changed unseen, while the stage paused or went back.

A small change is left to the method, which ties frames together wherever they agree. After a large
one the two sides would only smear each other, and are solved apart.
"""

from collections.abc import Mapping

import numpy as np

from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.scan import Scan
from rectv_core.survey.change import Change, read_sides, slope_power
from rectv_core.survey.opposites import Pairs, around, own_seam, seam, seam_at

_LEAST_JUMP = 0.35  # pixels, as `Change.shift` counts them
_LEAST_SEEN = 0.01  # of its square, that the blurred views at a break must show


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
    seen = {}
    for view, sweep in before.items():
        if sweep not in changes or not changes[sweep].significant:
            continue
        # What it moves in any half-turn is no jump.
        usual = [unbroken[n] for n in (sweep - 1, sweep + 1) if n in unbroken]
        jump = changes[sweep].shift - max(usual, default=0)
        if jump >= _LEAST_JUMP:
            seen[view] = _share_seen(scan, parameters, center, bands, view, jump)
    # One seam is noisy, and blind to a move along the beam. But a series' breaks tend to be alike.
    others = [share for share in seen.values() if np.isfinite(share)]
    for view, share in seen.items():
        if share + np.median(others or [0]) < 2 * _LEAST_SEEN:
            continue  # it goes on from where it was
        # Alone, a stretch needs all directions.
        sides = np.arange(since, view), taken.after(view - 1)
        if all(taken.coverage(side) > 0.85 for side in sides):
            jumps[view], since = int(before[view]), view
    return jumps


def _share_seen(
    scan: Scan,
    parameters: CorrectionParameters,
    center: float,
    bands: list[range],
    view: int,
    jump: float,
) -> float:
    """How much worse the views fit across a break than beside it, as a share of `jump` squared.

    If the sample moves while the stage turns, it is a half-turn's own two ends that fit worse, and
    this is negative. It is infinite where it cannot be seen.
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
    beside, reading = len(seams), taken.readings[view] - taken.spacing / 4
    for sweep in taken.during(reading - 1, reading), taken.during(reading, reading + 1):
        if taken.coverage(sweep) > 0.99 and (own := own_seam(taken, sweep)).views.shape[2] == terms:
            seams.append(own)
    turned = np.arange(len(seams)) >= beside
    turned[0] = mirrored
    now, later = read_sides(scan, parameters, center, Pairs.joined(seams), turned, bands, 1.5)
    if not (power := slope_power(now, later)):
        return np.inf
    for each in np.flatnonzero(turned):  # the centre may be a little off
        slopes = np.gradient(now[each] + later[each], axis=-1) / 2
        off = np.sum((now - later)[each] * slopes) / (np.sum(slopes**2) + 1e-30)
        later[each] += slopes * np.clip(off, -0.5, 0.5)
    misfits = np.var(now - later, axis=-1).mean(axis=1)
    usual, own_ends = misfits[1:beside].mean(), misfits[beside:]
    if usual > (whole := power * jump**2):
        return -1  # lost in the noise, against which tied frames do better anyway
    return float(misfits[0] - max(1.5 * usual, own_ends.mean() if len(own_ends) else 0)) / whole
