"""One slice, reconstructed for each of several values of a parameter.

Each image is what the whole job would give with that value typed in, so the job is planned once,
and only the value and what follows from it are changed. Stripes, edges and motion stay as they were
judged at the job's own centre, so that the images of a sweep of centres differ in nothing else.
Weights are never tuned, as in a job that is given any of them.
"""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rectv_core.common.arrays import Floats, Indices
from rectv_core.common.errors import ParameterError
from rectv_core.common.progress import Progress, ProgressMeter, Reporter, report_nothing
from rectv_core.corrections.repairs import Repairs
from rectv_core.corrections.sinograms import read_sinograms
from rectv_core.methods import METHODS, TV
from rectv_core.methods.problem import Part, Piece, Problem
from rectv_core.numerics.device import Device
from rectv_core.parameters import Parameters
from rectv_core.parameters.sweep import Sweep, Swept, exactly
from rectv_core.pipeline.inspection import plan_with_ample_memory
from rectv_core.pipeline.reading import kept_data, measurements_of
from rectv_core.pipeline.reference import subtract_reference
from rectv_core.pipeline.solving import solve_part
from rectv_core.pipeline.steps import progress_watcher
from rectv_core.pipeline.summary import Outcome, summarise
from rectv_core.pipeline.writing import write_part
from rectv_core.planning.budget import MemoryBudget, memory_budget
from rectv_core.planning.choice import may_follow
from rectv_core.planning.fitting import fit_in_memory
from rectv_core.planning.plan import Plan
from rectv_core.planning.selection import select_half_turns, views_during
from rectv_core.planning.timing import with_weights
from rectv_core.results.file import PlaneSink, Summary, describe, new_result
from rectv_core.scans.scan import Scan
from rectv_core.survey.sampling import binned_column

# The parameters on which the choice of the method and of `tv_weight` depends.
_AFFECT_CHOICES = "time_weight", "basis_size"


@dataclass(frozen=True)
class _Trial:
    """One value, over one window of time."""

    index: int
    plan: Plan
    part: Part


def run_sweep(
    device: Device,
    scan: Scan,
    parameters: Parameters,
    sweep: Sweep,
    output: Path,
    report: Reporter = report_nothing,
    budgets: Sequence[MemoryBudget] = (),
) -> Summary:
    """Write a result file whose slice i shows `sweep.values[i]`."""
    started = time.monotonic()
    report(Progress("preparing", 0))
    views = scan.views(*select_half_turns(scan, parameters.half_turns))
    _check(scan, parameters, sweep, len(views))
    job = plan_with_ample_memory(scan, parameters)
    plans = _plans(scan, parameters, job, sweep, views, budgets or [memory_budget(device)])
    frames, _, width, _ = plans[0].problem.shape
    shape = (frames, len(plans), width, width)
    with new_result(output, shape) as volume:
        outcomes = _solve(device, scan, plans, views, volume, report)
        summary = summarise(job, outcomes, time.monotonic() - started)
        used = {"frames": frames} | (
            {"tv_weight": None} if _tv_weight_varies(parameters, sweep) else {}
        )
        summary = summary.model_copy(
            update={
                "shape": shape,
                "parameters": summary.parameters.model_copy(update=used),
                "warnings": [*summary.warnings, *_no_effect_warning(job, sweep)],
                "objective": [],  # each value has its own
                "provenance": plans[0].with_provenance(scan).provenance,
            }
        )
        row = job.problem.slice_rows[job.problem.slices // 2]
        describe(volume, plans[0].problem.frame_times, np.full(len(plans), row), summary)
        volume.file["entry/process/sweep"] = sweep.model_dump_json()
    return summary


def _check(scan: Scan, parameters: Parameters, sweep: Sweep, views: int) -> None:
    method, swept = METHODS.get(parameters.method), sweep.parameter
    if method and swept not in ("center", *method.settings):
        raise ParameterError(
            "sweep",
            f"{method.name.upper()} does not use {swept}. Sweep center, or leave out method.",
        )
    limits = {"center": (0, scan.projections.shape[2] - 1), "basis_size": (1, views)}
    low, high = limits.get(sweep.parameter, (0, np.inf))
    for value in sweep.values:
        if not low <= value <= high:
            raise ParameterError(
                "sweep",
                f"{sweep.parameter} must be from {low} to {high} for this scan, "
                f"not {exactly(value)}.",
            )


def _tv_weight_varies(given: Parameters, sweep: Sweep) -> bool:
    """Whether the job would choose another `tv_weight` for each value."""
    return given.tv_weight is None and sweep.parameter in _AFFECT_CHOICES


def _no_effect_warning(job: Plan, sweep: Sweep) -> list[str]:
    in_time = sweep.parameter in ("time_weight", "change_weight")
    if in_time and job.method.key_frames(job.problem.timeline.size) == 1:
        return [f"With one basis function {sweep.parameter} has no effect. Raise basis_size."]
    return []


def _plans(
    scan: Scan,
    given: Parameters,
    job: Plan,
    sweep: Sweep,
    views: Indices,
    budgets: Sequence[MemoryBudget],
) -> list[Plan]:
    """For each value, a plan of the job's middle slice."""
    middle, solved = job.problem.slices // 2, job.problem.solved
    # TV between rows adds to the smoothing that the weights are judged by. One row on each side
    # supplies nearly all of it.
    reach = job.problem.reach or int(sweep.parameter != "center")
    before, after = min(reach, middle - solved.start), min(reach, solved.stop - middle - 1)
    slab = Piece(middle, middle + 1, before, after)
    frames = job.problem.frames
    if sweep.parameter == "basis_size":
        frames = given.frames or round(max(sweep.values))
    plans = []
    for value in sweep.values:
        problem, method = (
            replace(_varied(job.problem, sweep.parameter, value), frames=frames),
            job.method,
        )
        if sweep.parameter in _AFFECT_CHOICES:
            tried = given.model_copy(update={sweep.parameter: value})
            method = method if may_follow(tried, problem.timeline) else TV
            problem = with_weights(scan, problem, tried, method, job.signal, job.motion, len(views))
        # A reach as long as the slab keeps it in one piece.
        rows = problem.detector_rows(slab.solved)
        thin = replace(problem, rows=rows, reach=len(slab.solved), beyond=(0, 0))
        windows = fit_in_memory(scan, given, method, thin, views, budgets)[0].windows
        parameters = job.parameters.model_copy(update={"method": method.name})
        plans.append(
            replace(job, parameters=parameters, problem=problem, slabs=(slab,), windows=windows)
        )
    return plans


def _varied(problem: Problem, parameter: Swept, value: float) -> Problem:
    """The problem with `value` for one parameter, and nothing else changed."""
    match parameter:
        case "center":
            return replace(problem, center=binned_column(value, problem.binning))
        case "tv_weight":
            return replace(problem, tv_weight=value)
        case "time_weight":
            return replace(problem, time_weight=value)
        case "change_weight":
            return replace(problem, change_weight=value)
        case "basis_size":
            return replace(problem, timeline=replace(problem.timeline, size=round(value)))


def _solve(
    device: Device, scan: Scan, plans: list[Plan], views: Indices, out: PlaneSink, report: Reporter
) -> list[Outcome]:
    """Read each stretch of views once, and solve every trial that needs it."""
    parameters, by_views = plans[0].parameters, _trials_by_views(scan, plans, views)
    rows = plans[0].problem.detector_rows(plans[0].slabs[0].solved)
    meter = ProgressMeter(report, sum(map(len, by_views.values())), parameters.iterations)
    outcomes: list[Outcome] = []
    for (first, last), trials in by_views.items():
        meter.tell("reading")
        during = np.arange(first, last + 1)
        kept = kept_data(scan, trials[0].plan, trials[0].part)
        sinograms, repairs = read_sinograms(scan, parameters, during, rows, parameters.center, kept)
        center = None
        for trial in trials:
            meter.begin(len(outcomes))
            meter.tell("solving")
            if center != (center := trial.plan.problem.center):  # nothing else changes the data
                data = measurements_of(scan, trial.plan.problem, during, sinograms, repairs)
                data = subtract_reference(device, trial.plan, trial.part, data)
            solution = solve_part(device, trial.plan, trial.part, data, progress_watcher(meter))
            arrays = {"volume": _SweepSlice(out, trial.index)}
            contrast = write_part(trial.plan, trial.part, solution, arrays)
            # Every value sees the same repairs, which are counted once.
            counted = Repairs() if trial.index else repairs
            outcomes.append(Outcome(device.name, counted, solution.objective, contrast))
            del solution  # before the next one takes its memory
    return outcomes


def _trials_by_views(
    scan: Scan, plans: list[Plan], views: Indices
) -> dict[tuple[int, int], list[_Trial]]:
    """The trials, by the first and the last view that they need."""
    by_views = defaultdict(list)
    for index, plan in enumerate(plans):
        for part in plan.parts:
            during = views_during(scan, views, plan.problem, part.window.solved)
            by_views[during[0], during[-1]].append(_Trial(index, plan, part))
    return by_views


@dataclass(frozen=True)
class _SweepSlice:
    """Writes the job's middle slice as slice `index` of the sweep's volume."""

    volume: PlaneSink
    index: int

    def __setitem__(self, index_in_job: tuple[int, int], image: Floats) -> None:
        self.volume[index_in_job[0], self.index] = image
