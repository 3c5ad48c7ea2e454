"""What a job reconstructs, and the parts that it is divided into.

Plans store these classes as JSON, so the names of their fields must stay.
"""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from rectv_core.common.arrays import Floats, Indices
from rectv_core.corrections.extension import Air
from rectv_core.numerics.bases import Timeline
from rectv_core.numerics.projection.gridding import Grid
from rectv_core.scans.angles.acquisition import Clock
from rectv_core.survey.weights import Signal

StoredRange = Annotated[
    range,
    PlainValidator(lambda ends: range(*ends)),
    PlainSerializer(lambda span: [span.start, span.stop]),
]


@dataclass(frozen=True)
class Piece:
    """A run of slices or of frames, and the overlap that is solved with it and thrown away."""

    start: int
    stop: int
    before: int = 0  # the length of the overlap on each side
    after: int = 0

    @property
    def kept(self) -> range:
        return range(self.start, self.stop)

    @property
    def solved(self) -> range:
        return range(self.start - self.before, self.stop + self.after)

    def within(self, span: range) -> "Piece":
        """The piece with both its kept indices and its overlap clipped to `span`."""
        start, stop = max(self.start, span.start), min(self.stop, span.stop)
        return Piece(
            start, stop, min(self.before, start - span.start), min(self.after, span.stop - stop)
        )


@dataclass(frozen=True)
class Part:
    """The share of a job that is solved in one go."""

    slab: Piece  # of the result's slices
    window: Piece  # of the frames of `Problem.timeline`


@dataclass(frozen=True)
class ReferenceProblem:
    """How the slices of a job's reference are reconstructed. Its pose is among the parameters."""

    rows: StoredRange  # unbinned: those of its own detector that the beam reaches
    margin: int  # modelled beyond each side of the job's slices; at least the job's own
    air: Air
    signal: Signal


@dataclass(frozen=True)
class Problem:
    """What is to be reconstructed. Lengths are in binned pixels unless they say otherwise."""

    rows: StoredRange  # unbinned; one bin or more, or else the single short bin that there is
    binning: int
    width: int  # of a slice
    margin: int  # modelled beyond each side of a slice
    center: float  # the column of the rotation axis
    air: Air  # whether each edge of the detector sees past the sample
    timeline: Timeline  # of the basis functions, the intervals between key frames, or FBP's frames
    frames: int  # to write
    tv_weight: float  # λ1
    time_weight: float  # λ2
    change_weight: float = 0  # λ3
    # With `flow`: how many slices on either side of a slab material may come from.
    reach: int = 0
    # How many such slices the scan has before and after `rows`. They are solved, and not written.
    beyond: tuple[int, int] = (0, 0)
    clock: Clock = field(default_factory=Clock)  # the time of `timeline`, which skips pauses
    reference: ReferenceProblem | None = None  # with one, the difference from it is solved for

    @property
    def slices(self) -> int:
        return max(1, len(self.rows) // self.binning)

    @property
    def solved(self) -> range:
        """The slices that some part solves, counted from the first that is written."""
        return range(-self.beyond[0], self.slices + self.beyond[1])

    @property
    def grid(self) -> Grid:
        return Grid(self.width + 2 * self.margin)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The result's frames, slices, height and width."""
        return self.frames, self.slices, self.width, self.width

    @property
    def instants(self) -> Floats:
        """The times of the result's frames, in half-turns on the `clock`."""
        return self.timeline.middles(self.frames)

    @property
    def frame_times(self) -> Floats:
        """The times of the result's frames, in half-turns since the first view, with pauses."""
        return self.clock.elapsed(self.instants)

    @property
    def slice_height(self) -> int:
        """How many unbinned rows make a slice."""
        return min(self.binning, len(self.rows))

    @property
    def slice_rows(self) -> Floats:
        """The unbinned detector row at the middle of each slice."""
        height = self.slice_height
        return self.rows.start + height * np.arange(self.slices) + (height - 1) / 2

    def detector_rows(self, slices: range) -> range:
        """The unbinned rows that make up some slices, which may lie beyond `rows`."""
        height = self.slice_height
        return range(*(self.rows.start + height * end for end in (slices.start, slices.stop)))

    def frames_of(self, window: Piece) -> Indices:
        """The frames of the result whose times lie in the kept part of `window`."""
        interval = (2 * np.arange(self.frames) + 1) * self.timeline.size // (2 * self.frames)
        return np.flatnonzero((window.start <= interval) & (interval < window.stop))
