"""Fitting a job into the memory that it may have."""

import numpy as np

from rectv_core.common.arrays import Indices
from rectv_core.common.errors import ParameterError
from rectv_core.common.resources import free_memory, size_in_words
from rectv_core.corrections.sinograms import working_bytes
from rectv_core.devices.accelerator import Accelerator
from rectv_core.method.bases import LOCAL_BASES
from rectv_core.method.device import Device
from rectv_core.method.projection.folding import fold
from rectv_core.parameters import Parameters
from rectv_core.parameters.solver import Method
from rectv_core.planning.division import Division, Workload, divide
from rectv_core.planning.plan import Problem
from rectv_core.scans.scan import Scan

_SHARE_OF_FREE_MEMORY = 0.8
# How many times as long a part takes if it must stream through a GPU. A cautious estimate from the
# bytes moved: the bus carries a seventh as many as the GPU's memory does, some fifty times slower.
_COST_OF_STREAMING = 3


def fit_in_memory(
    scan: Scan,
    parameters: Parameters,
    method: Method,
    problem: Problem,
    views: Indices,
    share: float,
    device: Device | None = None,
) -> tuple[Division, int]:
    """The division of the job, and the limit that it was made for."""
    times = problem.clock.reading(scan.times[views])
    workload = Workload(
        problem,
        method=method,
        views=len(views),
        views_per_half_turn=float(
            np.max(np.searchsorted(times, times + 1) - np.arange(len(times)))
        ),
        rays=len(fold(scan.angles[views], problem.grid.width).angles),
        local_basis=method == "fbp" or parameters.basis in LOCAL_BASES,
        reading_bytes=working_bytes(
            scan, parameters, len(views), len(problem.detector_rows(problem.solved))
        ),
    )
    free = share * free_memory()
    limit = int(parameters.memory_limit or _SHARE_OF_FREE_MEMORY * free)
    division = divide(workload, limit)
    if division and division.memory > free:  # a limit meant for a larger machine
        limit = int(_SHARE_OF_FREE_MEMORY * free)
        division = divide(workload, limit)
    if division is None:
        remedy = "Raise it" if limit == parameters.memory_limit else "Free some memory"
        raise ParameterError(
            "memory_limit",
            f"even in its smallest parts this job needs {size_in_words(workload.least_memory())}, "
            f"and may take {size_in_words(limit)}. {remedy}, or use a larger `binning`, or fewer "
            "`rows`, or a smaller `basis_size`.",
        )
    if isinstance(device, Accelerator) and method != "fbp" and not parameters.memory_limit:
        room = device.free_bytes()  # a part takes less there than on the host
        resident = divide(workload, room) if room < limit else None
        # Streamed, a flow along the rows would need halos that a small GPU has no room for.
        if resident and (method == "flow" or resident.work < _COST_OF_STREAMING * division.work):
            return resident, room
    return division, limit
