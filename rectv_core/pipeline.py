"""A whole job in one process: read, correct, plan, solve, write."""

import time
from collections.abc import Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path
from threading import Event
from typing import TypeVar

import numpy as np

from rectv_core.arrays import Array, Indices
from rectv_core.corrections import Repairs
from rectv_core.devices.base import Device
from rectv_core.devices.select import select_device
from rectv_core.parameters import Parameters
from rectv_core.parts import read_part, write_part
from rectv_core.planning.plan import Plan
from rectv_core.planning.planner import make_plan
from rectv_core.progress import Meter, Progress, Reporter, Stage, report_nothing
from rectv_core.results import Summary, Volume, describe, new_result
from rectv_core.scans import open_scan, scan_from_arrays
from rectv_core.scans.scan import Scan, Stack
from rectv_core.solving import solve_part

T = TypeVar("T")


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
        plan = make_plan(opened, parameters)
        with new_result(output, plan.problem.shape) as volume:
            summary = run(device, opened, plan, volume, report)
            describe(volume, plan.problem.frame_times, plan.problem.slice_rows, summary)
    return summary


def run(device: Device, scan: Scan, plan: Plan, out: Volume, report: Reporter) -> Summary:
    """Solve the parts in turn, while one thread reads the next and another writes the last."""
    started, parts = time.monotonic(), plan.parts
    meter = Meter(report, len(parts), plan.parameters.iterations)
    stopped = Event()
    scan = replace(scan, projections=_Interruptible(scan.projections, stopped))
    repairs, histories = Repairs(), []
    writes: list[Future[tuple[float, float]]] = []
    with ThreadPoolExecutor(2, "rectv-io") as pool:
        try:
            reading = pool.submit(read_part, scan, plan, parts[0])
            for number, part in enumerate(parts):
                meter.begin(number)
                data = _await(reading, meter, "reading")
                if number + 1 < len(parts):
                    reading = pool.submit(read_part, scan, plan, parts[number + 1])
                meter.tell("solving")
                solution = solve_part(device, plan, part, data, meter.iterated)
                if writes:
                    _await(writes[-1], meter, "writing")
                writes.append(pool.submit(write_part, plan, part, solution, out))
                repairs += data.repairs
                histories.append(solution.objective)
                del data, solution  # before the next part takes its memory
            meter.begin(len(parts))
            lows, highs = zip(*(_await(write, meter, "writing") for write in writes), strict=True)
        finally:
            stopped.set()
    objective = _total(histories)
    return Summary(
        parameters=plan.parameters.model_copy(update={"device": device.name}),
        shape=plan.problem.shape,
        warnings=[*plan.warnings, *repairs.warnings()],
        iterations=max(0, len(objective) - 1),
        objective=objective,
        seconds=time.monotonic() - started,
        display_range=(min(lows), max(highs)),
    )


def warm_up() -> None:
    """Compile the kernels, or load them from disk, so that the first job does not wait for that."""
    parameters = Parameters(values="attenuation", center=7.5, iterations=1)
    scan = scan_from_arrays(np.zeros((16, 1, 16), np.float32), np.arange(16) * 22.5, parameters)
    plan = make_plan(scan, parameters)
    run(select_device("auto"), scan, plan, np.empty(plan.problem.shape), report_nothing)


def _await(future: Future[T], meter: Meter, stage: Stage) -> T:
    """Keep reporting while we wait, since a report is the caller's chance to cancel."""
    meter.tell(stage)
    while not wait([future], timeout=0.5).done:
        meter.tell(stage)
    return future.result()


def _total(histories: list[list[float]]) -> list[float]:
    """The sum of the parts' objectives, each held at its last value once its part had stopped."""
    longest = max(map(len, histories))
    return [sum(history[min(i, len(history) - 1)] for history in histories) for i in range(longest)]


class _Interruptible:
    """Projections whose reader gives up at its next block once the job has ended."""

    def __init__(self, stack: Stack, stopped: Event) -> None:
        self.shape, self.dtype = stack.shape, stack.dtype
        self._stack, self._stopped = stack, stopped

    def read(self, images: Indices, rows: slice) -> Array:
        if self._stopped.is_set():
            raise CancelledError
        return self._stack.read(images, rows)
