"""From a part's solution to its frames of the result."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Floats, Indices
from rectv_core.corrections.repairs import Repairs
from rectv_core.method.bases import basis_weights
from rectv_core.method.projection.gridding import Grid
from rectv_core.pipeline.solving import Solution
from rectv_core.planning.plan import Part, Plan
from rectv_core.results.contrast import Contrast, contrast_of, glimpse, widest
from rectv_core.results.file import Volume


@dataclass(frozen=True)
class Outcome:
    """What a finished part adds to the job's summary."""

    device: str
    repairs: Repairs
    objective: list[float]
    contrast: Contrast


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
