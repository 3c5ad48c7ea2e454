"""The provenance of a result, as far as its scan can tell it."""

from contextlib import suppress

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.common.errors import ScanError
from rectv_core.common.provenance import Log, Provenance
from rectv_core.scans.formats.hdf5.generic import Inventory
from rectv_core.scans.formats.hdf5.links import Node
from rectv_core.scans.provenance.description import experiment_of, nexus_name, sample_of
from rectv_core.scans.provenance.fingerprint import fingerprint
from rectv_core.scans.provenance.logs import joined, series_in, short_name
from rectv_core.scans.recording import Recording
from rectv_core.scans.scan import Scan


def gather(
    known: Provenance, root: Node | None, recording: Recording, scan: Scan, frame_times: Floats
) -> Provenance:
    """Add to what is `known`. Damage that the reconstruction can bear only leaves things out."""
    found: dict[str, object] = {}
    if scan.seconds is not None:
        found["frame_seconds"] = np.interp(frame_times, scan.times, scan.seconds).tolist()
    with suppress(ScanError):
        found["scan_fingerprint"] = fingerprint(scan)
    with suppress(ScanError):
        if root:
            parts = recording.parts or [recording]
            inventories = [Inventory(root.peek(part.group) or root) for part in parts]
            found["sample"] = sample_of(inventories[0])
            found["experiment"] = experiment_of(inventories[0])
            found["logs"] = _logs(inventories, recording, scan, frame_times)
    return known.model_copy(update=found)


def _logs(
    inventories: list[Inventory], recording: Recording, scan: Scan, frame_times: Floats
) -> dict[str, Log]:
    parts, elapsed = recording.parts or [recording], None
    if scan.half_turn_seconds and not recording.parts:
        views = np.arange(recording.stored)
        elapsed = np.interp(views, recording.used, scan.times * scan.half_turn_seconds)
    each = [series_in(*pair, elapsed) for pair in zip(inventories, parts, strict=True)]
    logs: dict[str, Log] = {}
    if sum(counts := [part.stored for part in parts]) != recording.stored:
        return logs  # the user has taken flats from among the projections of joined entries
    for path, series in joined(each, counts).items():
        values = np.interp(frame_times, scan.times, series.values[recording.used]).tolist()
        logs[nexus_name(short_name(path), logs)] = Log(
            values=[value if np.isfinite(value) else None for value in values],
            units=series.units,
            source=series.source,
            matched_by=series.matched_by,
        )
    return logs
