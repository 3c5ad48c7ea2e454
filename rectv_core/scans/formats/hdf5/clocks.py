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
    """Likewise, from `paths` or from any NXmonitor in the group."""
    children = {name: group.peek(name) for name in group.names()}
    monitors = [
        name for name, node in children.items() if node and node.label("NX_class") == "NXmonitor"
    ]
    for node in filter(None, map(group.peek, [*(f"{name}/data" for name in monitors), *paths])):
        with suppress(ScanError):
            readings = datasets.numbers_in(node)
            recording.add_monitor(
                readings[views] if views is not None and len(views) == len(readings) else readings
            )
            if recording.monitor is not None:
                return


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
