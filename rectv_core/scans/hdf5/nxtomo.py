"""NXtomo, as written at Diamond, ESRF and elsewhere."""

import math
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import pairwise

import numpy as np

from rectv_core.arrays import Floats, Indices
from rectv_core.errors import ParameterError, ScanError
from rectv_core.parameters.source import SourceParameters
from rectv_core.scans.hdf5 import datasets
from rectv_core.scans.hdf5.links import Node
from rectv_core.scans.names import listing
from rectv_core.scans.recording import (
    INVALID,
    KEYS,
    PROJECTION,
    Recording,
    Role,
    StoredAngles,
    needs_angles,
)
from rectv_core.scans.scan import Reference, usual_step
from rectv_core.scans.stacks import join, sample

_DETECTOR = "instrument/detector"
_FRAMES = (f"{_DETECTOR}/data", "data/data")
_KEYS = (f"{_DETECTOR}/image_key", "data/image_key", "instrument/image_key")
_ANGLES = ("sample/rotation_angle", "data/rotation_angle")
_PIXEL_SIZES = (
    "sample/x_pixel_size",
    f"{_DETECTOR}/x_magnified_pixel_size",
    f"{_DETECTOR}/x_pixel_size",
)


def find_entries(group: Node, depth: int = 2) -> list[Node]:
    """The entries and subentries whose definition is NXtomo, whatever their names."""
    if datasets.text_at(group, "definition").lower() == "nxtomo":
        return [group]
    children = [child for name in group.names() if (child := group.peek(name))] if depth else []
    entries: dict[object, Node] = {}
    for child in children:
        for entry in find_entries(child, depth - 1) if child.is_group else ():
            entries.setdefault(entry.identity, entry)
    return list(entries.values())


def choose_entries(entries: list[Node], pattern: str) -> list[Node]:
    pattern = pattern.strip("/")

    def matches(path: str) -> bool:
        return any(
            name == pattern or fnmatchcase(name, pattern) for name in (path, *path.split("/"))
        )

    if chosen := [entry for entry in entries if matches(entry.path.strip("/"))]:
        return chosen
    there = listing(entry.path for entry in entries) or "none"
    raise ParameterError("entry", f"no NXtomo entry matches {pattern}; the file has {there}")


def read_nxtomo(entries: list[Node], parameters: SourceParameters) -> Recording:
    recordings = [read_entry(entry, parameters) for entry in entries]
    if len(entries) == 1:
        return recordings[0]
    paths = listing(entry.path for entry in entries)
    if parameters.entry is None:
        for earlier, later in pairwise(zip(entries, recordings, strict=True)):
            if not _continues(*earlier, *later):
                raise ScanError(
                    f"{entries[0].file.name} has {len(entries)} NXtomo entries ({paths}), and "
                    f"{later[0].path} does not continue {earlier[0].path}. Set `entry` to the "
                    'one to read, or to "*" to join them all in time.'
                )
    joined = _join(recordings, paths)
    if parameters.entry is None:
        joined.warnings.append(
            f"{len(entries)} entries continue each other and were read as one scan ({paths}). "
            "`entry` selects one."
        )
    return joined


def read_entry(entry: Node, parameters: SourceParameters) -> Recording:
    if (frames := _first(entry, _FRAMES)) is None:
        raise ScanError(
            f"The NXtomo entry {datasets.describe(entry)} has no {_FRAMES[0]}. "
            "Set `projections` to the dataset that holds the frames."
        )
    recording = datasets.frames_in(frames, "NXtomo", parameters)
    if parameters.image_key:
        keys: Node | None = datasets.named(entry, parameters.image_key, "image_key")
    else:
        keys = _first(entry, _KEYS)
    if keys is not None:
        marks = _without_returns(entry, datasets.keys_in(keys))
        recording.sort_frames(marks, datasets.describe(keys))
    if needs_angles(parameters) and (angles := _first(entry, _ANGLES)):
        recording.angles = datasets.angles_in(angles)
    recording.pixel_size_um = datasets.quantity_at(entry, *_PIXEL_SIZES, units=datasets.MICROMETRES)
    for name in ("start_time", "time_stamp"):
        stamps = datasets.quantities_at(entry, f"{_DETECTOR}/{name}", datasets.SECONDS)
        if stamps is not None and (seconds := _of_projections(stamps, recording)) is not None:
            recording.seconds = seconds
    return recording


def _first(entry: Node, paths: tuple[str, ...]) -> Node | None:
    """The first that can be reached or, failing that, why the first that exists cannot."""
    reachable = next(filter(None, map(entry.peek, paths)), None)
    return reachable or next(filter(None, map(entry.get, paths)), None)


def _without_returns(entry: Node, keys: Indices) -> Indices:
    """ESRF's return frames pass for projections except in `image_key_control`."""
    control = datasets.quantities_at(entry, f"{_DETECTOR}/image_key_control")
    if control is None or len(control) != len(keys):
        return keys
    return np.where(control == -1, INVALID, keys)


def _of_projections(numbers: Floats, recording: Recording) -> Floats | None:
    if recording.keys is not None and len(numbers) == len(recording.keys):
        return numbers[recording.keys == PROJECTION]
    return numbers if len(numbers) == recording.projections.shape[0] else None


def _continues(entry: Node, before: Recording, next_entry: Node, after: Recording) -> bool:
    """Whether the same view of the sample goes on turning from one entry into the next."""
    if before.projections.shape[1:] != after.projections.shape[1:]:
        return False
    if not (before.projections.shape[0] and after.projections.shape[0]):
        return True  # an entry of flats or darks alone
    if not np.allclose(_stage(entry, before), _stage(next_entry, after), rtol=1e-3, atol=1e-5):
        return False
    first, second = _entry_angles(entry, before), _entry_angles(next_entry, after)
    if first is None or second is None:
        return False
    step, gap = usual_step(np.abs(np.diff(first))), second[0] - first[-1]
    if np.median(np.diff(first)) * np.median(np.diff(second)) < 0:
        return abs(gap) <= 3 * step
    turn = 2 * math.pi if np.ptp(first) < 6.4 else 360
    # A pause between tomograms skips whole half-turns; going back to the start does not count.
    onward = gap * np.median(np.diff(first)) > 0
    return abs(math.remainder(gap, turn / 2 if onward else turn)) <= 5 * step


def _entry_angles(entry: Node, recording: Recording) -> Floats | None:
    for path in _ANGLES:
        if (numbers := datasets.quantities_at(entry, path)) is not None:
            angles = _of_projections(numbers, recording)
            return angles if angles is not None and len(angles) > 1 else None
    return None


def _stage(entry: Node, recording: Recording) -> list[float]:
    """Where the sample was during the projections."""

    def position(axis: str) -> float:
        if (numbers := datasets.quantities_at(entry, f"sample/{axis}_translation")) is None:
            return 0
        during = _of_projections(numbers, recording)
        return float(np.median(numbers if during is None else during))

    return [position(axis) for axis in "xyz"]


def _join(recordings: list[Recording], name: str) -> Recording:
    scans = [each for each in recordings if each.projections.shape[0]] or recordings
    joined = replace(
        scans[0],
        projections=join([each.projections for each in scans], name),
        angles=_joined_angles(scans, name),
        keys=None,
        references={role: _joined_references(recordings, role) for role in KEYS},
        unwritten=None,
        seconds=None,
    )
    unwritten = [each.unwritten for each in scans if each.unwritten is not None]
    if len(unwritten) == len(scans):
        joined.unwritten = np.concatenate(unwritten)
    return joined


def _joined_angles(recordings: list[Recording], name: str) -> StoredAngles | None:
    stored = [each.angles for each in recordings if each.angles]
    if len(stored) < len(recordings):
        return None
    parts = []
    for angles, recording in zip(stored, recordings, strict=True):
        if (numbers := _of_projections(angles.numbers, recording)) is None:
            raise ScanError(
                f"There are {len(angles.numbers)} angles in {angles.source} for "
                f"{recording.projections.shape[0]} projections. Set `angles` or `entry`."
            )
        parts.append(numbers)
    return StoredAngles(np.concatenate(parts), name, stored[0].unit)


def _joined_references(recordings: list[Recording], role: Role) -> list[Reference]:
    """ESRF repeats the series' flats and darks in every entry: keep each set once."""
    distinct: dict[bytes, Reference] = {}
    start = 0
    for recording in recordings:
        for reference in recording.references[role]:
            pixels = sample(reference.images, 1).tobytes()
            # A repeated set belongs before the first entry, or else after the last.
            if pixels not in distinct or reference.position > 0:
                distinct[pixels] = Reference(reference.images, start + reference.position)
        start += recording.projections.shape[0]
    return list(distinct.values())
