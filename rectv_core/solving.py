"""Solving one part of a plan on a device."""

from collections.abc import Callable

from rectv_core.bases import basis_weights
from rectv_core.devices.base import Device
from rectv_core.fbp import filtered_backprojection, half_turn_weights
from rectv_core.parts import Measurements, Solution
from rectv_core.planning.plan import Part, Plan
from rectv_core.projection.projector import Projector
from rectv_core.solver import Solver, iterate


def solve_part(
    device: Device,
    plan: Plan,
    part: Part,
    data: Measurements,
    watch: Callable[[int, float], None],
) -> Solution:
    """`watch` hears of each iteration, with an estimate of the share of the part that is done."""
    problem, parameters = plan.problem, plan.parameters
    timeline = problem.timeline.section(part.window.solved)
    windows = half_turn_weights(data.times, timeline.times)
    # A smooth start spares the iterations that would go into removing its noise.
    filter = parameters.filter if parameters.method == "fbp" else "hann"
    volume = filtered_backprojection(device, data.geometry, data.sinograms, windows, filter)
    if parameters.method == "fbp":
        return Solution(device.download(volume), [])

    weights = basis_weights(parameters.basis, timeline, data.times)
    solver = Solver(
        Projector(device, data.geometry, weights),
        device.upload(data.geometry.to_spectra(data.sinograms)),
        volume,
        problem.tv_weight,
        time_scale=problem.time_weight / timeline.interval,
    )
    objective = iterate(solver, parameters.iterations, parameters.tolerance, watch)
    return Solution(device.download(volume), objective)
