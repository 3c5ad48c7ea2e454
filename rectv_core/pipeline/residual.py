"""A solution projected again, less the views that were measured."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.methods.base import Measurements, Solution
from rectv_core.methods.problem import Part, Problem
from rectv_core.numerics.flow.field import hat_weights
from rectv_core.numerics.flow.projector import FlowProjector, RowWindow
from rectv_core.numerics.flow.warps import moving_intervals, rows_reached
from rectv_core.numerics.projection.projector import Projector
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.planning.plan import Plan
from rectv_core.scans.scan import Scan


def residual_sinograms(
    plan: Plan, part: Part, solution: Solution, data: Measurements, rows: Sequence[range]
) -> Iterator[Floats]:
    """For each run of a part's `rows`, the residual (row, view, `geometry.columns`) on the host.

    It is 0 at the unmeasured rays. `data` may hold any views of the part's window, fitted or not.
    They are projected on the device that holds the solution, with memory for one run.
    """
    task, device, height = plan.task(part), solution.device, len(solution.volume)
    if flow := solution.flow:
        times = (data.times - task.timeline.start) / task.timeline.interval
        times = np.clip(times, 0, flow.intervals)
        flow = replace(flow, view_time=times, view_phase=flow.phase_at(times))
        weights = hat_weights(np.arange(flow.intervals + 1.0), times)
    else:
        weights = np.array([each for _, each in plan.method.blends(task, solution, data.times)])
    moving = moving_intervals(flow, height) if flow else []
    reach, longest = rows_reached(moving), max(map(len, rows))
    keys = Projector(device, data.geometry, weights)
    projector = FlowProjector(keys, flow, min(longest + 2 * reach, height), height, moving)
    for run in rows:
        top, spectra = max(run.start - reach, 0), device.zeros(keys.spectra_shape(len(run)))
        window = RowWindow(top, slice(run.start - top, run.stop - top))
        projector.forward(solution.volume[top : run.stop + reach], window, spectra)
        residual = data.geometry.to_sinograms(device.download(spectra))
        del spectra  # before the caller takes memory
        residual -= data.sinograms[run.start : run.stop]
        residual *= ~data.unmeasured
        yield residual


def detector_columns(scan: Scan, problem: Problem, geometry: Geometry) -> slice:
    """Which of `geometry.columns` are on the detector. The others are padding."""
    first, width = geometry.columns.start, scan.projections.shape[2] // problem.binning
    return slice(max(-first, 0), min(width - first, len(geometry.columns)))
