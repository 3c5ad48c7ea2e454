"""Reading and writing one part of a plan. Parts need nothing from each other."""

from dataclasses import dataclass

import numpy as np

from rectv_core.arrays import Floats
from rectv_core.bases import basis_weights
from rectv_core.corrections import Repairs, read_sinograms
from rectv_core.errors import ParameterError
from rectv_core.extension import extend
from rectv_core.planning.plan import Part, Plan
from rectv_core.planning.selection import views_during
from rectv_core.projection.gridding import Grid
from rectv_core.projection.spectra import Geometry
from rectv_core.results import Volume
from rectv_core.scans.scan import Scan


@dataclass(frozen=True)
class Measurements:
    geometry: Geometry
    times: Floats
    sinograms: Floats  # (slice, view, `geometry.columns`)
    repairs: Repairs


@dataclass(frozen=True)
class Solution:
    volume: Floats  # (slice, frame, y, x) with overlap and margin, per binned pixel
    objective: list[float]  # at the start and after each iteration; empty with FBP


def read_part(scan: Scan, plan: Plan, part: Part) -> Measurements:
    problem, parameters = plan.problem, plan.parameters
    selected = scan.views(*parameters.half_turns or (0, scan.half_turns))
    views = views_during(scan, selected, problem.timeline, part.window.solved)
    if len(views) < 2:
        gap = problem.timeline.section(part.window.solved)
        raise ParameterError(
            "half_turns",
            f"the scan has no projections from {gap.start:g} to {gap.stop:g}. Reconstruct the "
            "stretches before and after one at a time.",
        )
    rows = problem.detector_rows(part.slab.solved)
    sinograms, repairs = read_sinograms(scan, parameters, views, rows, parameters.center)
    geometry = Geometry(problem.grid, scan.angles[views], problem.center)
    times = scan.times[views]
    return Measurements(geometry, times, extend(sinograms, times, geometry, problem.air), repairs)


def write_part(plan: Plan, part: Part, solution: Solution, out: Volume) -> tuple[float, float]:
    """Write the part's own slices and frames, and return the range of their usual values."""
    problem = plan.problem
    frames = problem.frames_of(part.window)
    basis = plan.parameters.basis if plan.parameters.method == "tv" else "step"
    timeline = problem.timeline.section(part.window.solved)
    weights = basis_weights(basis, timeline, problem.frame_times[frames]) / problem.binning
    inner, disc = slice(problem.margin, problem.margin + problem.width), Grid(problem.width).mask()
    stride, glimpses = max(1, problem.width // 48), []
    for frame, mixture in zip(frames, weights.astype(np.float32), strict=True):
        for index in part.slab.kept:
            history = solution.volume[index - part.slab.solved.start, :, inner, inner]
            image = sum(mixture[j] * history[j] for j in np.flatnonzero(np.abs(mixture) > 1e-7))
            out[frame, index] = image = np.where(disc, image, 0)
            glimpses.append(np.percentile(image[::stride, ::stride], [0.5, 99.8]))
    return float(np.min(glimpses)), float(np.max(glimpses))
