"""All the steps of a job in one process, with no files between them."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rectv_core.common.progress import Progress, Reporter, report_nothing
from rectv_core.devices.select import release_gpus, select_device
from rectv_core.numerics.device import Device
from rectv_core.parameters import Parameters
from rectv_core.parameters.solver import DeviceName, MethodName
from rectv_core.pipeline.steps import finish, lay_out_result, solve_parts
from rectv_core.pipeline.summary import summarise
from rectv_core.pipeline.tuning import first_plan, tuned_plan
from rectv_core.pipeline.writing import Output
from rectv_core.planning.duration import Throughput
from rectv_core.planning.plan import Plan
from rectv_core.planning.planner import make_plan
from rectv_core.results.file import Summary, new_file
from rectv_core.scans.opening import open_scan, scan_from_arrays
from rectv_core.scans.scan import Scan


def reconstruct_file(
    scan: Path,
    output: Path,
    parameters: Parameters,
    *,
    roots: Sequence[Path] | None = None,
    report: Reporter = report_nothing,
    throughput: Throughput | None = None,
) -> Summary:
    """Reconstruct the scan at a path within `roots`. `output` appears whole or not at all."""
    with open_scan(scan, parameters, roots) as opened:
        report(Progress("preparing", 0))
        device = select_device(parameters.device)
        first = first_plan(device, opened, parameters)
        with new_file(output, first.plan.problem.shape) as file:
            plan = tuned_plan(device, first, report).with_provenance(opened)
            layout = lay_out_result(file, plan)
            with layout.filling(file) as out:
                summary = run(device, opened, plan, out, report)
            finish(plan, summary, file, layout)
    if throughput:
        throughput.learn(plan.effort, device.name, summary.seconds)
    return summary


def run(device: Device, scan: Scan, plan: Plan, out: Output, report: Reporter) -> Summary:
    """Solve every part of a plan into `out`."""
    started = time.monotonic()
    try:
        outcomes = solve_parts(device, scan, plan, out, report)
    finally:
        release_gpus()
    return summarise(plan, outcomes, time.monotonic() - started)


def warm_up(device: DeviceName = "auto", method: MethodName = "fbp") -> None:
    """Run a tiny job, to load the kernels that a method needs. A first preview needs FBP's."""
    # Wide enough, and with enough iterations, to search for the motion on two levels.
    columns, views = 96, 32
    parameters = Parameters(
        method=method, values="attenuation", center=(columns - 1) / 2, margin=0, iterations=5
    )
    noise = np.random.default_rng(0).random((views, 2, columns), np.float32)
    scan = scan_from_arrays(noise, np.arange(views) * 360 / views, parameters)
    plan = make_plan(scan, parameters)
    run(select_device(device), scan, plan, {"volume": np.empty(plan.problem.shape)}, report_nothing)
