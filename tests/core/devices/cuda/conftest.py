"""Tests that take `gpus` run on the double of CuPy, and again on real GPUs if there are any."""

import importlib
import os
import shutil
import sys

import numpy as np
import pytest

import cupy_double
from cupy_double.machine import Machine
from rectv_core.devices.cpu.device import Cpu
from rectv_core.devices.cuda import discovery
from rectv_core.devices.select import gpu_count, host
from rectv_core.numerics.bases import Timeline, basis_weights
from rectv_core.numerics.fbp import half_turn_weights
from rectv_core.numerics.flow.field import TEMPORAL_TV_WEIGHT, Flow, hat_weights
from rectv_core.numerics.projection.gridding import Grid
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.numerics.slab import Model, SlabProblem

_USERS_OF_CUPY = [
    f"rectv_core.devices.cuda.{name}"
    for name in ("queues", "radon", "spectra", "flow.warper", "flow.kernels", "device")
]


def _lacking(what):
    reason = f"the CUDA checks need {what}"
    if os.environ.get("RECTV_REQUIRE_CUDA_CHECKS"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def real_cupy():
    try:
        cupy = importlib.import_module("cupy")
        cupy.cuda.nvrtc.getVersion()
    except (ImportError, RuntimeError):
        _lacking("CuPy and NVRTC: install rectv[cuda-checks]")
    return cupy


@pytest.fixture(scope="session")
def compiler():
    if not shutil.which("g++"):
        _lacking("g++")


@pytest.fixture
def machine(compiler, monkeypatch):
    """Two imaginary GPUs, which the product finds as it would real ones."""
    Machine.running = Machine(memory=[2**30, 2**30])
    monkeypatch.setattr(discovery, "_has_driver", lambda: True)
    for name, module in cupy_double.MODULES.items():
        monkeypatch.setitem(sys.modules, name, module)
    for name in _USERS_OF_CUPY:
        monkeypatch.delitem(sys.modules, name, raising=False)
    yield Machine.running
    for name in _USERS_OF_CUPY:
        sys.modules.pop(name, None)


@pytest.fixture
def open_gpu():
    return lambda number: importlib.import_module(_USERS_OF_CUPY[-1]).Gpu(number)


@pytest.fixture
def plant(machine, monkeypatch):
    """Replace some text of the kernels, for the GPUs that are opened afterwards."""

    def plant(right, wrong):
        queues = importlib.import_module(_USERS_OF_CUPY[0])
        source = queues.read_source()
        assert right in source
        monkeypatch.setattr(queues, "read_source", lambda: source.replace(right, wrong))

    return plant


@pytest.fixture(
    params=["double", *[pytest.param("real", marks=pytest.mark.gpu)] * bool(gpu_count())]
)
def gpus(request, open_gpu):
    """Two devices. With one real GPU both are that one, each with its own streams."""
    if request.param == "double":
        request.getfixturevalue("machine")
    return [open_gpu(0), open_gpu(1 % gpu_count())]


@pytest.fixture(scope="session")
def cpu():
    return Cpu()


@pytest.fixture(scope="session")
def slab():
    """Makes a problem of noise, in which every voxel and every neighbour matters.

    With `rise` it has a rough flow, which goes up to so many rows.
    """

    def slab(
        rows=7,
        frames=3,
        width=14,
        basis="linear",
        per_half_turn=12.0,
        views=30,
        rise=None,
        change=0,
    ):
        times = np.arange(views) / per_half_turn
        geometry = Geometry(Grid(width), 0.3 + np.pi * times, width / 2 - 0.2)
        timeline = Timeline(0, views / per_half_turn, frames)
        shape = rows, views, len(geometry.columns)
        weights, flow = basis_weights(basis, timeline, times), None
        if rise is not None:
            flow = _rough_flow(np.linspace(0, frames - 1, views), frames - 1, rows, width, rise)
            weights = hat_weights(np.arange(float(frames)), flow.view_time)
        return SlabProblem(
            geometry,
            np.random.default_rng(0).standard_normal(shape, np.float32),
            weights,
            half_turn_weights(times, timeline.times),
            Model(0.3, 1.5, flow, change, whitening=(0.5, 1, 4) if change else ()),
        )

    return slab


def _rough_flow(view_time, intervals, rows, width, rise):
    """The first interval needs several instants, the second none, and the third is at rest."""
    flow, rng = Flow.at_rest(host(), view_time, intervals, rows, width), np.random.default_rng(0)
    flow.trust[...] = 1
    for number, nodes in enumerate(flow.nodes):
        longest = np.array([(rise, 4, 4), (min(rise, 0.5), 0.4, 0.4), (0, 0, 0)][number % 3])
        nodes[:TEMPORAL_TV_WEIGHT] = longest[:, None, None, None] * rng.uniform(
            -1, 1, nodes[:TEMPORAL_TV_WEIGHT].shape
        )
        nodes[TEMPORAL_TV_WEIGHT] = rng.uniform(0.4, 1, nodes[TEMPORAL_TV_WEIGHT].shape)
    return flow
