"""The steps of every job: `make_plan`, then `solve_parts`, then `finish`.

Parts need nothing from each other, so any process may solve any of them, in any order.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import h5py

from rectv_core.common.progress import Meter, Reporter
from rectv_core.corrections.repairs import Repairs
from rectv_core.method.device import Device
from rectv_core.pipeline.checkpoints import Checkpoint
from rectv_core.pipeline.reading import Reader
from rectv_core.pipeline.solving import Solution, SolverStatus, solve_part
from rectv_core.pipeline.unfollowed import lost_half_turns, unfollowed
from rectv_core.pipeline.writing import Outcome, Output, write_part
from rectv_core.planning.nodes import NodeGrid
from rectv_core.planning.plan import Part, Plan
from rectv_core.results.contrast import widest
from rectv_core.results.file import Summary, describe, new_result
from rectv_core.results.motion import new_motion
from rectv_core.scans.scan import Scan


def solve_parts(
    device: Device,
    scan: Scan,
    plan: Plan,
    parts: Sequence[Part],
    out: Output,
    report: Reporter,
    watch: Callable[[SolverStatus], None] | None = None,
    checkpoint: Checkpoint | None = None,
) -> list[Outcome]:
    """Solve `parts` in turn, while one thread reads the next and another writes the last.

    The percent reported is of these parts alone. A `checkpoint` serves a single part.
    """
    meter = Meter(report, len(parts), plan.parameters.iterations)
    outcomes: list[Future[Outcome]] = []

    def iterated(status: SolverStatus) -> None:
        meter.iterated(status.iteration, status.done)
        if watch:
            watch(status)

    def write(part: Part, solution: Solution, repairs: Repairs) -> Outcome:
        usual = write_part(plan, part, solution, out)
        lost = lost_half_turns(plan, part, solution)
        return Outcome(device.name, repairs, solution.objective, usual, lost, solution.cramped)

    with ThreadPoolExecutor(1, "rectv-write") as writer, Reader(scan, plan) as reader:
        reading = reader.start(parts[0])
        for number, part in enumerate(parts):
            meter.begin(number)
            data = meter.wait_for(reading, "reading")
            if number + 1 < len(parts):
                reading = reader.start(parts[number + 1])
            meter.tell("solving")
            solution = solve_part(device, plan, part, data, iterated, checkpoint)
            if outcomes:
                meter.wait_for(outcomes[-1], "writing")
            outcomes.append(writer.submit(write, part, solution, data.repairs))
            del data, solution  # before the next part takes its memory
        meter.begin(len(parts))
        meter.wait_for(outcomes[-1], "writing")
    return [written.result() for written in outcomes]


@contextmanager
def new_output(path: Path, plan: Plan) -> Iterator[Output]:
    """In a result file that appears at `path` only when the block has ended well."""
    with new_result(path, plan.problem.shape) as volume:
        motion = None
        if plan.parameters.method == "flow":
            motion = new_motion(volume.file, NodeGrid(plan.problem).coordinates, plan.parameters)
        yield Output(volume, motion)


def finish(plan: Plan, outcomes: Sequence[Outcome], seconds: float, out: Output) -> Summary:
    """Sum the job up. If `out` is in a file, that gets its axes and provenance."""
    summary = summarise(plan, outcomes, seconds)
    if isinstance(out.volume, h5py.Dataset):
        describe(out.volume, plan.problem.frame_times, plan.problem.slice_rows, summary)
    return summary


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
        warnings=[*plan.warnings, *unfollowed(outcomes), *repairs.warnings()],
        iterations=max(0, longest - 1),
        objective=objective,
        seconds=seconds,
        display_range=(contrast.low, contrast.high),
        provenance=plan.provenance,
    )
