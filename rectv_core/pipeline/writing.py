"""From a part's solution to its share of the result."""

from collections.abc import Iterator, Mapping

import numpy as np

from rectv_core.common.arrays import Floats, Indices
from rectv_core.methods.base import Solution
from rectv_core.methods.problem import Part
from rectv_core.numerics.projection.gridding import Grid
from rectv_core.planning.plan import Plan
from rectv_core.results.contrast import Contrast, contrast_of, glimpse, widest
from rectv_core.results.file import PlaneSink

# Where a job's parts are written: the result's arrays, by their names in `Plan.shapes`. The volume
# must be there, and any other that is left out is not written.
Output = Mapping[str, PlaneSink]


def write_part(plan: Plan, part: Part, solution: Solution, out: Output) -> Contrast:
    """Write the part less its overlap, and return the range of values to display it with."""
    frames, kept = plan.problem.frames_of(part.window), part.slab.kept
    samples: list[list[Floats]] = [[] for _ in kept]
    for frame, images in zip(frames, frame_images(plan, part, solution, kept, frames), strict=True):
        for index, image, sample in zip(kept, images, samples, strict=True):
            out["volume"][frame, index] = image
            sample.append(glimpse(image))
    for name, index_of_plane, plane in plan.method.other_planes(plan.task(part), solution):
        if name in out:
            out[name][index_of_plane] = plane
    rows = plan.problem.slice_rows[kept.start : kept.stop]
    lit = [int(row) in plan.lit_rows for row in rows]
    return widest([*map(contrast_of, samples, lit)])


def frame_images(
    plan: Plan, part: Part, solution: Solution, slices: range, frames: Indices
) -> Iterator[list[Floats]]:
    """For each of some `frames` of the result, the images of some of the part's `slices`.

    They are on the host, without their margin, and in attenuation per unbinned pixel.
    """
    problem, in_part = plan.problem, slices.start - part.slab.solved.start
    first, inner = in_part - solution.top, slice(problem.margin, problem.margin + problem.width)
    scale = Grid(problem.width).mask() / np.float32(problem.binning)
    for volume, weights in plan.method.blends(plan.task(part), solution, problem.instants[frames]):
        # A key frame with a weight of exactly 0 is not read.
        scaled = np.where(np.abs(weights) > 1e-7, weights / problem.binning, 0)
        images = solution.device.compose(volume[first : first + len(slices)], scaled, problem.width)
        if solution.reference is not None:
            for image, still in zip(images, solution.reference[in_part:], strict=False):
                image += scale * still[inner, inner]
        yield images
