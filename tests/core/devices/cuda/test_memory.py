"""What is placed where, and what happens when a GPU's memory runs out."""

import gc
import sys
import tracemalloc
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np
import pytest

import cupy_double
import rectv
from rectv_core.common.errors import RectvError
from rectv_core.common.progress import report_nothing
from rectv_core.devices.footprint import (
    Footprints,
    flow_footprint,
    footprints_of,
    registration_footprint,
)
from rectv_core.devices.placement import backproject, start_resident, start_solver, start_streamed
from rectv_core.devices.select import host, select_device
from rectv_core.devices.solver import ResidentSolver
from rectv_core.devices.streaming import StreamedSolver
from rectv_core.numerics.flow.registration import RegistrationSettings, register
from rectv_core.numerics.flow.validation import validate_flow
from rectv_core.numerics.projection.unmeasured import UnmeasuredRays
from rectv_core.parameters import Parameters
from rectv_core.pipeline.in_process import run
from rectv_core.planning.budget import memory_budget
from rectv_core.planning.planner import make_plan
from rectv_core.scans.opening import scan_from_arrays
from reference import relative_error

ROWS = 24


@pytest.fixture(autouse=True)
def no_collector():
    """A failed attempt must let go of its arrays at once."""
    gc.disable()
    yield
    gc.enable()


@pytest.fixture(scope="module")
def tall(slab):
    return slab(rows=ROWS, frames=8, width=40, views=40)


@pytest.fixture(scope="module")
def footprints(tall):
    return Footprints.of(tall.geometry.grid, 8, 40, len(tall.geometry.folding.angles))


@pytest.fixture(scope="module")
def is_right(cpu, tall):
    whole = start_resident(cpu, tall)
    whole.step()

    def is_right(solver):
        solver.step()
        return relative_error(solver.result(), whole.result()) < 1e-5

    return is_right


def assert_nothing_is_left(machine):
    """Once the GPUs have done their work, and read what was on its way to them."""
    assert machine.used.total() == 0
    sys.modules["rectv_core.devices.cuda.device"].release()
    assert not machine.pinned


def test_the_estimates_are_close_and_not_low(machine, open_gpu, tall, footprints):
    solvers = start_resident(open_gpu(0), tall), start_streamed([open_gpu(1)], tall, 6)
    solvers[0].unmeasured = UnmeasuredRays(tall.geometry, tall.sinograms[0])
    solvers[0].refill()
    assert 0.9 < machine.used[0] / footprints.resident.needs(ROWS) < 1
    assert 0.9 < machine.used[1] / footprints.streamed.needs(6) < 1
    del solvers
    assert_nothing_is_left(machine)


def test_a_refill_fits_in_the_estimate(machine, open_gpu, slab):
    flat = slab(rows=1, frames=2, width=60, views=500)
    solver = start_resident(open_gpu(0), flat)
    solver.unmeasured = UnmeasuredRays(flat.geometry, np.float32(flat.sinograms[0] > 0))
    solver.refill()
    assert 0.85 < machine.peak[0] / footprints_of(flat.geometry, flat.weights).resident.needs(1) < 1


def test_slabs_that_fit_stay_on_the_first_gpu(machine, tall, footprints, is_right):
    machine.memory = [1.01 * footprints.resident.needs(ROWS)] * 2
    device = select_device("cuda")
    for _ in range(2):  # the second finds the memory of the first in CuPy's pool
        assert isinstance(start_solver(device, tall), ResidentSolver)
    assert is_right(start_solver(device, tall))
    assert {stream._gpu for stream in machine.streams} == {0}


@pytest.mark.parametrize("heights", [(5, 3), (1, None), (5, 0.5), (0.5, 5)], ids=str)
def test_a_larger_slab_streams_through_the_gpus_that_have_room(
    machine, tall, footprints, is_right, heights
):
    machine.memory = [footprints.streamed.needs(each + 0.3) if each else 0 for each in heights]
    assert is_right(start_solver(select_device("cuda"), tall))
    assert machine.counts["refused allocations"] == 0
    for number, height in enumerate(heights):
        assert bool(machine.counts[f"launches on {number}"]) == ((height or 0) >= 1)


def test_running_out_of_memory_retries_with_smaller_chunks(gpus, tall, footprints, is_right):
    pool = sys.modules["cupy"].get_default_memory_pool()
    pool.set_limit(int(footprints.streamed.needs(2.5)))  # while the GPU seems all but empty
    try:
        solver = start_solver(gpus[0], tall)
    finally:
        pool.set_limit(0)
    assert isinstance(solver, StreamedSolver)
    assert is_right(solver)


def test_cufft_running_out_of_memory_is_retried_too(machine, tall, is_right, monkeypatch):
    failures, make = [cupy_double.fft.CuFFTError(2)], cupy_double.fft.PlanNd

    def plan(**arguments):
        if failures:
            raise failures.pop()
        return make(**arguments)

    monkeypatch.setattr(cupy_double.fft, "PlanNd", plan)
    assert is_right(start_solver(select_device("cuda"), tall))
    failures.append(cupy_double.fft.CuFFTError(6))  # any other failure is not hidden
    with pytest.raises(RuntimeError, match="cuFFT error 6"):
        start_solver(select_device("cuda"), tall)


@pytest.mark.parametrize("known", [True, False])
def test_filtered_backprojection_goes_in_chunks(machine, cpu, tall, footprints, known):
    room = footprints.backprojected.needs(5.9)
    machine.memory, machine.limit = [room if known else 2**30], room
    problem = tall.geometry, tall.sinograms, tall.start, "ramp"
    _, found = backproject(select_device("cuda"), *problem)
    assert relative_error(found, backproject(cpu, *problem)[1]) < 1e-5
    assert (machine.counts["refused allocations"] == 0) == known


@pytest.mark.parametrize("known", [True, False])
def test_too_little_for_one_row_is_a_clear_error(machine, tall, footprints, known):
    room = footprints.streamed.needs(0.5)
    machine.memory, machine.limit = [room if known else 2**30], room
    with pytest.raises(RectvError, match=r"needs at least [\d.]+ MB.* are free.*`binning`"):
        start_solver(select_device("cuda"), tall)


@pytest.mark.parametrize("method", ["tv", "fbp"])
def test_a_job_runs_within_the_gpu_that_it_was_planned_for(machine, method):
    noise = np.random.default_rng(0).random((64, 20, 48), np.float32)
    given = {"values": "attenuation", "center": 23.5, "margin": 0, "basis_size": 32}
    parameters = Parameters(method=method, iterations=1, **given)
    scan = scan_from_arrays(noise, np.arange(64) * 11.25, parameters)
    machine.memory = [30e6 if method == "tv" else 3e6] * 2
    device = select_device("cuda")
    plan = make_plan(scan, parameters, [memory_budget(device)])
    assert len(plan.parts) > len(make_plan(scan, parameters).parts)
    assert make_plan(scan, plan.parameters, [memory_budget(device)]).parts == plan.parts
    run(device, scan, plan, {"volume": np.empty(plan.problem.shape)}, report_nothing)
    assert machine.counts["refused allocations"] == machine.counts["launches on 1"] == 0


def test_a_finished_job_leaves_nothing_in_cupy_s_pools(machine):
    noise = np.random.default_rng(0).random((16, 2, 16), np.float32)
    rectv.reconstruct(noise, np.arange(16) * 22.5, values="attenuation", center=7.5, iterations=1)
    assert machine.peak[0] > machine.used[0] == machine.pooled[0] == 0
    assert machine.counts["pinned pool emptied"]


def test_too_little_pinned_memory_is_a_clear_error(machine, open_gpu, tall):
    machine.pinnable = 2e6
    with pytest.raises(RectvError, match=r"cannot pin 2\.46 MB.*`memory_limit`"):
        start_streamed([open_gpu(0)], tall, 4)


@pytest.fixture(scope="module")
def rising(slab):
    return slab(rows=14, frames=4, width=16, views=16, rise=1)


def frames_of(inputs):
    return inputs.device.download(inputs.frames)


def turn(solver, meanwhile=nullcontext):
    """Improve the flow, and go on along it. Returns where it was registered."""
    inputs, model = solver.examine(), solver.model
    with meanwhile():
        flow = replace(inputs, axial_limit=1).registered(model.flow, RegistrationSettings(1))
    flow, name = flow.on(host()), flow.device.name
    del inputs
    flow.trust[...] = 1
    solver.remodel(replace(model, flow=flow))
    solver.step()
    return name


@pytest.fixture(scope="module")
def turned(cpu, rising):
    turn(solver := start_resident(cpu, rising))
    return solver.result()


@pytest.mark.parametrize(("change", "rows", "chunk_rows"), [(0, 18, 12), (0.2, 20, 14)])
def test_the_estimates_with_a_flow_are_close_and_not_low(
    machine, open_gpu, slab, change, rows, chunk_rows
):
    wide = slab(rows=rows, frames=6, width=40, views=20, rise=1, change=change)
    footprints = footprints_of(wide.geometry, wide.weights, rows, wide.model)
    solvers = start_resident(open_gpu(0), wide), start_streamed([open_gpu(1)], wide, chunk_rows)
    assert 0.85 < machine.peak[1] / footprints.streamed.needs(chunk_rows) < 1
    inputs = solvers[0].examine()
    examining, flow = machine.peak[0], solvers[0].model.flow
    before = machine.peak[0] = machine.used[0]
    for match in (
        RegistrationSettings(1, span=2, inpaint_outliers=True),
        RegistrationSettings(1, adapt_temporal_tv=True),
    ):
        validate_flow(
            flow.device, inputs.frames, register(flow.device, inputs.frames, flow, match, 1)
        )
    assert 0.8 < max(examining, machine.peak[0]) / footprints.resident.needs(rows) < 1
    reserved = registration_footprint(wide.geometry.grid, 6, on_gpu=True).needs(rows)
    assert 0.7 < (machine.peak[0] - before) / reserved < 1
    del solvers, inputs, flow
    assert_nothing_is_left(machine)


@pytest.mark.parametrize(("rows", "frames"), [(2, 17), (10, 5)])
def test_the_host_s_estimate_of_a_flow_is_not_low(cpu, slab, rows, frames):
    turn(start_resident(cpu, slab(rise=1)))  # so that loading the kernels is not counted

    def peak(problem, action):
        tracemalloc.start()
        action(start_resident(cpu, problem))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    moving = slab(rows=rows, frames=frames, width=96, rise=1)
    still = replace(moving, model=replace(moving.model, flow=None))
    more = peak(moving, turn) - peak(still, ResidentSolver.step) + moving.model.flow.nodes.nbytes
    assert 0.5 < more / flow_footprint(moving.geometry.grid, frames).needs(rows) < 1


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("roomy", [False, True])
def test_a_gpu_registers_if_it_has_room_and_else_the_cpu(
    machine, open_gpu, rising, turned, caplog, streamed, roomy
):
    gpu = open_gpu(0)
    solver = start_streamed([gpu], rising, 11) if streamed else start_resident(gpu, rising)

    @contextmanager
    def crowded():
        """Registration begins, and then runs out."""
        machine.limit = np.inf if roomy else machine.used[0] + 100_000
        yield
        machine.limit = np.inf

    assert turn(solver, crowded) == ("cuda" if roomy else "cpu")
    assert ("so the CPU does" in caplog.text) != roomy
    assert relative_error(solver.result(), turned) < 1e-4


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("moment", ["remodel", "examine", "refill"])
def test_a_solver_that_loses_its_room_goes_on_in_shorter_chunks(
    machine, open_gpu, cpu, slab, streamed, moment
):
    level = slab(rows=12, frames=4, width=24, views=20, rise=0)
    level = replace(
        level, unmeasured=UnmeasuredRays(level.geometry, np.float32(level.sinograms[0] > 0))
    )
    gpu, whole = open_gpu(0), start_resident(cpu, level)
    solver = start_streamed([gpu], level, 6) if streamed else start_resident(gpu, level)
    for each in solver, whole:
        each.step()
    machine.limit = machine.used[0] - 1000  # another program took the rest, and more
    if moment == "examine":
        assert relative_error(frames_of(solver.examine()), frames_of(whole.examine())) < 1e-5
    for each in solver, whole:
        if moment == "refill":
            each.refill()
        each.remodel(replace(level.model, tv_weight=0.1))
        each.step()
    assert machine.counts["refused allocations"]
    assert relative_error(solver.result(), whole.result()) < 1e-5
    assert solver.objective() == pytest.approx(whole.objective(), rel=1e-5)
    machine.limit = 1000
    with pytest.raises(RectvError, match="needs at least"):
        solver.remodel(level.model)
