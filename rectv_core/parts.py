"""Reading and writing one part of a plan. Parts need nothing from each other."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rectv_core.arrays import Floats, Indices
from rectv_core.bases import basis_weights
from rectv_core.contrast import Contrast, contrast_of, glimpse, widest
from rectv_core.corrections import Repairs, read_sinograms
from rectv_core.errors import ParameterError
from rectv_core.extension import extend
from rectv_core.planning.plan import Part, Plan
from rectv_core.planning.selection import views_during
from rectv_core.projection.gridding import Grid
from rectv_core.projection.spectra import Geometry
from rectv_core.results import Summary, Volume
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


@dataclass(frozen=True)
class Outcome:
    """What a finished part adds to the job's summary."""

    device: str
    repairs: Repairs
    objective: list[float]
    contrast: Contrast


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


def write_part(plan: Plan, part: Part, solution: Solution, out: Volume) -> Contrast:
    """Write the part's own slices and frames, and return the range of their usual values."""
    frames, contrasts = plan.problem.frames_of(part.window), []
    for index in part.slab.kept:
        images = frame_images(plan, part, solution.volume[index - part.slab.solved.start], frames)
        glimpses = []
        for frame, image in zip(frames, images, strict=True):
            out[frame, index] = image
            glimpses.append(glimpse(image))
        lit = int(plan.problem.slice_rows[index]) in plan.lit_rows
        contrasts.append(contrast_of(glimpses, lit))
    return widest(contrasts)


def frame_images(plan: Plan, part: Part, history: Floats, frames: Indices) -> Iterator[Floats]:
    """Some `frames` of the result, from one slice (frame, y, x) of the part's unknowns."""
    problem = plan.problem
    basis = plan.parameters.basis if plan.parameters.method == "tv" else "step"
    timeline = problem.timeline.section(part.window.solved)
    weights = basis_weights(basis, timeline, problem.frame_times[frames]) / problem.binning
    inner, disc = slice(problem.margin, problem.margin + problem.width), Grid(problem.width).mask()
    for mixture in weights.astype(np.float32):
        terms = np.flatnonzero(np.abs(mixture) > 1e-7)
        yield np.where(disc, sum(mixture[j] * history[j, inner, inner] for j in terms), 0)


def summarise(plan: Plan, outcomes: Sequence[Outcome], seconds: float) -> Summary:
    """The objective is the parts' sum, each held at its last value once its part had stopped."""
    histories = [outcome.objective for outcome in outcomes]
    longest = max(map(len, histories))
    objective = [sum(each[min(i, len(each) - 1)] for each in histories) for i in range(longest)]
    contrast = widest([outcome.contrast for outcome in outcomes])
    repairs = sum((outcome.repairs for outcome in outcomes), Repairs())
    devices = {outcome.device for outcome in outcomes}
    device = devices.pop() if len(devices) == 1 else "auto"
    return Summary(
        parameters=plan.parameters.model_copy(update={"device": device}),
        shape=plan.problem.shape,
        warnings=[*plan.warnings, *repairs.warnings()],
        iterations=max(0, longest - 1),
        objective=objective,
        seconds=seconds,
        display_range=(contrast.low, contrast.high),
    )
