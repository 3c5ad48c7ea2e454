"""From a scan and the user's parameters to a plan in which nothing is left open."""

import math

import numpy as np

from rectv_core.arrays import Floats, Indices
from rectv_core.bases import LOCAL_BASES, Timeline
from rectv_core.center import find_center
from rectv_core.corrections import read_sinograms, working_bytes
from rectv_core.edges import survey_edges
from rectv_core.errors import ParameterError
from rectv_core.motion import motion_timeline
from rectv_core.parameters import Parameters
from rectv_core.planning.division import Division, Workload, divide
from rectv_core.planning.plan import Plan, Problem
from rectv_core.planning.selection import select_half_turns, select_rows, time_span
from rectv_core.projection.folding import fold
from rectv_core.regularisation import Signal, choose_time_weight, choose_tv_weight, measure_signal
from rectv_core.resources import free_memory, size_in_words
from rectv_core.scans.scan import Scan

_SAMPLE_SLICES = 3
_SAMPLE_VIEWS = 1024
_SHARE_OF_FREE_MEMORY = 0.8


def make_plan(scan: Scan, parameters: Parameters, memory_share: float = 1) -> Plan:
    """Reads only a bounded sample of the scan, however large that is.

    A part may count on `memory_share` of what is free, when others run beside it.
    """
    rows, half_turns = select_rows(scan, parameters), select_half_turns(scan, parameters)
    views, binning = scan.views(*half_turns), parameters.binning
    start, stop = time_span(scan, views)
    warnings = list(scan.warnings)
    if stop - start < 0.95:
        warnings.append(
            f"The projections cover only {180 * (stop - start):.0f}° of the 180° that a slice "
            "needs, so edges in the missing directions are smeared."
        )

    center = parameters.center
    if center is None:
        found = find_center(scan, parameters, views, rows)
        center = found.column
        warnings += [found.warning] if found.warning else []
    elif not 0 <= center <= (last := scan.projections.shape[2] - 1):
        raise ParameterError("center", f"{center:g} is not among the scan's columns, 0 to {last}.")

    basis_size = parameters.basis_size or (1 if stop - start < 1.25 else round(2 * (stop - start)))
    frames = parameters.frames or basis_size
    for field, count in (("basis_size", basis_size), ("frames", frames)):
        if count > len(views) and getattr(parameters, field):
            raise ParameterError(field, f"{count} is more than the {len(views)} projections.")
    timeline = Timeline(start, stop, basis_size if parameters.method == "tv" else frames)

    sampled = _sample_views(scan, views)
    sample, following = _read_sample(scan, parameters, sampled, rows, center)
    binned_center = (center - (binning - 1) / 2) / binning
    edges = survey_edges(sample, scan.times[sampled], binned_center)
    margin = edges.margin if parameters.margin is None else math.ceil(parameters.margin / binning)
    warnings += edges.warnings
    motion = motion_timeline(scan, parameters, center, views, rows)
    shifts = [each.shift / binning for each in motion.half_turns if each.shift is not None]
    signal = measure_signal(sample, following, shifts)
    tv_weight, time_weight = _weights(parameters, signal, len(views), timeline, rows)
    problem = Problem(
        rows=rows,
        binning=binning,
        width=sample.shape[2],
        margin=margin,
        center=binned_center,
        air=edges.air,
        timeline=timeline,
        frames=frames,
        tv_weight=tv_weight,
        time_weight=time_weight,
    )
    division, memory_limit = fit_in_memory(scan, parameters, problem, views, memory_share)
    chosen = {
        "rows": (rows.start, rows.stop),
        "half_turns": half_turns,
        "center": center,
        "basis_size": basis_size,
        "frames": frames,
        "tv_weight": tv_weight,
        "time_weight": time_weight,
        "margin": margin * binning,
        "memory_limit": memory_limit,
    }
    used = Parameters.model_validate(parameters.model_dump() | scan.settled | chosen)
    slabs, windows = division.slabs, division.windows
    return Plan(used, problem, slabs, windows, division.memory, signal, motion, tuple(warnings))


def _weights(
    parameters: Parameters, signal: Signal, views: int, timeline: Timeline, rows: range
) -> tuple[float, float]:
    """λ1 and λ2: those given, or else those that suit the signal."""
    tv_weight, time_weight = parameters.tv_weight, parameters.time_weight
    if time_weight is None:
        time_weight = choose_time_weight(signal)
    if tv_weight is None:
        slices = len(rows) // parameters.binning
        tv_weight = choose_tv_weight(signal, time_weight, views, timeline, slices)
    return tv_weight, time_weight


def _sample_views(scan: Scan, views: Indices) -> Indices:
    """All of a short scan; of a long one, the same few directions in every half-turn."""
    if len(views) <= _SAMPLE_VIEWS:
        return views
    times = scan.times[views]
    per_half_turn = max(4, int(_SAMPLE_VIEWS / (times[-1] - times[0])))
    wanted = np.arange(times[0], times[-1], 1 / per_half_turn)
    return views[np.unique(np.searchsorted(times, wanted - scan.step / 2))]


def _read_sample(
    scan: Scan, parameters: Parameters, views: Indices, rows: range, center: float
) -> tuple[Floats, Floats]:
    """The sinograms of a few slices spread over `rows`, at `views` and at the views after them."""
    binning = parameters.binning
    tops = range(0, len(rows), binning)
    chosen = {tops[int((i + 0.5) * len(tops) / _SAMPLE_SLICES)] for i in range(_SAMPLE_SLICES)}
    bins = [rows[top : top + binning] for top in sorted(chosen)]
    following = np.where(views + 1 < len(scan.times), views + 1, views - 1)
    both = np.union1d(views, following)
    read = np.concatenate([read_sinograms(scan, parameters, both, b, center)[0] for b in bins])
    return read[:, np.searchsorted(both, views)], read[:, np.searchsorted(both, following)]


def fit_in_memory(
    scan: Scan, parameters: Parameters, problem: Problem, views: Indices, share: float
) -> tuple[Division, int]:
    """The division of the job, and the limit that it was made for."""
    times = scan.times[views]
    workload = Workload(
        problem,
        iterative=parameters.method == "tv",
        views=len(views),
        views_per_half_turn=float(
            np.max(np.searchsorted(times, times + 1) - np.arange(len(times)))
        ),
        rays=len(fold(scan.angles[views], problem.grid.width).angles),
        local_basis=parameters.method == "fbp" or parameters.basis in LOCAL_BASES,
        reading_bytes=working_bytes(scan, parameters, len(views), len(problem.rows)),
    )
    free = share * free_memory()
    limit = int(parameters.memory_limit or _SHARE_OF_FREE_MEMORY * free)
    division = divide(workload, limit)
    if division and division.memory > free:  # a limit meant for a larger machine
        limit = int(_SHARE_OF_FREE_MEMORY * free)
        division = divide(workload, limit)
    if division is None:
        remedy = "Raise it" if limit == parameters.memory_limit else "Free some memory"
        raise ParameterError(
            "memory_limit",
            f"even in its smallest parts this job needs {size_in_words(workload.least_memory())}, "
            f"and may take {size_in_words(limit)}. {remedy}, or use a larger `binning`, or fewer "
            "`rows`, or a smaller `basis_size`.",
        )
    return division, limit
