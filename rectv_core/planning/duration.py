"""How long a job will take: a count of its work, scaled by how earlier jobs went."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pydantic import PositiveFloat, TypeAdapter

from rectv_core.common.errors import RectvError
from rectv_core.common.files import atomic_write
from rectv_core.common.resources import thread_count
from rectv_core.methods.base import Method
from rectv_core.numerics import bregman
from rectv_core.parameters import Parameters
from rectv_core.parameters.solver import MethodName

# Seconds on one core, as benchmarks/jobs.py measures them: to take one voxel through one iteration
# of `tv`, to read and correct one pixel of the detector, and to write one voxel.
_ITERATE, _READ, _WRITE = 4e-8, 1e-7, 6e-9
_ITERATE_ON_GPU = 1.3e-10  # twice what an H100 takes, since in a job it also waits for the host
_CHANGE_COST = 0.3  # what a change term adds to an iteration, in iterations of `tv`

_SHORTEST_JOB = 5.0  # seconds; a shorter job is mostly fixed costs, and would mislead
# The weight that earlier jobs keep with each new one. More is steadier, and slower to follow a
# change of machine.
_DECAY = 0.7
_RATIOS = TypeAdapter(dict[str, tuple[PositiveFloat, PositiveFloat]])


@dataclass(frozen=True)
class Effort:
    """A job's work, in counts that do not depend on the machine. Plans store it."""

    method: MethodName
    steps: float  # voxels times iterations
    pixels: float  # that are read
    voxels: float  # that are written

    @classmethod
    def of(
        cls, method: Method, given: Parameters, solved: float, pixels: float, voxels: float
    ) -> "Effort":
        """From how many voxels are `solved` for, `pixels` read and `voxels` written."""
        start, each, usual = method.cost
        if given.change_weight:
            each, usual = each + _CHANGE_COST, 2 * usual
        if given.debias and usual:
            _, usual = bregman.schedule(0, given.iterations)
        iterations = min(usual, given.iterations) if given.tolerance else given.iterations
        return cls(method.name, solved * (start + each * iterations), pixels, voxels)

    def nominal_seconds(self, device: str, threads: int) -> float:
        """How long it takes on a typical machine."""
        host = (_READ * self.pixels + _WRITE * self.voxels) / threads
        if device == "cuda":  # which works while the host reads and writes
            return max(host, _ITERATE_ON_GPU * self.steps)
        return host + _ITERATE * self.steps / threads


@dataclass(frozen=True)
class Throughput:
    """A file of the seconds that recent jobs took, beside their nominal seconds on one thread."""

    path: Path

    @classmethod
    def of_this_user(cls) -> "Throughput":
        try:
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        except RuntimeError:  # an account with no home keeps nothing
            cache = Path(os.devnull)
        return cls(cache / "rectv/throughput.json")

    def estimate(self, effort: Effort, device: str) -> tuple[float, bool]:
        """The seconds on one slot, and whether a job like this one has been timed there."""
        if measured := self._read().get(f"{device} {effort.method}"):
            return effort.nominal_seconds(device, 1) * measured[0] / measured[1], True
        return effort.nominal_seconds(device, thread_count()), False

    def learn(self, effort: Effort | None, device: str, seconds: float) -> None:
        """Add a finished job to the file, if that can be written. Long jobs count for more."""
        if effort is None or seconds < _SHORTEST_JOB:
            return
        known, key = self._read(), f"{device} {effort.method}"
        taken, nominal = (_DECAY * each for each in known.get(key, (0, 0)))
        known[key] = taken + seconds, nominal + effort.nominal_seconds(device, 1)
        with suppress(OSError, RectvError):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(self.path, durable=False) as draft:
                draft.write_bytes(_RATIOS.dump_json(known))

    def _read(self) -> dict[str, tuple[float, float]]:
        with suppress(OSError, ValueError):
            return _RATIOS.validate_json(self.path.read_bytes())
        return {}
