"""From the angles that a stage reported to unwrapped angles and the time of each view."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Array, Floats
from rectv_core.common.rotation import usual_step

_COARSE_STEP = 30  # degrees; beyond it, neighbours in time are not neighbours in angle
_TICK = 1e-9  # half-turns between views at one angle, so that time never stands still

# From angles within 180° and ways to read them, those that the images bear out, and whether surely.
Judge = Callable[[Floats, Floats], tuple[Floats, bool]]


@dataclass(frozen=True)
class Rotation:
    degrees: Floats  # unwrapped
    times: Floats  # half-turns since the first view, strictly ascending
    warnings: tuple[str, ...] = ()


def find_glitches(degrees: Floats) -> Array:
    """Marks lone readings that lie far off, such as a stale first one, while others follow on."""
    _, step = _pace(degrees)
    far = np.abs(_shortest(np.diff(degrees))) > max(10 * step, _COARSE_STEP)
    bridged = np.abs(_shortest(degrees[2:] - degrees[:-2])) < 4 * step
    first, last = far[[0, -1]] & ~far[[1, -2]]
    return np.concatenate([[first], far[:-1] & far[1:] & bridged, [last]])


def count_return_views(degrees: Floats) -> int:
    """How many views at the end were taken as the stage jumped back, to check for drift."""
    direction, step = _pace(degrees)
    forward = direction * np.diff(degrees)
    advancing = np.flatnonzero(forward > step / 2)
    if step > _COARSE_STEP or not len(advancing):
        return 0
    tail = forward[advancing[-1] + 1 :]
    jumps = np.flatnonzero((tail < -_COARSE_STEP) & (np.abs(_shortest(tail)) > 3 * step))
    return len(tail) - int(jumps[0]) if len(jumps) else 0


def unwrap(degrees: Floats, judge: Judge) -> Rotation:
    """Follow the stage through wraps, jitter, pauses, gaps, rewinds and reversals."""
    direction, step = _pace(degrees)
    slack = min(max(3 * step, 1), 10)  # how far the stage may seem to slip back
    if step <= _COARSE_STEP and _swings(degrees, step):
        unwrapped = np.unwrap(degrees, period=180 if np.ptp(degrees) < 181 else 360)
        return Rotation(unwrapped, _times(_travelled(unwrapped, step)))

    forward = direction * np.diff(degrees)
    span = np.ptp(degrees)
    # Cumulative angles may leap ahead by turns on end; wrapped ones only seem to.
    wraps = -np.floor((forward + slack) / 360)
    wraps = np.append(0, np.cumsum(wraps if span <= 360 + slack else np.maximum(wraps, 0)))
    unwrapped = degrees + direction * 360 * wraps
    if span > 180 + slack or not np.any(forward < -slack):
        return Rotation(unwrapped, _times(direction * (unwrapped - degrees[0])))

    # The angles restart every half-turn.
    restarts = np.append(0, np.cumsum(-np.floor((forward + slack) / 180)))
    continuous = degrees + direction * 180 * restarts
    readings = [unwrapped, continuous]
    if step > _COARSE_STEP:  # a long step one way looks like its complement the other way
        readings.append(continuous - direction * 180 * np.arange(len(degrees)))
    angles, sure = judge(degrees, np.array(readings))
    turned = np.any((angles - degrees + 90) % 360 > 180)
    note = (
        "The angles start again after each half-turn. The projections suggest that the stage "
        f"{'kept turning' if turned else 'went back each time'}, but leave doubt; if it did not, "
        "set `angles`."
    )
    times = _times(direction * (continuous - degrees[0]))
    return Rotation(angles, times, () if sure else (note,))


def _travelled(degrees: Floats, step: float) -> Floats:
    """The angle covered either way. An encoder's noise at rest cancels, and does not add up."""
    steps = np.diff(degrees)
    latest = np.maximum.accumulate(np.arange(len(steps)) * (np.abs(steps) > step / 4))
    way = np.where(steps[latest] < 0, -1, 1)
    return np.append(0, np.cumsum(way * steps))


def _shortest(steps: Floats) -> Floats:
    return (steps + 180) % 360 - 180


def _pace(degrees: Floats) -> tuple[int, float]:
    """The direction of rotation, as 1 or −1, and the size of the usual step."""
    steps = np.diff(degrees)
    if np.ptp(degrees) <= 361:
        steps = _shortest(steps)
    step = usual_step(steps)
    votes = np.sign(steps[np.abs(steps) >= step / 2]).sum()
    return (-1 if votes < 0 else 1), step


def _swings(degrees: Floats, step: float) -> bool:
    """Whether the stage goes a long way in each direction by ordinary steps."""
    steps = _shortest(np.diff(degrees))
    path = np.append(0, np.cumsum(np.where(np.abs(steps) < 3 * step, steps, 0)))
    fall, rise = np.maximum.accumulate(path) - path, path - np.minimum.accumulate(path)
    return bool(min(fall.max(), rise.max()) > max(_COARSE_STEP, 4 * step))


def _times(travelled: Floats) -> Floats:
    times = np.round(travelled, 9) / 180
    ticks = _TICK * np.arange(len(times))
    ascending = np.maximum.accumulate(times - ticks) + ticks
    return np.where(ascending - times > _TICK / 2, ascending, times)
