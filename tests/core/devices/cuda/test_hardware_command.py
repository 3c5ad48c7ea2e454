"""benchmarks/gpu.py, whose sections run here at a tiny size on the double."""

import importlib
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

import cupy_double
from rectv_core.pipeline.checkpoints import Checkpoint
from rectv_core.scans.simulation import Foam

FOAM = Foam(columns=20, rows=2, half_turns=2, per_half_turn=16, motion="drift")
ADDRESS = "0000:3B:00.0"

# As nvml.h declares them. Only the GPU at ADDRESS is known, and it is 40% busy.
NVML = """
#include <string.h>
struct Utilization { unsigned gpu, memory; };
static void* const gpu = (void*)0x123456789abc;
static bool ready;
extern "C" int nvmlInit_v2() { ready = true; return 0; }
extern "C" int nvmlDeviceGetHandleByPciBusId_v2(const char* id, void** device) {
    *device = gpu;
    return !ready ? 1 : strcmp(id, ADDRESS) ? 6 : 0;
}
extern "C" int nvmlDeviceGetUtilizationRates(void* device, Utilization* rates) {
    *rates = {40, 7};
    return device == gpu ? 0 : 2;
}
"""


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[4] / "benchmarks")
    return importlib.import_module


@pytest.fixture
def utilisation(load, machine, monkeypatch, tmp_path):
    module, library = load("hardware.utilisation"), str(tmp_path / "nvml.so")
    command = ["g++", "-shared", "-fPIC", f'-DADDRESS="{ADDRESS}"', "-xc++", "-", "-o", library]
    subprocess.run(command, input=NVML, text=True, check=True)
    monkeypatch.setattr(cupy_double.cupy.cuda.Device, "pci_bus_id", ADDRESS, raising=False)
    monkeypatch.setattr(module, "NVML", library)
    monkeypatch.setattr(module, "REST_SECONDS", 0)
    return module


def rows_in(capsys):
    lines = capsys.readouterr().out.splitlines()
    return {line[:26].strip(): line[26:].split() for line in lines}


def test_a_section_that_fails_or_hangs_hides_no_other(load, capsys):
    gpu, sound = load("gpu"), ["-c", "import rectv_core, hardware; print('its figures')"]
    dying = ["-c", "import os; print('its first row'); os._exit(3)"]
    assert not gpu.run_all({"dying": dying, "sound": sound}, timeout=600)
    table = capsys.readouterr().out.rpartition("===")[2]
    assert all(words in table for words in ("its first row", "status 3", "its figures", "passed"))
    assert gpu.run_all({"sound": sound}, timeout=600)
    assert gpu.run_section(["-c", "import time; time.sleep(600)"], 0.01)[0] == "TIMED OUT"


def test_the_card_is_named(load, machine, capsys):
    load("hardware.machine").report("cuda")
    assert "cuda:0 is Double" in capsys.readouterr().out


def test_each_method_resumes(load, machine, capsys):
    assert load("hardware.resuming").report("cuda", FOAM, iterations=6)
    rows = rows_in(capsys)
    assert [rows[method][0] for method in ("fbp", "tv", "flow")] == ["-", "3", "2"]
    assert machine.counts["launches on 0"]


@pytest.mark.parametrize(
    ("owner", "name", "words"),
    [(Checkpoint, "save", "but went on from 0"), (None, "write_row", "its errors are")],
)
def test_a_checkpoint_that_is_lost_or_not_put_back_fails(
    load, monkeypatch, capsys, owner, name, words
):
    monkeypatch.setattr(owner or load("rectv_core.devices.solver").Solver, name, lambda *_: None)
    assert not load("hardware.resuming").report("cpu", FOAM, iterations=6)
    rows = rows_in(capsys)
    assert [words in " ".join(rows[method]) for method in ("fbp", "tv", "flow")] == [0, 1, 1]


def test_jobs_are_compared_with_the_cpu_s(load, machine, plant, capsys):
    agreement = load("hardware.agreement")
    assert agreement.report("cuda", FOAM)
    assert all(float(rows[-1]) > 0 for rows in map(rows_in(capsys).get, ("fbp", "tv", "flow")))
    plant("images[row * inner * inner + at] = sum", "images[row * inner * inner + at] = 1.01 * sum")
    assert not agreement.report("cuda", FOAM)
    assert "differ by 1.0e-02" in " ".join(rows_in(capsys)["fbp"])


def test_a_part_that_was_estimated_to_fit_must_stay_on_the_gpu(load, machine, monkeypatch, capsys):
    memory, placement = load("hardware.memory"), load("rectv_core.devices.placement")
    assert memory.report(FOAM, most_rows=3)
    assert rows_in(capsys)["tv"][0] == "3"

    def out_of_memory(*_):
        raise placement.DeviceMemoryError

    monkeypatch.setattr(placement, "start_resident", out_of_memory)
    assert not memory.report(FOAM, most_rows=3)
    assert "were streamed" in " ".join(rows_in(capsys)["tv"])


def test_an_iteration_is_set_beside_the_copy_rate(load, machine, monkeypatch, capsys):
    iterations = load("hardware.iterations")

    def in_a_microsecond(tasks, rounds):
        return {name: task() or 1e-6 for name, task in tasks.items()}

    monkeypatch.setattr(iterations, "best_times", in_a_microsecond)
    monkeypatch.setattr(iterations, "costs", lambda grid: {"all": (125, 0)})
    assert iterations.report("cuda", {10: 2, 20: 2}, copied_bytes=100_000)
    rows = rows_in(capsys)  # 16 x 100,000 bytes in a copy, and 2 x 16 x 125 for a pixel
    assert rows["10 x 2"][1:] == ["400", "25%", "MISSED"]
    assert rows["20 x 2"][1:] == ["1600", "100%", "met"]
    assert rows["20 x 2, streamed"][1:] == ["1600", "100%", "-"]


def test_nvml_is_asked_about_cuda_s_gpu(utilisation, monkeypatch):
    assert utilisation.gpu_gauge()() == 0.4
    monkeypatch.setattr(cupy_double.cupy.cuda.Device, "pci_bus_id", "0000:00:00.0")
    with pytest.raises(OSError, match="ByPciBusId_v2 gave the status 6"):
        utilisation.gpu_gauge()


def test_cupy_gives_a_gpu_s_address_as_nvml_takes_it(real_cupy):
    assert "[domain]:[bus]:[device].[function]" in real_cupy.cuda.Device.pci_bus_id.__doc__


def test_the_busy_time_is_the_integral_of_the_gauge(load, monkeypatch):
    utilisation = load("hardware.utilisation")
    shares, clock = [0, 0.5, 1, 0.25], iter([10, 11, 13, 17, 18])
    fake = SimpleNamespace(perf_counter=clock.__next__, sleep=lambda _: None)
    ended = SimpleNamespace(wait=lambda _: not shares, set=lambda: None)
    monkeypatch.setattr(utilisation, "time", fake)
    monkeypatch.setattr(utilisation, "Event", lambda: ended)
    assert utilisation.on_gpu(lambda: shares.pop(0), lambda: "result") == ("result", 5.25)


@pytest.mark.parametrize("has_nvml", [True, False])
def test_jobs_are_timed_by_stage(load, utilisation, monkeypatch, capsys, has_nvml):
    if not has_nvml:
        monkeypatch.setattr(utilisation, "NVML", "absent.so")
    assert load("hardware.jobs").report("cuda", FOAM, rows=3)
    rows = rows_in(capsys)
    assert {len(rows[method]) for method in ("fbp", "tv", "flow")} == {7 if has_nvml else 5}
