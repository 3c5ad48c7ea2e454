"""A slab that goes through the GPUs in chunks, against the same slab solved whole."""

import inspect
import math
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rectv_core.devices import chunked_iteration
from rectv_core.devices.chunks import max_axial_displacement, split_rows, split_with_halos
from rectv_core.devices.placement import start_resident, start_streamed
from rectv_core.devices.solver import iterate
from rectv_core.numerics.flow.field import Z
from rectv_core.numerics.projection.unmeasured import UnmeasuredRays
from rectv_core.numerics.stopping import History
from rectv_core.pipeline.checkpoints import Checkpoint
from reference import relative_error

# Warps reach two rows, so there are four chunks, whose halos are whole neighbours.
RISING, RISING_CHUNK = {"rows": 24, "frames": 2, "width": 9, "views": 16, "rise": 1}, 11


def solve(solver, iterations=4, tolerance=0.0, history=None):
    history = history or History([solver.objective()], [])
    list(iterate(solver, history, iterations, tolerance))
    return solver.result().copy(), np.array(history.objective), np.array(history.update_norms)


def difference(found, expected):
    return np.max([*map(relative_error, found, expected)])


@given(rows=st.integers(1, 99), chunk_rows=st.integers(1, 40), gpus=st.integers(1, 8))
def test_chunks_cover_the_rows_evenly_and_keep_every_gpu_busy(rows, chunk_rows, gpus):
    chunks = [range(rows)[run] for run in split_rows(rows, chunk_rows, gpus)]
    assert [row for chunk in chunks for row in chunk] == list(range(rows))
    heights = [*map(len, chunks)]
    assert max(heights) - 1 <= min(heights) <= max(heights) <= chunk_rows
    assert len(chunks) % gpus == 0 or heights == [1] * rows


@settings(max_examples=300)
@given(
    rows=st.integers(1, 99),
    max_height=st.integers(2, 50),
    reach=st.integers(2, 6),
    gpus=st.integers(1, 4),
    extra=st.integers(0, 1),
)
def test_halos_cover_two_warps_and_reach_no_further_than_the_next_chunk(
    rows, max_height, reach, gpus, extra
):
    chunks, halo = split_with_halos(rows, max_height, reach, gpus, extra), 2 * reach + extra
    assert bool(chunks) == (reach - 1 <= max_axial_displacement(rows, max_height, extra))
    assert chunks or max_height < 4 * halo
    own = [range(rows)[chunk.rows] for chunk in chunks]
    assert [row for each in own for row in each] == list(range(rows)) * bool(chunks)
    for number, (mine, chunk) in enumerate(zip(own, chunks, strict=True)):
        near = own[max(number - 1, 0) : number + 2]
        assert near[0].start <= chunk.held.start == max(mine.start - halo, 0)
        assert near[-1].stop >= chunk.held.stop == min(mine.stop + halo, rows)
        assert chunk.height <= max_height


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(
    ("options", "chunk_rows"),
    [
        ({}, 1),
        ({}, 3),
        ({}, 7),
        ({"rows": 1}, 1),
        ({"basis": "fourier", "rows": 11}, 2),
        (
            {"frames": 32, "rows": 9, "width": 7, "per_half_turn": 12, "views": 160},
            4,
        ),  # blocks of 2
        (RISING, RISING_CHUNK),
        (RISING | {"rows": 21, "rise": 2.9, "frames": 4}, 18),
        ({"rise": 3}, 7),
        ({"rise": 0}, 2),
        ({"change": 0.2}, 1),
        ({"change": 0.2, "frames": 32, "rows": 9, "width": 7, "views": 160}, 4),
        ({"change": 0.2, "rise": 0, "frames": 4}, 2),
        (RISING | {"change": 0.2, "rows": 30}, 14),
    ],
    ids=str,
)
def test_streaming_gives_the_undivided_result(gpus, cpu, slab, count, options, chunk_rows):
    slab_problem = slab(**options)
    found = solve(start_streamed(gpus[:count], slab_problem, chunk_rows))
    assert difference(found, solve(start_resident(cpu, slab_problem))) < 1e-5


def test_unmeasured_rays_are_refilled_alike_wherever_the_state_is(gpus, cpu, slab):
    plain = slab()
    rays = np.random.default_rng(0).integers(2, size=plain.sinograms.shape[1:]).astype(np.float32)
    gapped = replace(plain, unmeasured=UnmeasuredRays(plain.geometry, rays))
    expected = solve(start_resident(cpu, gapped))
    assert difference(solve(start_resident(cpu, plain)), expected) > 0.01
    assert difference(solve(start_resident(gpus[0], gapped)), expected) < 1e-5
    assert difference(solve(start_streamed(gpus, gapped, 3)), expected) < 1e-5


def examined(solver):
    inputs = solver.examine()
    download = inputs.device.download
    rows = [[*map(download, row)] for row in inputs.rows]
    return [download(inputs.frames).copy(), *np.swapaxes(rows, 0, 1)]


def test_a_flow_is_examined_and_changed_as_if_undivided(gpus, cpu, slab):
    rising, level = slab(**RISING), slab(**RISING | {"rise": 0})

    def run(solver):
        found = [*solve(solver, 1), *examined(solver)]
        solver.remodel(replace(rising.model, tv_weight=0.1))
        found += [*solve(solver, 1), *examined(solver)]
        return [*found, *solve(solver, 1)]

    expected = run(start_resident(cpu, level))
    assert difference(run(start_resident(gpus[1], level)), expected) < 1e-5
    assert difference(run(start_streamed(gpus, level, RISING_CHUNK)), expected) < 1e-5


@pytest.mark.parametrize(("chunk_rows", "steepest"), [(3, 0), (RISING_CHUNK, 1), (23, math.inf)])
def test_a_rise_is_limited_to_what_the_halos_have_room_for(gpus, cpu, slab, chunk_rows, steepest):
    steep = slab(**RISING | {"rise": 3})
    solver = start_streamed(gpus, steep, chunk_rows)
    limited = replace(steep.model, flow=steep.model.flow.clipped(steepest))
    np.testing.assert_array_equal(solver.model.flow.nodes[:, Z], limited.flow.nodes[:, Z])
    whole = start_resident(cpu, replace(steep, model=limited))
    assert difference(solve(solver, 1), solve(whole, 1)) < 1e-5
    assert solver.examine().axial_limit == steepest
    solver.remodel(steep.model)
    assert solver.axial_motion_clipped == (chunk_rows < 23)


def test_streaming_stops_at_the_same_iteration(gpus, slab):
    whole = solve(start_resident(gpus[0], slab()), 100, 0.1)
    streamed = solve(start_streamed(gpus, slab(), 2), 100, 0.1)
    assert 5 < len(whole[1]) == len(streamed[1]) < 100
    assert difference(streamed, whole) < 1e-5


def in_every_order(machine, open_gpu, slab_problem, chunk_rows):
    """Results on one GPU and on two, with each order of the streams."""
    for count in 1, 2:
        for machine.newest_first in False, True:
            gpus = [*map(open_gpu, range(count))]
            yield solve(start_streamed(gpus, slab_problem, chunk_rows), iterations=2)


@pytest.mark.parametrize(("options", "chunk_rows"), [({}, 1), (RISING, RISING_CHUNK)], ids=str)
def test_the_order_in_which_streams_run_changes_no_bit(
    machine, open_gpu, slab, options, chunk_rows
):
    first, *others = in_every_order(machine, open_gpu, slab(**options), chunk_rows)
    np.testing.assert_equal(others, [first] * 3)
    assert machine.counts["launches on 1"] > machine.counts["launches on 0"] / 5


WAITS = {
    line.strip(): number
    for number, line in enumerate(inspect.getsource(chunked_iteration).splitlines(), 1)
    if ".wait_for(" in line or "downloads.finish(" in line
}


@pytest.mark.parametrize(
    ("line", "options", "chunk_rows"),
    [(line, {}, 1) for line in WAITS]
    + [(line, RISING, RISING_CHUNK) for line in WAITS if "tasks[" in line],  # for the halos
    ids=str,
)
@pytest.mark.thorough
def test_each_wait_gives_a_wrong_answer_when_it_is_dropped(
    machine, open_gpu, cpu, slab, monkeypatch, line, options, chunk_rows
):
    queue = type(open_gpu(0).uploads)

    def unless_dropped(method):
        def call(*arguments):
            caller = sys._getframe(1)
            if (caller.f_code.co_filename, caller.f_lineno) != (
                chunked_iteration.__file__,
                WAITS[line],
            ):
                method(*arguments)

        return call

    for name in "wait_for", "finish":
        monkeypatch.setattr(queue, name, unless_dropped(getattr(queue, name)))
    expected = solve(start_resident(cpu, slab(**options)), iterations=2)
    results = in_every_order(machine, open_gpu, slab(**options), chunk_rows)
    assert not all(difference(found, expected) < 1e-4 for found in results)


@pytest.mark.parametrize("change", [0, 0.2])
def test_a_checkpoint_passes_between_streamed_resident_and_cpu(gpus, cpu, slab, tmp_path, change):
    slab_problem, checkpoint = slab(change=change), Checkpoint(tmp_path / "state", 0)
    solvers = start_streamed(gpus, slab_problem, 2), start_resident(gpus[1], slab_problem)
    solvers += start_resident(cpu, slab_problem), start_streamed(gpus[:1], slab_problem, 3)
    for turn, solver in enumerate(solvers, 1):
        history = checkpoint.restore(solver) or History([solver.objective()], [])
        found = solve(solver, 2 * turn, history=history)
        checkpoint.save(solver, history)
    assert difference(found, solve(start_resident(cpu, slab_problem), 8)) < 1e-5


def test_a_checkpoint_carries_the_flow_between_devices(gpus, cpu, slab, tmp_path):
    rising, level = slab(**RISING), slab(**RISING | {"rise": 0})
    checkpoint = Checkpoint(tmp_path / "state", 0)
    solvers = start_resident(gpus[1], rising), start_streamed(gpus, level, RISING_CHUNK)
    for turn, solver in enumerate((*solvers, start_resident(cpu, level)), 1):
        history = checkpoint.restore(solver) or History([solver.objective()], [])
        found = solve(solver, turn, history=history)
        checkpoint.save(solver, history)
    assert difference(found, solve(start_resident(cpu, rising), 3)) < 1e-5


def counts_of(machine, action):
    before = machine.counts.copy()
    action()
    return machine.counts - before


@pytest.mark.parametrize("options", [{}, RISING], ids=str)
def test_a_resident_step_only_queues_work(machine, open_gpu, slab, options):
    solver = start_resident(open_gpu(0), slab(**options))
    assert set(counts_of(machine, solver.step)) == {"launches on 0"}
    solver.remodel(solver.model)
    assert set(counts_of(machine, solver.step)) == {"launches on 0"}
    looking = counts_of(machine, lambda: (solver.objective(), solver.update_norm()))
    assert looking["bytes out"] == 3 * 4 * solver.rows


def test_a_streamed_step_allocates_nothing_and_moves_the_state_once(machine, open_gpu, slab):
    slab_problem, rows, borders = slab(rows=7), 7, 3
    solver = start_streamed([open_gpu(0), open_gpu(1)], slab_problem, 2)
    counts = counts_of(machine, solver.step)
    volume, data = solver.volume[0].nbytes, slab_problem.sinograms[0].nbytes
    assert counts["allocations"] == counts["pageable copies"] == 0
    assert counts["host waits"] == 4  # at the end, for two streams of each GPU
    assert counts["bytes in"] == rows * (3 * volume + 3 * data) + borders * (3.5 * volume + data)
    assert counts["bytes out"] == rows * (3 * volume + 2 * data + 3 * 4)


def test_a_rising_step_allocates_nothing_and_moves_only_its_halos_more(machine, open_gpu, slab):
    slab_problem, rows, halo_rows = slab(**RISING), 24, 3 * 2 * 4
    solver = start_streamed([open_gpu(0), open_gpu(1)], slab_problem, RISING_CHUNK)
    solver.examine()
    solver.remodel(solver.model)
    counts = counts_of(machine, solver.step)
    volume, data = solver.volume[0].nbytes, slab_problem.sinograms[0].nbytes
    assert counts["allocations"] == counts["pageable copies"] == 0
    assert counts["host waits"] == 4
    assert counts["bytes in"] == rows * (3 * volume + 3 * data) + halo_rows * (3 * volume + data)
    assert counts["bytes out"] == rows * (3 * volume + 2 * data + 3 * 4)
