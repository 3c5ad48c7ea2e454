"""A small job from a file to a file, with the time that each of its stages takes."""

import time
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

from rectv_core.common.progress import Progress
from rectv_core.parameters import Parameters
from rectv_core.pipeline.in_process import reconstruct_file
from rectv_core.scans.simulation import Foam


def time_stages(foam: Foam, parameters: Parameters) -> dict[str, float]:
    """Seconds by stage. `starting` is all of `solving` before its first iteration."""
    seconds: dict[str, float] = defaultdict(float)
    stage, since = "preparing", 0.0

    def note(progress: Progress) -> None:
        nonlocal stage, since
        seconds[stage] += (now := time.perf_counter()) - since
        starting = progress.stage == "solving" and progress.iteration is None
        stage, since = "starting" if starting else progress.stage, now

    with TemporaryDirectory() as folder:
        foam.save(scan := Path(folder, "scan.h5"))
        since = time.perf_counter()
        reconstruct_file(scan, Path(folder, "result.h5"), parameters, report=note)
        note(Progress("writing", 100))
    return dict(seconds)
