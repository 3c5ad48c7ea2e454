"""The plan of a job: plain data, from which any process can solve any of its parts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal

import numpy as np
from pydantic import PlainSerializer, PlainValidator, TypeAdapter

from rectv_core.common.arrays import Floats, Indices
from rectv_core.common.provenance import Provenance
from rectv_core.corrections.extension import Air
from rectv_core.method.bases import Timeline
from rectv_core.method.projection.gridding import Grid
from rectv_core.parameters import Parameters
from rectv_core.planning.duration import Effort
from rectv_core.scans.angles.acquisition import Clock
from rectv_core.scans.scan import Scan
from rectv_core.survey.motion import MotionTimeline
from rectv_core.survey.weights import Signal

StoredRange = Annotated[
    range,
    PlainValidator(lambda ends: range(*ends)),
    PlainSerializer(lambda span: [span.start, span.stop]),
]


@dataclass(frozen=True)
class Piece:
    """A stretch of slices or of frames, and the overlap that is solved with it and thrown away."""

    start: int
    stop: int
    before: int = 0
    after: int = 0

    @property
    def kept(self) -> range:
        return range(self.start, self.stop)

    @property
    def solved(self) -> range:
        return range(self.start - self.before, self.stop + self.after)

    def within(self, span: range) -> "Piece":
        start, stop = max(self.start, span.start), min(self.stop, span.stop)
        return Piece(
            start, stop, min(self.before, start - span.start), min(self.after, span.stop - stop)
        )


@dataclass(frozen=True)
class Part:
    slab: Piece  # of the result's slices
    window: Piece  # of the frames of `Problem.timeline`


@dataclass(frozen=True)
class Problem:
    """What is to be reconstructed. Lengths are in binned pixels unless they say otherwise."""

    rows: StoredRange  # unbinned; one bin or more, or else the single short bin that there is
    binning: int
    width: int  # of a slice
    margin: int  # modelled beyond each side of a slice
    center: float
    air: Air
    timeline: Timeline  # of the basis functions, the intervals between key frames, or FBP's frames
    frames: int  # to write
    tv_weight: float
    time_weight: float
    # With `flow`: the slices on either side of a slab that its motion needs, and how many of those
    # the scan has before and after `rows`.
    reach: int = 0
    beyond: tuple[int, int] = (0, 0)
    clock: Clock = field(default_factory=Clock)  # that `timeline` goes by

    @property
    def slices(self) -> int:
        return max(1, len(self.rows) // self.binning)

    @property
    def solved(self) -> range:
        """All slices that some part solves."""
        return range(-self.beyond[0], self.slices + self.beyond[1])

    @property
    def grid(self) -> Grid:
        return Grid(self.width + 2 * self.margin)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.frames, self.slices, self.width, self.width

    @property
    def instants(self) -> Floats:
        """The frames of the result, on the clock."""
        return self.timeline.middles(self.frames)

    @property
    def frame_times(self) -> Floats:
        """The same in half-turns since the first projection, pauses included."""
        return self.clock.elapsed(self.instants)

    @property
    def slice_rows(self) -> Floats:
        """The unbinned detector row at the middle of each slice."""
        height = min(self.binning, len(self.rows))
        return self.rows.start + height * np.arange(self.slices) + (height - 1) / 2

    def detector_rows(self, slices: range) -> range:
        """Slices may lie beyond `rows`."""
        height = min(self.binning, len(self.rows))
        return range(*(self.rows.start + height * end for end in (slices.start, slices.stop)))

    def frames_of(self, window: Piece) -> Indices:
        """The frames of the result whose times lie in the kept part of `window`."""
        owner = (2 * np.arange(self.frames) + 1) * self.timeline.size // (2 * self.frames)
        return np.flatnonzero((window.start <= owner) & (owner < window.stop))


@dataclass(frozen=True)
class Plan:
    parameters: Parameters  # as used: passed back in, they give this plan again
    problem: Problem
    slabs: tuple[Piece, ...]
    windows: tuple[Piece, ...]
    memory: int  # the most bytes that running it takes
    signal: Signal
    motion: MotionTimeline | None  # not looked for if nothing was left for it to decide
    lit_rows: StoredRange
    warnings: tuple[str, ...]  # most serious first
    notes: int = 0  # how many of the last only say how the scan was read
    provenance: Provenance = field(default_factory=Provenance)
    effort: Effort | None = None  # not counted by version 0.1
    format: Literal[1] = 1  # of the stored plan, and of the parts and checkpoints beside it

    @property
    def parts(self) -> list[Part]:
        """Every slab of every window that has something to write, in the order of the scan."""
        moving = self.parameters.method == "flow"
        stretches = self.problem.timeline.stretches
        windows = [each.within(stretch) for each in self.windows for stretch in stretches]
        windows = [w for w in windows if w.kept and (moving or len(self.problem.frames_of(w)))]
        return [Part(slab, window) for window in windows for slab in self.slabs]

    def warnings_with(self, later: Sequence[str]) -> list[str]:
        """Its own warnings and those that running it gave, most serious first."""
        split = len(self.warnings) - self.notes
        return [*self.warnings[:split], *later, *self.warnings[split:]]

    def with_provenance(self, scan: Scan) -> "Plan":
        """For a plan that will be run: reading the scan's logs is too slow for a mere look."""
        return replace(self, provenance=scan.provenance(self.problem.frame_times))

    def to_json(self) -> bytes:
        return TypeAdapter(Plan).dump_json(self)

    @staticmethod
    def from_json(text: bytes | str) -> "Plan":
        return TypeAdapter(Plan).validate_json(text)
