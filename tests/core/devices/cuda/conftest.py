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
from rectv_core.devices.placement import SlabProblem
from rectv_core.devices.select import gpu_count
from rectv_core.method.bases import Timeline, basis_weights
from rectv_core.method.fbp import half_turn_weights
from rectv_core.method.projection.gridding import Grid
from rectv_core.method.projection.spectra import Geometry

_USERS_OF_CUPY = [f"rectv_core.devices.cuda.{name}" for name in ("queues", "fourier", "device")]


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


@pytest.fixture(params=["double", *["real"] * bool(gpu_count())])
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
    """Makes a problem of noise, in which every voxel and every neighbour matters."""

    def slab(rows=7, frames=3, width=14, basis="linear", per_half_turn=12.0, views=30):
        times = np.arange(views) / per_half_turn
        geometry = Geometry(Grid(width), 0.3 + np.pi * times, width / 2 - 0.2)
        timeline = Timeline(0, views / per_half_turn, frames)
        shape = rows, views, len(geometry.columns)
        return SlabProblem(
            geometry,
            np.random.default_rng(0).standard_normal(shape, np.float32),
            basis_weights(basis, timeline, times),
            half_turn_weights(times, timeline.times),
            tv_weight=0.3,
            time_scale=1.5,
        )

    return slab
