"""Several recordings, taken one after another, as one."""

from dataclasses import replace

import numpy as np

from rectv_core.common.errors import ScanError
from rectv_core.scans.recording import KEYS, Recording, Role, StoredAngles
from rectv_core.scans.scan import Reference
from rectv_core.scans.stacks import join, sample


def join_recordings(recordings: list[Recording], name: str) -> Recording:
    scans = [each for each in recordings if each.projections.shape[0]] or recordings
    masks = [each.unwritten for each in scans if each.unwritten is not None]
    return replace(
        scans[0],
        projections=join([each.projections for each in scans], name),
        angles=_angles(scans, name),
        keys=None,
        references={role: _references(recordings, role) for role in KEYS},
        unwritten=np.concatenate(masks) if len(masks) == len(scans) else None,
        seconds=None,
        parts=scans,
        warnings=[warning for each in recordings for warning in each.warnings],
    )


def _angles(recordings: list[Recording], name: str) -> StoredAngles | None:
    stored = [each.angles for each in recordings if each.angles]
    if len(stored) < len(recordings):
        return None
    parts = []
    for angles, recording in zip(stored, recordings, strict=True):
        if (numbers := recording.of_projections(angles.numbers)) is None:
            raise ScanError(
                f"There are {len(angles.numbers)} angles in {angles.source} for "
                f"{recording.projections.shape[0]} projections. Set `angles` or `entry`."
            )
        parts.append(numbers)
    return StoredAngles(np.concatenate(parts), name, stored[0].unit)


def _references(recordings: list[Recording], role: Role) -> list[Reference]:
    """ESRF repeats the series' flats and darks in every entry: keep each set once."""
    distinct: dict[bytes, Reference] = {}
    start = 0
    for recording in recordings:
        for reference in recording.references[role]:
            pixels = sample(reference.images, 2).tobytes()
            # A repeated set belongs before the first entry, or else after the last.
            if pixels not in distinct or reference.position > 0:
                distinct[pixels] = Reference(reference.images, start + reference.position)
        start += recording.projections.shape[0]
    return list(distinct.values())
