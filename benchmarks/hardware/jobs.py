"""Times each stage of a job of each method, and how busy the job keeps the device.

The search for the weights is turned off, since it would count as planning.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import save_tall

from hardware import utilisation
from hardware.table import against, print_row, print_rows
from rectv_core.parameters import Parameters
from rectv_core.parameters.solver import DeviceName
from rectv_core.pipeline.in_process import warm_up
from rectv_core.pipeline.stage_timing import STAGES, time_stages
from rectv_core.scans.simulation import Foam

# The foam that is simulated, and the rows that it is repeated to fill.
SCANS = {
    "cuda": (Foam(1008, 8, per_half_turn=300, motion="flow"), 128),
    "cpu": (Foam(192, 8, motion="flow"), 16),
}
GOAL = 0.85  # of a job's time

_Stages = dict[str, float]
_Meter = Callable[[Callable[[], _Stages]], tuple[_Stages, float | None]]


def report(device: DeviceName, foam: Foam, rows: int) -> bool:
    warm_up(device, "flow")  # so that the first job does not time the loading of libraries
    meter, meaning = _meter(device)
    print(f"Jobs of {foam.columns} columns, {rows} rows and {len(foam.times)} views. {meaning}")
    print_row("Seconds", [*STAGES, "busy", f"goal {GOAL:.0%}"])
    with TemporaryDirectory() as folder:
        save_tall(foam, rows, scan := Path(folder, "scan.h5"))
        methods = "flow", "tv", "fbp"
        jobs = (Parameters(method=name, device=device, change_weight=0) for name in methods)
        return print_rows({job.method: partial(_cells, meter, scan, job) for job in jobs})


def _meter(device: DeviceName) -> tuple[_Meter, str]:
    if device == "cpu":
        return utilisation.on_cpu, "Busy is CPU time for each thread."
    try:
        return partial(utilisation.on_gpu, utilisation.gpu_gauge()), "Busy is NVML's utilisation."
    except OSError as error:
        return lambda task: (task(), None), f"Busy was NOT MEASURED: {error}"


def _cells(meter: _Meter, scan: Path, job: Parameters) -> list[str]:
    seconds, busy = meter(partial(time_stages, scan, job))
    cells = [f"{seconds[stage]:.2f}" for stage in STAGES]
    if busy is None:
        return cells
    share = busy / sum(seconds.values())
    return [*cells, f"{share:.0%}", against(GOAL, share) if job.device == "cuda" else "-"]


if __name__ == "__main__":
    sys.exit(not report(sys.argv[1], *SCANS[sys.argv[1]]))
