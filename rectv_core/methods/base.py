"""What a method of reconstruction decides, and what it is given to solve a part with."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from rectv_core.common.arrays import Array, DeviceArray, Floats
from rectv_core.common.choices import Filter
from rectv_core.corrections.repairs import Repairs
from rectv_core.methods.memory import Demand, PartSize
from rectv_core.methods.problem import Part, Problem
from rectv_core.numerics.bases import Timeline
from rectv_core.numerics.device import Device
from rectv_core.numerics.flow.field import Flow
from rectv_core.numerics.flow.pyramid import Level
from rectv_core.numerics.flow.search import Search
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.numerics.slab import SlabProblem
from rectv_core.parameters import Parameters
from rectv_core.parameters.solver import MethodName, SolverParameters
from rectv_core.results.file import ArrayGroup
from rectv_core.scans.scan import Scan
from rectv_core.survey.motion import MotionTimeline
from rectv_core.survey.weights import Conditions, Signal, weights_without_flow

# Key frames (slice, frame, y, x), and the weights (frame) that mix them into one output frame.
Blend = tuple[DeviceArray, Floats]
# The name of one of the result's arrays, an index (time, row) into it, and what goes there.
NamedPlane = tuple[str, tuple[int, int], Floats]


@dataclass(frozen=True)
class Measurements:
    """The corrected data of one part."""

    geometry: Geometry
    times: Floats  # (view), in half-turns on the problem's clock
    sinograms: Floats  # (slice, view, `geometry.columns`)
    repairs: Repairs
    blocked: Array | None  # (view, `geometry.columns`): True where a load frame's post is in view
    blind: Array  # (`geometry.columns`): True where an offset axis leaves only the opposite view
    reference_scan: Scan | None = None  # to be read once there is a device to reconstruct it on
    # The reference's slices (slice, y, x) on the grid, once they have been taken off `sinograms`.
    reference: Floats | None = None

    @property
    def unmeasured(self) -> Array:
        """A mask (1 or view, `geometry.columns`) of the rays that are blocked or blind."""
        return self.blind[None] if self.blocked is None else self.blind | self.blocked


@dataclass(frozen=True)
class Task:
    """One part of a job, with what the plan has settled for it."""

    parameters: Parameters
    problem: Problem
    part: Part
    signal: Signal

    @property
    def timeline(self) -> Timeline:
        """The frames of the part's window, overlap included."""
        return self.problem.timeline.section(self.part.window.solved)


@dataclass(frozen=True)
class Solution:
    """A solved part, or some of its slices."""

    device: Device  # that `volume` is on
    volume: DeviceArray  # (slice, key frame, y, x) with overlap and margin, per binned pixel
    objective: list[float]  # at the start and after each iteration; empty with FBP
    flow: Flow | None = None  # on the same device
    top: int = 0  # the slice of the part at which `volume` begins
    axial_motion_clipped: bool = False  # a GPU had no memory for all the motion along the axis
    # Images (slice, y, x) of the whole part, on the host, if `volume` is the difference from them.
    reference: Floats | None = None


class Engine(Protocol):
    """Runs the mathematics on a device, with progress and checkpoints. The pipeline provides it.

    So a method imports no kernels, and the API can plan a job without loading Numba or CuPy.
    """

    def backproject(self, data: Measurements, weights: Floats, filter: Filter) -> Solution:
        """Filter and back-project the views into frames, with `weights` (view, frame)."""

    def minimise(self, slab: SlabProblem) -> Solution:
        """Run the primal-dual iteration until it settles."""

    def minimise_with_flow(self, search: Search, finest: Level) -> Solution:
        """The same, while `search` estimates the flow from coarse to fine."""


class Cost(NamedTuple):
    """A method's work for each voxel that it solves for, in iterations of `tv`."""

    start: float  # before the first iteration
    iteration: float
    usual_iterations: int  # that the stopping rule takes


class Method(ABC):
    """One way to reconstruct. It holds no state, so one instance serves every job."""

    name: MethodName
    settings: tuple[str, ...]  # the parameters that set it up, which other methods may ignore
    cost: Cost
    # Whether, in a still scan, passes that interlace or double back may count as one.
    pools_passes = False
    uses_reference = True  # whether it can solve for the difference from a still picture

    # What is solved for

    def timeline_size(self, basis_size: int, frames: int) -> int:
        """Into how many intervals time is divided, given the parameters of these names."""
        return basis_size

    def key_frames(self, intervals: int) -> int:
        """How many volumes are solved for in so many intervals."""
        return intervals

    def variants(
        self, scan: Scan, problem: Problem, motion: MotionTimeline | None
    ) -> list[Problem]:
        """The forms of a problem that it can solve, best first. Later ones take less memory."""
        return [problem]

    def weights(self, given: SolverParameters, conditions: Conditions) -> tuple[float, float]:
        """λ1 and λ2: those given, or else those that suit the scan. Every job records them."""
        return weights_without_flow(given, conditions)

    # How a job is divided

    @abstractmethod
    def overlaps(self, problem: Problem) -> tuple[int, int]:
        """How many slices and frames a part must solve beyond each of its edges."""

    def preferred_window(self, problem: Problem) -> tuple[int, int] | None:
        """The fewest frames and the overlap that give a better picture than `overlaps`, if any."""
        return None

    @abstractmethod
    def tallest_slab(self, problem: Problem) -> int:
        """The most slices in a part, overlap included, however much memory there is."""

    @abstractmethod
    def cpu_bytes(self, size: PartSize) -> float:
        """The memory that its own arrays take when a part is solved on the CPU."""

    @abstractmethod
    def gpu_demand(self, size: PartSize, free: int) -> Demand | None:
        """What a part takes of the host when a GPU has `free` bytes. None if that is too few."""

    @abstractmethod
    def least_gpu_bytes(self, size: PartSize) -> float:
        """The free memory without which a GPU cannot solve a part."""

    @abstractmethod
    def has_local_basis(self, parameters: SolverParameters) -> bool:
        """Whether each view belongs to at most two frames, which keeps the projector small."""

    # How a part is solved and written

    @abstractmethod
    def solve(self, engine: Engine, task: Task, data: Measurements) -> Solution: ...

    @abstractmethod
    def blends(self, task: Task, solution: Solution, times: Floats) -> Iterator[Blend]:
        """How to make the result's frame at each of `times`, which are on the problem's clock."""

    def array_groups(self, problem: Problem) -> Sequence[ArrayGroup]:
        """What its result holds besides the volume."""
        return ()

    def other_planes(self, task: Task, solution: Solution) -> Iterable[NamedPlane]:
        """A part's share of the arrays in `array_groups`."""
        return ()
