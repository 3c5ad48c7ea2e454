"""Cross-validation: fit a part to most of its views, and see how well it predicts the others.

A fit with too little smoothing carries the noise of its views into the prediction, and one with too
much lacks detail. So the prediction's error is least where the picture's is. No truth is needed.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rectv_core.common.arrays import Array, DeviceArray, Floats
from rectv_core.corrections.robust import MAD_TO_SIGMA
from rectv_core.devices.placement import start_solver
from rectv_core.devices.select import host
from rectv_core.methods.base import Measurements
from rectv_core.methods.problem import Part, Problem
from rectv_core.methods.tv import model_of, unmeasured_rays
from rectv_core.numerics.bases import basis_weights
from rectv_core.numerics.device import Device
from rectv_core.numerics.flow.field import Flow, hat_weights
from rectv_core.numerics.flow.projector import FlowProjector, RowWindow
from rectv_core.numerics.projection.projector import Projector
from rectv_core.numerics.projection.unmeasured import refill_due
from rectv_core.numerics.slab import SlabProblem
from rectv_core.numerics.step_sizes import primal_step_scale_after
from rectv_core.pipeline.solving import solve_part
from rectv_core.planning.plan import Plan

# One view in so many is left out. More would measure the error more exactly, but of a fit that has
# fewer views than the job's.
ONE_IN = 10
# For a fit that starts from the first one. Fewer favour weights that are near the first's.
_ITERATIONS = 30


class FirstFit(NamedTuple):
    """The fit with the plan's own weights, on the host."""

    volume: Floats
    flow: Flow | None
    error: float
    # The noise σ of the views times the root of how many one key frame takes. Good weights are of
    # this size, since it is how much noise is back-projected into a voxel.
    unit: float


class CrossValidation:
    """Fits of one part, which all leave out the same views. `heartbeat` may raise to stop them."""

    def __init__(
        self,
        device: Device,
        plan: Plan,
        part: Part,
        data: Measurements,
        heartbeat: Callable[[], None],
    ) -> None:
        self._device, self._task, self._heartbeat = device, plan.task(part), heartbeat
        is_out = views_to_leave_out(len(data.times))
        self._kept, self._left_out = _some_views(data, ~is_out), _some_views(data, is_out)
        solution = solve_part(device, plan, part, self._kept, lambda _: heartbeat())
        residual = self._residual(solution.device, solution.volume, solution.flow)
        # A scintillator or a phase filter damps the noise at high frequencies, and the lowest have
        # the fit's own errors. So it is read around a sixth of the highest.
        period = residual.shape[2]
        noise = MAD_TO_SIGMA * np.median(np.abs(residual[..., period // 12 : period // 4]))
        self.first = FirstFit(
            solution.device.download(solution.volume),
            solution.flow and solution.flow.on(host()),
            _error(residual),
            float(noise) * math.sqrt(2 * len(data.times) / self._task.timeline.size),
        )

    def error(self, problem: Problem, flow: Flow | None) -> float:
        """The error of a fit with the weights of `problem`, along a fixed `flow`."""
        data, model = self._kept, replace(model_of(replace(self._task, problem=problem)), flow=flow)
        unmeasured = unmeasured_rays(data, data.unmeasured)
        arrays = data.sinograms, self._basis(data.times), self.first.volume.__getitem__
        solver = start_solver(self._device, SlabProblem(data.geometry, *arrays, model, unmeasured))
        for iteration in range(_ITERATIONS):
            self._heartbeat()
            solver.primal_step_scale = primal_step_scale_after(iteration)
            solver.step()
            if refill_due(iteration):
                solver.refill()
        fit = solver.device, solver.volume, solver.model.flow
        del solver  # before the projector takes its memory
        return _error(self._residual(*fit))

    def _residual(self, device: Device, volume: DeviceArray, flow: Flow | None) -> Floats:
        """The spectra (row, view, frequency) of the prediction less the left-out views."""
        data, rows = self._left_out, len(volume)
        if flow:
            times = self._in_intervals(data.times)
            flow = replace(flow, view_time=times, view_phase=flow.phase_at(times))
        keys = Projector(device, data.geometry, self._basis(data.times, volume.shape[1]))
        predicted = device.zeros(keys.spectra_shape(rows))
        FlowProjector(keys, flow, rows, rows).forward(volume, RowWindow(), predicted)
        residual = data.geometry.to_sinograms(device.download(predicted)) - data.sinograms
        return data.geometry.to_spectra(residual * ~data.unmeasured)

    def _basis(self, times: Floats, key_frames: int = 0) -> Floats:
        """The weights (view, key frame). `flow` has one more key frame than there are intervals."""
        timeline = self._task.timeline
        if (key_frames or self.first.volume.shape[1]) == timeline.size:
            return basis_weights("linear", timeline, times)
        return hat_weights(np.arange(timeline.size + 1.0), self._in_intervals(times))

    def _in_intervals(self, times: Floats) -> Floats:
        timeline = self._task.timeline
        return np.clip((times - timeline.start) / timeline.interval, 0, timeline.size)


def _error(residual: Floats) -> float:
    """The squared error, weighted by the ramp filter so that it goes with that of the picture."""
    return float(np.square(residual).sum(axis=(0, 1), dtype=float) @ np.arange(residual.shape[2]))


def views_to_leave_out(count: int) -> Array:
    """A mask of one view in each run of `ONE_IN`, and never two neighbours.

    Its place in the run is random, or the same directions could be missing from every half-turn.
    """
    firsts, mask = np.arange(0, count - ONE_IN + 1, ONE_IN), np.zeros(count, bool)
    mask[firsts + np.random.default_rng(0).integers(1, ONE_IN - 1, len(firsts))] = True
    return mask


def _some_views(data: Measurements, mask: Array) -> Measurements:
    return replace(
        data,
        geometry=replace(data.geometry, angles=data.geometry.angles[mask]),
        times=data.times[mask],
        sinograms=data.sinograms.compress(mask, axis=1),
        blocked=None if data.blocked is None else data.blocked[mask],
    )
