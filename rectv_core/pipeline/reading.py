"""From a scan to the measurements of one part."""

from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass
from threading import Event
from typing import Self

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.common.errors import ParameterError
from rectv_core.corrections.blocked import shadows_of_posts
from rectv_core.corrections.extension import blind_side, extend
from rectv_core.corrections.repairs import Repairs
from rectv_core.corrections.sinograms import read_sinograms
from rectv_core.method.projection.spectra import Geometry
from rectv_core.planning.plan import Part, Plan, Problem
from rectv_core.planning.selection import views_during
from rectv_core.scans.scan import Scan


@dataclass(frozen=True)
class Measurements:
    geometry: Geometry
    times: Floats  # on the clock
    sinograms: Floats  # (slice, view, `geometry.columns`)
    repairs: Repairs
    blocked: Array | None  # (view, `geometry.columns`), if a post is in some of the views
    blind: Array  # the `geometry.columns` that an offset axis leaves to the opposite views


def read_part(scan: Scan, plan: Plan, part: Part) -> Measurements:
    problem, parameters = plan.problem, plan.parameters
    selected = scan.views(*parameters.half_turns or (0, scan.half_turns))
    views = views_during(scan, selected, problem, part.window.solved)
    if len(views) < 2:
        gap = problem.timeline.section(part.window.solved)
        raise ParameterError(
            "half_turns",
            f"the scan has no projections from {gap.start:g} to {gap.stop:g}. Reconstruct the "
            "stretches before and after one at a time.",
        )
    rows = problem.detector_rows(part.slab.solved)
    own = own_share(scan, plan, part)
    sinograms, repairs = read_sinograms(scan, parameters, views, rows, parameters.center, own)
    return measurements_of(scan, problem, views, sinograms, repairs)


def measurements_of(
    scan: Scan, problem: Problem, views: Indices, sinograms: Floats, repairs: Repairs
) -> Measurements:
    """From `sinograms` as wide as the detector."""
    geometry = Geometry(problem.grid, scan.angles[views], problem.center)
    times = problem.clock.reading(scan.times[views])
    return Measurements(
        geometry,
        times,
        extend(sinograms, times, geometry, problem.air),
        repairs,
        shadows_of_posts(scan, views, problem.binning, geometry.columns),
        blind_side(sinograms.shape[2], times, geometry, problem.air),
    )


def own_share(scan: Scan, plan: Plan, part: Part) -> tuple[Indices, range]:
    """The views and detector rows of a part less its overlaps, which others read too."""
    problem, selected = (
        plan.problem,
        scan.views(*plan.parameters.half_turns or (0, scan.half_turns)),
    )
    views = views_during(scan, selected, problem, part.window.kept)
    return views, problem.detector_rows(part.slab.kept)


class Reader:
    """Reads in the background. Leaving its block abandons a read that is under way."""

    def __init__(self, scan: Scan, plan: Plan) -> None:
        self._stopped, self._plan = Event(), plan
        self._scan = scan.interruptible(self._check)
        self._thread = ThreadPoolExecutor(1, "rectv-read")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopped.set()
        self._thread.shutdown()

    def start(self, part: Part) -> Future[Measurements]:
        return self._thread.submit(read_part, self._scan, self._plan, part)

    def _check(self) -> None:
        if self._stopped.is_set():
            raise CancelledError
