"""The kernels that follow the motion, against NumPy and the CPU."""

import numpy as np
import pytest

from core.devices import flow_reference as plain
from core.devices.flow_reference import FORMULAS, SIZES, SYSTEMS, WARPS, worst


@pytest.mark.parametrize("case", WARPS, ids=str)
def test_a_warp_and_its_exact_adjoint(gpus, case):
    assert worst(plain.warped(gpus[1], case), plain.warp_reference(case)) < 2e-5
    assert worst(plain.warped_adjoint(gpus[1], case), plain.warp_adjoint_reference(case)) < 2e-5
    assert plain.adjoint_gap(gpus[1], case) < 1e-7


@pytest.mark.parametrize("parts", [(True, False), (False, True)])
def test_the_instant_or_the_change_alone(gpus, parts):
    gpu, case = gpus[0], WARPS[0]
    assert worst(plain.warped(gpu, case, parts), plain.warp_reference(case, parts)) < 2e-5
    assert (
        worst(plain.warped_adjoint(gpu, case, parts), plain.warp_adjoint_reference(case, parts))
        < 2e-5
    )


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_the_blur_and_the_moments(gpus, size):
    for how in (2, False), (5, False), (6, True):
        assert worst(plain.blurred(gpus[1], *size, *how), plain.blur(*size, *how)) < 1e-6
    for inverse_scale in 0, 2:
        found = plain.summed_moments(gpus[1], *size, inverse_scale)
        assert worst(found, plain.sum_moments(*size, inverse_scale)) < 1e-6


@pytest.mark.parametrize("case", FORMULAS, ids=str)
def test_a_formula(gpus, case):
    assert worst(plain.applied(gpus[1], *case), plain.apply(*case)) < 1e-6


@pytest.mark.parametrize("axis", range(4))
def test_resampling(gpus, axis):
    assert worst(plain.resampled(gpus[1], axis), plain.resample(axis)) < 1e-6


@pytest.mark.parametrize("length", [1, 2, 1001])
def test_the_reductions(gpus, length):
    plain.check_reductions(gpus[1], length)


@pytest.mark.parametrize("system", SYSTEMS, ids=str)
def test_the_sweeps(gpus, system):
    assert worst(plain.relaxed(gpus[1], *system), plain.relax(*system)) < 2e-6


@pytest.mark.parametrize("at_once", [1, 2, 4])
def test_warps_that_are_made_together_are_those_made_in_turn(gpus, cpu, at_once):
    assert worst(plain.warped_together(gpus[0], at_once), plain.warped_together(cpu, 1)) < 2e-5


def test_a_formula_that_branches_on_a_value_is_refused(gpus):
    def branching(value):
        value[:] = 1 if value[0] > 0 else 2

    with pytest.raises(TypeError, match="may not branch"):
        gpus[0].flow.apply(branching, gpus[0].zeros((1, 1, 1, 1)))


def disagreement(gpu, cpu):
    return np.max([*map(worst, plain.every_kernel(gpu), plain.every_kernel(cpu))])


def test_every_kernel_is_the_cpu_s(gpus, cpu):
    assert disagreement(gpus[0], cpu) < 2e-5


def test_the_order_of_threads_changes_no_bit(machine, open_gpu):
    forwards = plain.every_kernel(open_gpu(0))
    machine.backwards = True
    np.testing.assert_equal(plain.every_kernel(open_gpu(0)), forwards)


@pytest.mark.thorough
def test_too_narrow_a_gather_is_seen(plant, open_gpu, cpu):
    plant("low >= SPACING + 1", "low >= SPACING + 0.5f")
    assert not disagreement(open_gpu(0), cpu) < 1e-3


@pytest.mark.thorough
def test_a_planted_race_is_seen(machine, plant, open_gpu):
    plant("(parity + t + k + j) % 2", "(parity + k + j) % 2")
    with pytest.raises(AssertionError):
        test_the_order_of_threads_changes_no_bit(machine, open_gpu)
