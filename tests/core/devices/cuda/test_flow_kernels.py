"""The kernels that follow the motion, against NumPy and the CPU."""

import numpy as np
import pytest

from core.devices import flow_reference as plain
from core.devices.flow_reference import SIZES, SYSTEMS, WARPS, worst


@pytest.mark.parametrize("case", WARPS, ids=str)
def test_a_warp_and_its_exact_adjoint(gpus, case):
    assert worst(plain.blended(gpus[1], case), plain.blend(case)) < 2e-5
    assert worst(plain.unblended(gpus[1], case), plain.unblend(case)) < 2e-5
    assert plain.adjoint_gap(gpus[1], case) < 1e-7


@pytest.mark.parametrize("parts", [(True, False), (False, True)])
def test_the_instant_or_the_change_alone(gpus, parts):
    gpu, case = gpus[0], WARPS[0]
    assert worst(plain.blended(gpu, case, parts), plain.blend(case, parts)) < 2e-5
    assert worst(plain.unblended(gpu, case, parts), plain.unblend(case, parts)) < 2e-5


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_the_blur_and_the_moments(gpus, size):
    for reach in 2, 5:
        assert worst(plain.blurred(gpus[1], *size, reach), plain.blur(*size, reach)) < 1e-6
    for softness in 0, 2:
        found = plain.summed_moments(gpus[1], *size, softness)
        assert worst(found, plain.sum_moments(*size, softness)) < 1e-6


@pytest.mark.parametrize("system", SYSTEMS, ids=str)
def test_the_sweeps(gpus, system):
    assert worst(plain.relaxed(gpus[1], *system), plain.relax(*system)) < 2e-6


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
    plant("fminf(one, other) >= 2", "fminf(one, other) >= 1.5f")
    assert not disagreement(open_gpu(0), cpu) < 1e-3


@pytest.mark.thorough
def test_a_planted_race_is_seen(machine, plant, open_gpu):
    plant("(parity + t + k + j) % 2", "(parity + k + j) % 2")
    with pytest.raises(AssertionError):
        test_the_order_of_threads_changes_no_bit(machine, open_gpu)
