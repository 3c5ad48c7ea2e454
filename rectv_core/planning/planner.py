"""From a scan and the user's parameters to a plan in which nothing is left open."""

import math

from rectv_core.arrays import Indices
from rectv_core.bases import Timeline
from rectv_core.center import find_center
from rectv_core.devices.base import Device
from rectv_core.errors import ParameterError
from rectv_core.parameters import Parameters
from rectv_core.planning.division import Division
from rectv_core.planning.fitting import fit_in_memory
from rectv_core.planning.plan import Plan, Problem
from rectv_core.planning.sampling import binned_column, examine
from rectv_core.planning.selection import select_half_turns, select_rows, time_span
from rectv_core.regularisation import Signal, choose_time_weight, choose_tv_weight
from rectv_core.scans.scan import Scan


def make_plan(
    scan: Scan, parameters: Parameters, memory_share: float = 1, device: Device | None = None
) -> Plan:
    """Reads only a bounded sample of the scan, however large that is.

    A part may count on `memory_share` of what is free, when others run beside it. The parts
    suit `device`, if that is known, but any other can solve them too.
    """
    rows, half_turns = select_rows(scan, parameters), select_half_turns(scan, parameters)
    views, binning = scan.views(*half_turns), parameters.binning
    start, stop = time_span(scan, views)
    basis_size, frames = _sizes(parameters, stop - start, len(views))
    timeline = Timeline(start, stop, basis_size if parameters.method == "tv" else frames)
    center, doubts = _center(scan, parameters, views, rows)
    found = examine(scan, parameters, views, rows, center)
    margin = (
        found.edges.margin if parameters.margin is None else math.ceil(parameters.margin / binning)
    )
    tv_weight, time_weight = _weights(parameters, found.signal, len(views), timeline, rows)
    problem = Problem(
        rows=rows,
        binning=binning,
        width=scan.projections.shape[2] // binning,
        margin=margin,
        center=binned_column(center, binning),
        air=found.edges.air,
        timeline=timeline,
        frames=frames,
        tv_weight=tv_weight,
        time_weight=time_weight,
    )
    division, memory_limit = fit_in_memory(scan, parameters, problem, views, memory_share, device)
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
    return Plan(
        parameters=used,
        problem=problem,
        slabs=division.slabs,
        windows=division.windows,
        memory=division.memory,
        signal=found.signal,
        motion=found.motion,
        lit_rows=found.lit_rows,
        warnings=(*scan.warnings, *doubts, *found.edges.warnings, *_cautions(problem, division)),
    )


def _sizes(parameters: Parameters, half_turns: float, views: int) -> tuple[int, int]:
    """`basis_size` and `frames`."""
    for field in ("basis_size", "frames"):
        if (count := getattr(parameters, field)) and count > views:
            raise ParameterError(field, f"{count} is more than the {views} projections.")
    basis_size = parameters.basis_size or (1 if half_turns < 1.25 else round(2 * half_turns))
    return basis_size, parameters.frames or basis_size


def _center(
    scan: Scan, parameters: Parameters, views: Indices, rows: range
) -> tuple[float, list[str]]:
    """The one given, or else the one found, with any warning that comes with it."""
    if (center := parameters.center) is None:
        found = find_center(scan, parameters, views, rows)
        return found.column, [found.warning] if found.warning else []
    if not 0 <= center <= (last := scan.projections.shape[2] - 1):
        raise ParameterError("center", f"{center:g} is not among the scan's columns, 0 to {last}.")
    return center, []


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


def _cautions(problem: Problem, division: Division) -> list[str]:
    timeline, cautions = problem.timeline, []
    if (covered := timeline.stop - timeline.start) < 0.95:
        cautions.append(
            f"The projections cover only {180 * covered:.0f}° of the 180° that a slice needs, so "
            "edges in the missing directions are smeared."
        )
    if (work := division.work) > 2:
        cautions.append(
            f"Memory allows only small parts, whose overlaps make {work:.1f} times the work. "
            "With more memory, `binning` or fewer `half_turns`, this job is quicker."
        )
    return cautions
