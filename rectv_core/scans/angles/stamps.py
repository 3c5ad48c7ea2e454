"""What time stamps add to the angles: when the stage waited, and how long a half-turn takes."""

from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.scans.recording import Recording

_LONG_WAIT = 0.25  # half-turns for which the stage could have been turning
_FEWEST_TICKS = 4  # a date kept as float32 ticks only every two minutes


@dataclass(frozen=True)
class Stamps:
    seconds: Floats  # of each projection that is used, since the scan's first
    waits: list[int]  # those that came late
    half_turn_seconds: float | None  # while it turns; unknown if the stamps' unit is


def read_stamps(recording: Recording, times: Floats) -> Stamps | None:
    """None, if the scan has none that run forward."""
    if recording.seconds is None:
        return None
    seconds = recording.seconds[recording.used] - recording.seconds[0]
    taken, turned = np.diff(seconds), np.diff(times)
    if seconds[-1] <= seconds[0] or np.mean(taken < 0) > 0.01 or -taken.min() > seconds[-1] / 100:
        return None
    if len(np.unique(seconds)) < min(_FEWEST_TICKS, len(seconds)):
        return None
    # Stamps may be coarser than the views, and views may share an angle: take several at a time.
    marks = np.linspace(0, len(times) - 1, min(len(times), max(8, int(8 * np.ptp(times))))).astype(
        int
    )
    speed = np.median(np.diff(seconds[marks]) / np.diff(times[marks])) or seconds[-1] / times[-1]
    late = taken - speed * turned > max(_LONG_WAIT * speed, 3 * np.median(taken[taken > 0]))
    speed = float(taken[~late].sum() / turned[~late].sum())
    waits = (1 + np.flatnonzero(late)).tolist()
    return Stamps(
        np.maximum.accumulate(seconds), waits, speed if recording.seconds_are_known else None
    )
