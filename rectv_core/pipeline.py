"""A whole job in one process: read, correct, plan, solve, write."""

import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np

from rectv_core.corrections import Repairs
from rectv_core.devices.base import Device
from rectv_core.devices.select import select_device
from rectv_core.parameters import Parameters
from rectv_core.parts import Outcome, Solution, summarise, write_part
from rectv_core.planning.plan import Part, Plan
from rectv_core.planning.planner import make_plan
from rectv_core.progress import Meter, Progress, Reporter, report_nothing
from rectv_core.reading import Reader
from rectv_core.results import Summary, Volume, describe, new_result
from rectv_core.scans import open_scan, scan_from_arrays
from rectv_core.scans.scan import Scan
from rectv_core.solving import Moment, solve_part


def reconstruct_file(
    scan: Path,
    output: Path,
    parameters: Parameters,
    *,
    roots: Sequence[Path] | None = None,
    report: Reporter = report_nothing,
) -> Summary:
    """Reconstruct the scan at a path within `roots`. `output` appears whole or not at all."""
    report(Progress("preparing", 0))
    device = select_device(parameters.device)
    with open_scan(scan, parameters, roots) as opened:
        plan = make_plan(opened, parameters, device=device)
        with new_result(output, plan.problem.shape) as volume:
            summary = run(device, opened, plan, volume, report)
            describe(volume, plan.problem.frame_times, plan.problem.slice_rows, summary)
    return summary


def run(device: Device, scan: Scan, plan: Plan, out: Volume, report: Reporter) -> Summary:
    """Solve the parts in turn, while one thread reads the next and another writes the last."""
    started, parts = time.monotonic(), plan.parts
    meter = Meter(report, len(parts), plan.parameters.iterations)
    outcomes: list[Future[Outcome]] = []

    def watch(moment: Moment) -> None:
        meter.iterated(moment.iteration, moment.done)

    def write(part: Part, solution: Solution, repairs: Repairs) -> Outcome:
        usual = write_part(plan, part, solution, out)
        return Outcome(device.name, repairs, solution.objective, usual)

    with ThreadPoolExecutor(1, "rectv-write") as writer, Reader(scan, plan) as reader:
        reading = reader.start(parts[0])
        for number, part in enumerate(parts):
            meter.begin(number)
            data = meter.wait_for(reading, "reading")
            if number + 1 < len(parts):
                reading = reader.start(parts[number + 1])
            meter.tell("solving")
            solution = solve_part(device, plan, part, data, watch)
            if outcomes:
                meter.wait_for(outcomes[-1], "writing")
            outcomes.append(writer.submit(write, part, solution, data.repairs))
            del data, solution  # before the next part takes its memory
        meter.begin(len(parts))
        meter.wait_for(outcomes[-1], "writing")
    return summarise(plan, [done.result() for done in outcomes], time.monotonic() - started)


def warm_up() -> None:
    """Compile the kernels, or load them from disk, so that the first job does not wait for that."""
    parameters = Parameters(values="attenuation", center=7.5, iterations=1)
    scan = scan_from_arrays(np.zeros((16, 1, 16), np.float32), np.arange(16) * 22.5, parameters)
    plan = make_plan(scan, parameters)
    run(select_device("auto"), scan, plan, np.empty(plan.problem.shape), report_nothing)
