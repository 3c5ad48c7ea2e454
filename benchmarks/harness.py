"""What the benchmarks share: timing side by side, and saying what it ran on."""

import platform
import time
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path

from rectv_core.threads import thread_count


def best_times(tasks: Mapping[str, Callable[[], object]], rounds: int = 7) -> dict[str, float]:
    """The least seconds of each task. They take turns, so that a busy spell slows them all."""
    best = dict.fromkeys(tasks, float("inf"))
    for _ in range(rounds + 1):
        for name, task in tasks.items():
            started = time.perf_counter()
            task()
            best[name] = min(best[name], time.perf_counter() - started)
    return best


def machine(*packages: str) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(f"{name} {version(name)}" for name in ("numba", "scipy", *packages))
    return f"{models[0] if models else platform.machine()}, {thread_count()} threads; {versions}"
