"""The time stamps and the beam monitor that go with a recording's frames."""

from contextlib import suppress
from datetime import datetime

import numpy as np

from rectv_core.common.arrays import Array, Floats
from rectv_core.common.errors import ScanError
from rectv_core.scans.formats.hdf5 import datasets
from rectv_core.scans.formats.hdf5.links import Node, as_text
from rectv_core.scans.recording import Recording

_EPOCH = 1e8, 1e10  # between which a stamp with no unit is seconds since 1970, or since 1990


def add_stamps(
    recording: Recording, group: Node, paths: list[str], views: Array | None = None
) -> None:
    """From the first of `paths` that fits. `views` marks the projections among all frames."""
    for node in filter(None, map(group.peek, paths)):
        with suppress(ScanError, ValueError):
            stamps, known = _stamps(node)
            if views is not None and len(views) == len(stamps):
                stamps = stamps[views]
            seconds = recording.of_projections(stamps)
            if (
                seconds is not None
                and np.isfinite(seconds).all()
                and len(seconds) > 1
                and np.ptp(seconds)
            ):
                recording.seconds, recording.seconds_are_known = seconds, known
                recording.clock_start = node.label("start") or datasets.text_at(group, "start_time")
                return


def add_monitor(
    recording: Recording, group: Node, paths: list[str], views: Array | None = None
) -> None:
    """Likewise, from any NXmonitor in the group or its instrument, or else from `paths`."""
    monitors = [
        child.peek(field)
        for parent in filter(None, [group, group.peek("instrument")])
        if parent.is_group
        for child in filter(None, map(parent.peek, parent.names()))
        if child.is_group and child.label("NX_class") == "NXmonitor"
        for field in ("data", "integral")
    ]
    for node in filter(None, [*monitors, *map(group.peek, paths)]):
        with suppress(ScanError):
            readings = datasets.numbers_in(node)
            recording.add_monitor(
                readings[views] if views is not None and len(views) == len(readings) else readings
            )
            if recording.monitor is not None:
                return


def add_exposures(recording: Recording, group: Node, exposure: str, current: str) -> None:
    """For want of a monitor, what it would have counted: the source's current times the time."""
    if recording.monitor is not None:
        return
    times, currents = (datasets.quantities_at(group, path) for path in (exposure, current))
    if times is not None and not (len(lit := times[times > 0]) and lit.max() > 1.01 * lit.min()):
        times = None
    found = [each for each in (currents, times) if each is not None]
    found = [each for each in found if recording.of_projections(each) is not None]
    if found:
        recording.add_monitor(np.prod(found, 0) if len(found[0]) == len(found[-1]) else found[0])


def _stamps(node: Node) -> tuple[Floats, bool]:
    """And whether they are known to be seconds."""
    if (stored := datasets.contents(node)).dtype.kind in "SO":
        return np.array(
            [datetime.fromisoformat(as_text(each)).timestamp() for each in stored]
        ), True
    numbers, unit = datasets.numbers_in(node), datasets.unit_of(node)
    if scale := datasets.SECONDS.get(unit) or datasets.SECONDS.get(unit.removesuffix("s")):
        return scale * numbers, True
    return numbers, not unit and len(numbers) > 0 and _EPOCH[0] < float(
        np.median(numbers)
    ) < _EPOCH[1]
