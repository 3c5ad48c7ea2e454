"""The search for the motion on a GPU: each stage, and then whole jobs, against the CPU."""

import inspect
import re
import sys
from contextlib import nullcontext
from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest

from core.devices.cuda.test_cupy import compile_for
from rectv_core.common.progress import Pause
from rectv_core.devices.cuda.flow import formulas
from rectv_core.devices.cuda.source import read_header
from rectv_core.devices.footprint import Footprints
from rectv_core.devices.placement import start_resident
from rectv_core.devices.select import host, select_device
from rectv_core.numerics.flow.noise import effective_noise
from rectv_core.numerics.flow.output import velocity_during
from rectv_core.numerics.flow.pyramid import Level, downsample, upsample_flow, upsample_frames
from rectv_core.numerics.flow.registration import RegistrationSettings, register
from rectv_core.numerics.flow.timing import update_view_phase
from rectv_core.numerics.flow.validation import validate_flow
from rectv_core.numerics.flow.warps import moving_intervals
from rectv_core.numerics.projection.gridding import Grid
from rectv_core.parameters import Parameters
from rectv_core.pipeline.checkpoints import Checkpoint
from rectv_core.pipeline.distributed import solve_into
from rectv_core.pipeline.reading import read_part
from rectv_core.pipeline.solving import solve_part
from rectv_core.pipeline.steps import lay_out_result
from rectv_core.planning.planner import make_plan
from rectv_core.results.draft import Draft
from rectv_core.scans.opening import scan_from_arrays
from rectv_core.scans.simulation import Foam
from reference import relative_error

SETTINGS = (
    RegistrationSettings(1, end_weight=0.3, jump_exponent=3, adapt_temporal_tv=True),
    RegistrationSettings(1.5, span=2, inpaint_outliers=True),
)
FOAM = Foam(columns=96, rows=2, half_turns=2, per_half_turn=32, motion="flow", speed=4)


def every_stage(device, problem):
    """What each gives, by name. All start from the same, so that none inherits a difference."""
    solver = start_resident(device, problem)
    solver.step()
    inputs, flow, download = solver.examine(), solver.model.flow, device.download
    fine = Level(problem.geometry, problem.sinograms)
    coarse, found = downsample(device, fine), {}
    small = flow.at_rest(device, flow.view_time, flow.intervals, coarse.rows, coarse.width)
    small = replace(
        small, nodes=device.upload(np.float32(np.indices(small.nodes.shape).prod(0) % 5))
    )
    flows = {str(each): register(device, inputs.frames, flow, each, 1) for each in SETTINGS}
    flows |= {
        "validated": validate_flow(device, inputs.frames, flow),
        "upsampled": upsample_flow(small, coarse, fine, 6),
        "clipped": flow.clipped(0.5),
    }
    for name, each in flows.items():
        found |= {name: download(each.nodes), f"trust: {name}": 1 + download(each.trust)}
    volume = device.upload(
        np.float32(np.indices((coarse.rows, 3, *[coarse.width] * 2)).prod(0) % 7)
    )
    moving = moving_intervals(flow, fine.rows)
    return found | {
        "lost": flows["validated"].lost_fraction,
        "offset": update_view_phase(flow, inputs.rows, inputs.ramp, 6).view_phase - flow.view_time,
        "downsampled": download(coarse.sinograms),
        "noise": np.array([effective_noise(device, coarse.sinograms)]),
        "frames": download(upsample_frames(device, volume, coarse, fine, 4)(3)),
        "moving": np.array([(each.number, each.steps, *each.longest) for each in moving]),
        "velocity": velocity_during(flow, 0.7, 1.2, np.array([0, 2.5]), np.arange(0.0, 20, 3)),
    }


@pytest.fixture(scope="module")
def rough(slab):
    return slab(rows=9, frames=5, width=26, views=48, rise=1)


def test_every_stage_is_the_cpu_s(gpus, cpu, rough):
    found, expected = every_stage(gpus[1], rough), every_stage(cpu, rough)
    errors = {name: relative_error(found[name], expected[name]) for name in expected}
    assert not {name: error for name, error in errors.items() if not error < 2e-4}


@pytest.mark.thorough
def test_every_formula_compiles_and_keeps_its_values_in_registers(
    real_cupy, machine, open_gpu, rough, monkeypatch
):
    gpu, written = open_gpu(0), {}

    def kernel_of(formula, kinds):
        written[formula, kinds] = formulas.kernel_of(formula, kinds)
        return written[formula, kinds]

    monkeypatch.setattr(sys.modules[type(gpu.flow).__module__], "kernel_of", kernel_of)
    every_stage(gpu, rough)
    modules = [each for name, each in sys.modules.items() if ".numerics.flow." in name]
    functions = {f for each in modules for _, f in inspect.getmembers(each, inspect.isfunction)}
    assigning = {
        f for f in functions if re.search(r"\(\s*\w+: Floats[^)]*\) -> None", inspect.getsource(f))
    }
    assert {formula for formula, _ in written} == assigning

    kernels = (text.replace(name, f"{name}_{i}") for i, (name, text) in enumerate(written.values()))
    report = compile_for(real_cupy, 90, read_header() + "".join(kernels))
    assert re.findall(r"(\d+) bytes stack frame", report) == ["0"] * len(written)


@cache
def planned(method, foam=FOAM):
    """A foam of one row is repeated in eight, along which nothing moves."""
    parameters = Parameters(method=method, center=foam.center, iterations=12, frames=4)
    projections, flats, darks = (
        each.repeat(8 if foam.rows == 1 else 1, 1) for each in foam.counts()
    )
    scan = scan_from_arrays(projections, foam.degrees, parameters, flats=flats, darks=darks)
    return scan, make_plan(scan, parameters)


def solved(folder, method, *devices):
    """The arrays of a result. Each device but the last is stopped after three more iterations."""
    folder.mkdir()
    (scan, plan), draft, checkpoint = planned(method), Draft(folder), Checkpoint(folder / "c", 1e9)
    draft.keep_layout(lay_out_result(draft.file, plan))
    for leg, device in enumerate(devices, 1):
        heard = []

        def stop(progress, leg=leg, heard=heard):
            heard.append(progress.iteration)
            if progress.iteration == 3 * leg and leg < len(devices):
                raise Pause

        with pytest.raises(Pause) if leg < len(devices) else nullcontext():
            solve_into(device, scan, plan, 0, draft, checkpoint=checkpoint, report=stop, show=id)
        assert min(each for each in heard if each is not None) == 3 * (leg - 1)
    with h5py.File(draft.file) as file:
        names = (
            ["data/volume", "motion/velocity", "motion/trust"]
            if method == "flow"
            else ["data/volume"]
        )
        return [file["entry"][name][...] for name in names]


@pytest.mark.parametrize("method", ["tv", "flow"])
def test_a_part_resumes_on_a_gpu_and_ends_as_on_the_cpu(gpus, cpu, method, tmp_path):
    expected = solved(tmp_path / "cpu", method, cpu)
    found = solved(tmp_path / "gpu", method, gpus[0], gpus[1], cpu, gpus[0])
    assert max(map(relative_error, found, expected)) < 2e-3


def solution_on(device, foam=FOAM):
    scan, plan = planned("flow", foam)
    return solve_part(device, plan, plan.parts[0], read_part(scan, plan, plan.parts[0]), id)


def test_the_search_brings_no_field_to_the_host_and_seldom_waits(machine):
    solution = solution_on(gpu := select_device("cuda"))
    assert solution.flow.device is solution.device is gpu
    # Four times, three sums for each view; and else a few numbers for each interval or row.
    numbers = 4 * 3 * len(FOAM.degrees) + machine.counts["host waits"] * 4 * solution.flow.intervals
    assert machine.counts["bytes out"] <= 4 * numbers < solution.flow.nodes.nbytes / 4
    assert machine.counts["host waits"] < 160


@pytest.mark.parametrize("known", [True, False])
def test_without_room_on_the_gpu_the_search_keeps_its_levels_on_the_host(machine, cpu, known):
    tall = replace(FOAM, columns=32, rows=1, speed=2)
    gpu, expected = select_device("cuda"), solution_on(cpu, tall)
    room = Footprints.of(
        Grid(32), frames=5, views=64, directions=round(tall.per_half_turn), flow_rows=8
    )
    room = room.streamed.needs(2)
    machine.memory, machine.limit = [room if known else 2**30, 0], room
    found = solution_on(gpu, tall)
    assert found.flow.device is found.device is host()
    assert machine.counts["launches on 0"]
    assert relative_error(found.device.download(found.volume), expected.volume) < 2e-3
    assert relative_error(found.flow.on(host()).nodes, expected.flow.nodes) < 2e-3
