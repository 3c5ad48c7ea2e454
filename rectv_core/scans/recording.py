"""What a format's reader finds, before it is checked and made into a scan."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.common.errors import ScanError
from rectv_core.parameters.source import AngleUnit, Axes, SourceParameters
from rectv_core.scans.scan import Reference, Stack
from rectv_core.scans.stacks import STANDARD_AXES, Grain, mismatch, runs, select

Role = Literal["flats", "darks"]

PROJECTION, FLAT, DARK, INVALID = range(4)  # NXtomo's image keys
KEYS: dict[Role, int] = {"flats": FLAT, "darks": DARK}


@dataclass(frozen=True)
class StoredAngles:
    numbers: Floats
    source: str  # for messages
    unit: AngleUnit | None = None  # as labelled
    empty_line: int | None = None  # the first among those of a text file, where one may be missing


@dataclass
class Recording:
    """Filled in step by step: by a reader, then from the user's parameters."""

    format: str
    projections: Stack
    axes: Axes = STANDARD_AXES
    grain: Grain | None = None  # unless the images are stored as they are
    angles: StoredAngles | None = None  # for each projection, or for each frame that has a key
    # Those in the images' names or headers, for a scan that has no list.
    unlisted_angles: Callable[[], StoredAngles | None] = lambda: None
    sorted_by: StoredAngles | None = None  # those in the names, for want of a running number
    keys: Indices | None = None  # where projections, flats and darks share one stack
    references: dict[Role, list[Reference]] = field(
        default_factory=lambda: {"flats": [], "darks": []}
    )
    constants: dict[Role, float] = field(default_factory=dict)  # stand in for absent images
    unwritten: Array | None = None  # marks projections that were declared but never stored
    pixel_size_um: float | None = None
    half_turn_seconds: float | None = None
    seconds: Floats | None = None  # when each projection was taken
    seconds_are_known: bool = True  # or else `seconds` are in some other unit
    monitor: Floats | None = None  # its reading at each projection
    beam: Floats | None = None  # what each of the projections in `used` is divided by
    has_flats: bool = True
    restarts: list[int] = field(default_factory=list)  # projections that begin another tomogram
    clock_start: str = ""  # the moment from which those count, if the scan gives one
    group: str = "/"  # the HDF5 group that describes it
    parts: list["Recording"] = field(default_factory=list)  # that it was joined from
    used: Indices = field(default_factory=lambda: np.arange(0))  # the projections that count
    warnings: list[str] = field(default_factory=list)
    settled: dict[str, Any] = field(default_factory=dict)

    @property
    def stored(self) -> int:
        """How many projections the file holds, used or not."""
        return self.projections.shape[0]

    def add(self, role: Role, reference: Reference, name: str) -> None:
        if reference.images.shape[1:] != self.projections.shape[1:]:
            raise mismatch(name, reference.images.shape, self.projections)
        self.references[role].append(reference)

    def end(self, after: object) -> int:
        """The position of flats or darks taken after the projections, or else before them."""
        return self.projections.shape[0] if after else 0

    def of_projections(self, numbers: Floats) -> Floats | None:
        """From one number for each projection, or for each frame; `None` if there are neither."""
        if self.keys is not None and len(numbers) == len(self.keys):
            return numbers[self.keys == PROJECTION]
        return numbers if len(numbers) == self.projections.shape[0] else None

    def add_monitor(self, readings: Floats) -> None:
        """From one reading for each projection, or for each frame."""
        self.monitor = self.of_projections(readings)
        if self.keys is not None and len(readings) == len(self.keys):
            before, flats = np.cumsum(self.keys == PROJECTION), self.references["flats"]
            for number, each in enumerate(flats):
                if len(own := readings[(self.keys == FLAT) & (before == each.position)]):
                    flats[number] = replace(each, monitor=float(np.mean(own)))

    def sort_frames(self, keys: Indices, name: str) -> None:
        """Take the flats, darks and invalid frames out from among the projections."""
        frames = self.projections
        if self.restarts == list(range(len(keys), frames.shape[0], len(keys) or 1)):
            keys = np.tile(keys, len(self.restarts) + 1)  # one list for every tomogram of a series
        if len(keys) != frames.shape[0]:
            raise ScanError(
                f"{name} marks {len(keys)} frames, but there are {frames.shape[0]}. "
                "If the scan is still being written, wait; else check `image_key`."
            )
        written = keys if self.unwritten is None else np.where(self.unwritten, INVALID, keys)
        before = np.cumsum(keys == PROJECTION)
        for role, key in KEYS.items():
            marked = np.flatnonzero(written == key)
            self.references[role] += [
                Reference(select(frames, marked[run]), int(before[marked[run.start]]))
                for run in runs(before[marked])
            ]
        self.keys = keys
        self.projections = select(frames, np.flatnonzero(keys == PROJECTION))
        if self.unwritten is not None:
            self.unwritten = self.unwritten[keys == PROJECTION]
        if self.seconds is not None:
            self.seconds = self.of_projections(self.seconds)
        if self.monitor is not None:
            self.add_monitor(self.monitor)
        self.restarts = [int(np.sum(keys[:frame] == PROJECTION)) for frame in self.restarts]


def needs_angles(parameters: SourceParameters) -> bool:
    """Whether to read the scan's own. What the user replaces may be broken without harm."""
    return parameters.angles is None or not parameters.angles.replaces


def needed_roles(parameters: SourceParameters) -> list[Role]:
    """Which of the scan's own flats and darks to read."""
    if parameters.values not in (None, "counts"):
        return []
    return [role for role in KEYS if getattr(parameters, role) is None]
