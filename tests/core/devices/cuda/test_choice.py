"""Choosing a device, whole reconstructions on it, and the self-test."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest

import cupy_double
import rectv
from rectv_core.common.errors import ParameterError, RectvError
from rectv_core.devices import chunked_iteration
from rectv_core.devices.cuda import discovery
from rectv_core.devices.footprint import Footprints
from rectv_core.devices.select import gpu_count, select_device
from rectv_core.devices.self_test import TOLERANCE, check_devices
from rectv_core.numerics.projection.gridding import Grid
from rectv_core.parameters import Parameters
from rectv_core.pipeline.in_process import reconstruct_file
from rectv_core.scans.simulation import Foam
from reference import relative_error

FOAM = Foam(columns=32, rows=13, half_turns=3, per_half_turn=24)
DRIFT = Foam(columns=32, rows=4, half_turns=2, per_half_turn=24, motion="drift")
FOLLOWING = {"method": "flow", "iterations": 8}


def reconstruct(foam=FOAM, **parameters):
    projections, flats, darks = foam.counts()
    given = {"flats": flats, "darks": darks, "center": foam.center}
    return rectv.reconstruct(projections, foam.degrees, **given, **parameters)


def doctor():
    runner = pytest.importorskip("typer.testing").CliRunner()  # the other tests need only the core
    from rectv.cli import app

    return runner.invoke(app, ["doctor", "--columns", "16"])


@pytest.mark.parametrize("method", ["tv", "fbp"])
def test_a_whole_reconstruction_matches_the_cpu_s(gpus, method):
    found, expected = reconstruct(method=method), reconstruct(method=method, device="cpu")
    assert (found.parameters["device"], expected.parameters["device"]) == ("cuda", "cpu")
    assert relative_error(found.volume, expected.volume) < 1e-4
    assert found.objective == pytest.approx(expected.objective, rel=1e-4)
    assert found.fit.misfit == pytest.approx(expected.fit.misfit, abs=0.02)


def test_a_job_with_a_reference_matches_the_cpu_s(gpus, tmp_path):
    (foam := replace(DRIFT, motion="still")).save(tmp_path / "before.h5")
    given = {"method": "tv", "reference": tmp_path / "before.h5", "reference_pose": {"x": 0.1}}
    found, expected = (reconstruct(foam, **given, device=name) for name in ("cuda", "cpu"))
    assert found.parameters["device"] == "cuda"
    assert relative_error(found.volume, expected.volume) < 1e-4


def test_a_whole_job_along_the_motion_matches_the_cpu_s(gpus):
    """The search makes choices, which rounding could tip. In this scene it tips none."""
    found, expected = (reconstruct(DRIFT, **FOLLOWING, device=name) for name in ("cuda", "cpu"))
    assert (found.parameters["device"], found.parameters["method"]) == ("cuda", "flow")
    velocity, wanted = (np.nan_to_num(each.motion.velocity) for each in (found, expected))
    assert np.abs(velocity - wanted).max() < 1e-3 < 0.2 < np.abs(wanted).max()
    assert relative_error(found.volume, expected.volume) < 1e-4
    assert found.objective == pytest.approx(expected.objective, rel=1e-4)
    assert found.fit.misfit == pytest.approx(expected.fit.misfit, abs=0.02)


def test_a_file_streams_through_two_small_gpus_and_records_its_device(machine, tmp_path):
    streamed = Footprints.of(Grid(32), frames=6, views=72, directions=24).streamed
    machine.memory, volumes, misfits = [int(streamed.needs(1)) + 20_000] * 2, {}, {}
    FOAM.save(tmp_path / "scan.h5")
    for device in "auto", "cpu":
        parameters = Parameters(
            method="tv", device=device, center=FOAM.center, margin=0, iterations=8
        )
        reconstruct_file(tmp_path / "scan.h5", tmp_path / "result.h5", parameters)
        with h5py.File(tmp_path / "result.h5") as file:
            used = json.loads(file["entry/process/parameters"][()])["device"]
            volumes[used] = file["entry/data/volume"][...]
            misfits[used] = file["entry/fit/misfit"][...]
    assert machine.counts["launches on 1"]
    assert relative_error(volumes["cuda"], volumes["cpu"]) < 1e-4
    assert misfits["cuda"] == pytest.approx(misfits["cpu"], abs=0.02)


def lose_the_driver(machine, monkeypatch):
    monkeypatch.setattr(discovery, "_has_driver", lambda: False)


def lose_cupy(machine, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)


def hide_the_gpus(machine, monkeypatch):
    machine.memory = []


@pytest.mark.parametrize(
    ("mishap", "remedy"),
    [(lose_the_driver, "--gpus all"), (lose_cupy, r"rectv\[cuda12\]"), (hide_the_gpus, "VISIBLE")],
)
def test_without_a_gpu_auto_is_the_cpu_and_cuda_an_error(machine, monkeypatch, mishap, remedy):
    assert (gpu_count(), select_device("auto").name) == (2, "cuda")
    mishap(machine, monkeypatch)
    assert (gpu_count(), select_device("auto").name) == (0, "cpu")
    with pytest.raises(ParameterError, match=f"device: .*{remedy}"):
        select_device("cuda")


def test_the_installed_cupy_is_asked_safely_even_with_no_gpu(real_cupy, monkeypatch):
    monkeypatch.setattr(discovery, "_has_driver", lambda: True)
    discovered = discovery.discover_gpus()
    assert bool(discovered.gpus) == real_cupy.cuda.is_available() == (not discovered.obstacle)


# CuPy's compiler runs with no GPU, if it is told the architecture and loads no module.
COMPILE = """
from rectv_core.devices.cuda import discovery
discovery._has_driver = lambda: True
discovery.discover_gpus()
from cupy.cuda import compiler
compiler._get_arch_for_options_for_nvrtc = lambda arch: ("-arch=compute_80", "lto")
assert compiler._compile_module_with_cache("__global__ void idle() {}", arch="80", to_ltoir=True)
"""


@pytest.mark.parametrize(
    ("variables", "kept"),
    [({"HOME": "{}"}, True), ({"HOME": os.devnull}, False), ({"CUPY_CACHE_DIR": "/proc"}, False)],
    ids=["a home", "no folder can be made", "a read-only folder"],
)
def test_kernels_compile_even_with_nowhere_to_keep_them(real_cupy, tmp_path, variables, kept):
    env = {name: value for name, value in os.environ.items() if not name.startswith("CUPY_")}
    env |= {name: value.format(tmp_path) for name, value in variables.items()}
    done = subprocess.run([sys.executable, "-c", COMPILE], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert any(tmp_path.glob(".cupy/kernel_cache/*")) == kept
    assert ("Set CUPY_CACHE_DIR to a writable folder" in done.stderr) != kept


def test_cupy_is_not_imported_where_there_is_no_driver():
    script = (
        "import sys; from rectv_core.devices.cuda import discovery;"
        "import rectv_core.devices.placement;"
        "discovery._DRIVER = 'absent.so'; assert discovery.discover_gpus().gpus == 0;"
        "assert not {'cupy', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_gpu_that_the_compiler_does_not_know_is_a_clear_error(machine, monkeypatch):
    def refuse(*_):
        raise cupy_double.kernels.CompileException("invalid value for --gpu-architecture")

    monkeypatch.setattr(cupy_double.kernels, "build", refuse)
    with pytest.raises(RectvError, match=r"GPU 0 cannot be used \(invalid value.*cuda12"):
        select_device("auto")
    cpu, *others = check_devices(16)
    assert not cpu.problem
    assert [("cannot be used" in verdict.problem) for verdict in others] == [True] * 3


def test_the_doctor_passes_sound_gpus(gpus):
    verdicts = check_devices(32)
    assert [verdict.device for verdict in verdicts[:2]] == ["cpu", "cuda:0"]
    assert len(verdicts) == 2 + gpu_count()
    assert all(not each.problem and each.difference < TOLERANCE for each in verdicts)


def test_the_doctor_names_what_disagrees(machine, monkeypatch):
    monkeypatch.setattr(chunked_iteration, "_ROW_COMPONENT", 1)  # which only streaming uses
    done = doctor()
    table = done.output[done.output.index("Device") :].split("\n\n")[0]
    agreement = [line[16:27].strip() for line in table.splitlines()[1:]]
    assert agreement == ["reference", "ok", "ok", "FAILED"]
    assert isinstance(done.exception, RectvError)
    assert "cuda, streamed differs from the CPU by" in str(done.exception)


@pytest.mark.parametrize("kernel", ["shift_z_adjoint", "relax", "count_digits"])
def test_the_doctor_sees_a_kernel_of_the_flow_that_does_nothing(
    machine, open_gpu, monkeypatch, kernel
):
    queue = type(open_gpu(0).compute)
    launch, machine.memory = queue.launch, machine.memory[:1]
    monkeypatch.setattr(
        queue, "launch", lambda self, name, *rest: name == kernel or launch(self, name, *rest)
    )
    assert ["differs" in (each.problem or "") for each in check_devices(16)] == [False, True, True]


def test_the_doctor_ends_with_a_report_to_paste(machine):
    machine.memory = machine.memory[:1]
    done = doctor()
    _, report, after = done.output.split("```")
    assert (done.exit_code, after) == (0, "\n")
    assert all(words in report for words in ("numba 0.", "CUDA 12.9", "cuda:0 is Double, sm_80"))
    device, *seconds = report.splitlines()[-1].split()
    assert (device, len([*map(float, seconds)])) == ("cuda", 5)


def test_the_doctor_says_why_there_is_no_gpu(monkeypatch):
    lose_the_driver(None, monkeypatch)
    done = doctor()
    assert done.exit_code == 0
    assert "No GPU was tested: this machine has no NVIDIA driver" in done.output
