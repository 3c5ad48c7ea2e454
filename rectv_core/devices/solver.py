"""A solver is the primal-dual iteration together with a slab's state, as the pipeline drives it.

`Solver` hides where the state is kept. `ResidentSolver` keeps it on the device, and the solvers of
`streaming` on the host. `iterate` runs any of them until the stopping rule is met.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

import numpy as np

from rectv_core.common.arrays import DeviceArray, Floats
from rectv_core.numerics import bregman, large_weights
from rectv_core.numerics.device import DUAL_TYPE, DUAL_UNIT, Device
from rectv_core.numerics.flow.field import to_device
from rectv_core.numerics.flow.projector import RowWindow
from rectv_core.numerics.flow.search import Search
from rectv_core.numerics.flow.slab_solver import MotionInputs
from rectv_core.numerics.primal_dual import PrimalDual, State
from rectv_core.numerics.projection.projector import Projector
from rectv_core.numerics.projection.unmeasured import UnmeasuredRays, refill_due
from rectv_core.numerics.slab import Model
from rectv_core.numerics.step_sizes import primal_step_scale
from rectv_core.numerics.stopping import (
    THRESHOLD_WITH_CHANGE,
    History,
    progress,
    threshold_without_flow,
)

_CHECKPOINT_FIELDS = "volume", "gradient_dual", "data_dual", "residual"  # of a `State`
# Rows from which the timing within an interval is estimated. More would average out more noise, but
# a streamed solver brings the spectra of each to the host.
_TIMING_ROWS = 12


class Solver(ABC):
    """The solution of one slab, as it is improved in place."""

    primal_step_scale = 1.0  # the factor on τ in the next `step`
    # Whether displacements along the axis had to be cut short, for their halos to fit in a chunk.
    axial_motion_clipped = False
    unmeasured: UnmeasuredRays | None = None

    def __init__(self, device: Device, state: State, model: Model) -> None:
        self.device = device  # whose memory holds the state: `host()`, if the slab is streamed
        self._state, self.model, self.rows = state, model, len(state.volume)

    @property
    def volume(self) -> DeviceArray:
        """The key frames (row, frame, y, x), on `device`."""
        return self._state.volume

    @abstractmethod
    def step(self) -> None:
        """Do one iteration."""

    @abstractmethod
    def remodel(self, model: Model) -> None:
        """Go on from the present state with other weights, or along another flow."""

    @abstractmethod
    def examine(self) -> MotionInputs:
        """The key frames plus their back-projected residual, for registration, and timing data.

        Valid until the next call of `step`, `remodel` or `examine`.
        """

    def refill(self) -> None:
        """Update the values of any `unmeasured` rays from the present solution."""
        if self.unmeasured:
            self.device.refill(self.unmeasured, self._state.measured, self._state.residual)

    def add_back_residual(self) -> float:
        """Take the step of `bregman`, and return what it adds to the objective."""
        state = self._state
        self.device.add_back_residual(state.measured, state.residual, bregman.GAIN)
        return ((1 + bregman.GAIN) ** 2 - 1) / 2 * self._sum_of_rows(state.squared_residual)

    def objective(self) -> float:
        """The value being minimised, as `primal_dual` gives it, at the present `volume`."""
        misfit = self._sum_of_rows(self._state.squared_residual)
        return misfit / 2 + self._sum_of_rows(self._state.total_variation)

    def update_norm(self) -> float:
        """‖d‖: the size of the last iteration's update of the volume, before over-relaxation."""
        return math.sqrt(self._sum_of_rows(self._state.squared_update))

    def result(self) -> Floats:
        """The volume on the host. It is the solver's own array, if that is on the host already."""
        return self.device.download(self.volume)

    def volume_on(self, device: Device) -> DeviceArray:
        """The volume in the memory of `device`, copied only if it is elsewhere."""
        return to_device(self.volume, self.device, device)

    def read_row(self, row: int) -> dict[str, Floats]:
        """The arrays of one row that a checkpoint must save, on the host."""
        is_altered = self.unmeasured or self.model.debias
        names = [*_CHECKPOINT_FIELDS, "measured"] if is_altered else _CHECKPOINT_FIELDS
        return {name: self.device.download(getattr(self._state, name)[row]) for name in names}

    def write_row(self, row: int, arrays: Mapping[str, Floats]) -> None:
        """Restore one row from the arrays that `read_row` gave."""
        if (dual := arrays["gradient_dual"]).dtype != DUAL_TYPE:  # version 0.1 saved floats
            fixed_point = np.rint(dual * (DUAL_UNIT / (self.model.tv_weight or np.inf)))
            dual = fixed_point.clip(-(2**15), 2**15 - 1).astype(DUAL_TYPE)
        for name, values in {**arrays, "gradient_dual": dual}.items():
            self.device.assign(getattr(self._state, name)[row], values)

    def _sum_of_rows(self, by_row: DeviceArray) -> float:
        return float(self.device.download(by_row).sum(dtype=float))


class ResidentSolver(Solver):
    """A solver whose whole state is on the projector's device. A `step` allocates nothing."""

    def __init__(
        self, projector: Projector, measured: DeviceArray, volume: DeviceArray, model: Model
    ) -> None:
        self._projector, device = projector, projector.device
        state = State.initial(measured, volume, model, device.zeros)
        super().__init__(device, state, model.on(device))
        self._iteration = PrimalDual(projector, self.model, self.rows, self.rows)
        self._iteration.prepare(self.rows, RowWindow())
        self._iteration.initialize(self._state, RowWindow())

    def step(self) -> None:
        self._iteration.step(self._state, RowWindow(), self.primal_step_scale)

    def remodel(self, model: Model) -> None:
        self.model = model.on(self.device)
        self._iteration.remodel(self.model)
        self._iteration.prepare(self.rows, RowWindow())

    def examine(self) -> MotionInputs:
        key_frames, derivatives = self._iteration.examine(self._state, RowWindow())
        rows = [(self._state.residual[row], derivatives[row]) for row in timing_rows(self.rows)]
        return MotionInputs(self.device, key_frames, rows, self._iteration.ramp)


def timing_rows(rows: int) -> list[int]:
    """Up to 12 evenly spaced rows of a slab, used to estimate the timing within an interval."""
    return np.unique((np.arange(_TIMING_ROWS) * 2 + 1) * rows // (2 * _TIMING_ROWS)).tolist()


def iterate(
    solver: Solver,
    history: History,
    iterations: int,
    tolerance: float,
    search: Search | None = None,
) -> Iterator[float]:
    """Iterate until the rule of `stopping` is met, and add each iteration to `history`.

    It goes on from any iterations that `history` already has. With a `search`, the flow is refined
    on the way. It yields the share of the work that is done, which never falls, at the start and
    after each iteration.
    """
    threshold = search.tolerance(tolerance) if search else threshold_without_flow(tolerance)
    model, settled = (search.final, search.frozen_from) if search else (solver.model, 0)
    threshold *= THRESHOLD_WITH_CHANGE if model.change_weight else 1
    done, min_iterations, debias_after = 0.0, search.fewest_iterations if search else 0, None
    if model.debias:
        debias_after, min_iterations = bregman.schedule(settled, iterations)
    if large_weights.step_factor(model) < 1:
        min_iterations = max(min_iterations, settled + large_weights.FEWEST_ITERATIONS)
    while True:
        done = max(done, progress(history.update_norms, iterations, threshold, min_iterations))
        yield done
        if done == 1:
            return
        if search:
            search.refine(len(history.update_norms), solver)
            solver.primal_step_scale = search.primal_step_scale(len(history.update_norms))
        else:
            solver.primal_step_scale = primal_step_scale(history.update_norms)
        solver.step()
        if refill_due(len(history.update_norms)):
            solver.refill()
        history.objective.append(solver.objective() - history.offset)
        history.update_norms.append(solver.update_norm())
        if len(history.update_norms) == debias_after:
            history.offset = solver.add_back_residual()
