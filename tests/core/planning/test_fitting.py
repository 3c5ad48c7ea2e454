"""Plans of any size against the machines that they were made for."""

import math
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rectv_core.common.errors import ParameterError
from rectv_core.devices.footprint import Footprints
from rectv_core.methods import METHODS, TV
from rectv_core.methods.problem import Problem
from rectv_core.numerics.bases import Timeline
from rectv_core.parameters import Parameters
from rectv_core.planning.budget import MemoryBudget
from rectv_core.planning.duration import Effort, Throughput
from rectv_core.planning.fitting import fit
from rectv_core.planning.workload import Workload

GB = 10**9


def job(method="tv", columns=2016, rows=1800, half_turns=130, per_half_turn=300, interlace=1):
    timeline, air = Timeline(0, half_turns, 2 * half_turns), (True, True)
    problem = Problem(
        range(rows), 1, columns, 0, columns / 2, air, timeline, timeline.size, 1, 1, reach=3
    )
    views = half_turns * per_half_turn
    rays = min(views, interlace * per_half_turn)
    return Workload(
        problem, METHODS[method], views, per_half_turn, rays, True, reading_bytes=GB // 4
    )


@settings(max_examples=120, deadline=None, derandomize=True)
@given(
    workload=st.builds(
        job,
        st.sampled_from(["flow", "tv", "fbp"]),
        st.sampled_from([504, 1008, 2016, 2560, 4096]),
        st.integers(1, 2000),
        st.integers(1, 140),
        st.integers(30, 1500),
        st.sampled_from([1, 1, 4, 1000]),
    ),
    gpu=st.integers(8 * GB, 80 * GB),
    host=st.integers(4 * GB, 256 * GB),
)
def test_every_plan_fits_its_gpu_and_its_host_or_is_refused_with_the_remedy(workload, gpu, host):
    try:
        division, limit = fit(workload, [MemoryBudget(host, gpu)], None)
    except ParameterError as error:
        refusal, finest = str(error), workload.demand(*workload.smallest_part, gpu)
        assert "`binning`" in refusal
        assert ("`device: cpu`" in refusal) == (finest is None)
        assert finest is None or finest.host > 0.8 * host
        return
    assert division.memory <= limit < host
    moving, grid = workload.method.name == "flow", workload.problem.grid
    sizes = ({len(each.solved) for each in pieces} for pieces in (division.slabs, division.windows))
    for rows, frames in product(*sizes):  # as the solver will judge them when it places each
        views = math.ceil(frames * workload.views_per_half_turn / 2)
        rays = min(views, workload.rays)
        found = Footprints.of(grid, frames + moving, views, rays, moving * rows)
        held = rows * 4 * views * grid.period
        if division.streamed:
            assert found.least(rows) <= gpu
            held += rows * 12 * frames * grid.width**2
        else:
            whole = found.backprojected if workload.method.name == "fbp" else found.resident
            assert whole.needs(rows) <= gpu
        assert held < division.memory


@pytest.mark.parametrize(("gpu", "most_work"), [(80, 1.6), (24, 3), (16, 4)])
def test_the_paper_s_scan_stays_on_the_gpu_of_a_slot_with_32_gb(gpu, most_work):
    division, _ = fit(job(), [MemoryBudget(32 * GB, gpu * GB)], None)
    assert not division.streamed
    assert division.work <= most_work


def test_a_plan_fits_each_of_unlike_slots():
    budgets = MemoryBudget(200 * GB, 24 * GB), MemoryBudget(20 * GB)
    division, _ = fit(job(), budgets, None)
    size = (max(len(each.solved) for each in p) for p in (division.slabs, division.windows))
    slices, frames = size
    assert job().demand(slices, frames).host < 20 * GB
    assert job().size(slices, frames).footprints().resident.needs(slices) < 24 * GB


def test_estimates_go_by_earlier_jobs_of_the_same_kind(tmp_path):
    throughput = Throughput(tmp_path / "new" / "throughput.json")
    small, large = (Effort.of(TV, Parameters(), n, n, n) for n in (1e8, 3e8))
    assert not throughput.estimate(large, "cpu")[1]
    throughput.learn(small, "cpu", 100)
    assert throughput.estimate(large, "cpu") == (pytest.approx(300), True)
    assert not throughput.estimate(large, "cuda")[1]
    throughput.path.write_text("spoilt")
    assert not throughput.estimate(large, "cpu")[1]
