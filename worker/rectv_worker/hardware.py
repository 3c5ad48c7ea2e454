"""Which GPUs a worker has, and whether they can be trusted."""

import hashlib
import os
import socket
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

from rectv_core.devices.cuda.discovery import take_census


@dataclass(frozen=True)
class Hardware:
    gpus: tuple[str, ...]  # each as CUDA_VISIBLE_DEVICES names it
    obstacle: str = ""  # why there are none
    problem: str | None = None  # why they must not be used


def machine_id() -> str:
    """Containers have host names of their own, but share the kernel, its memory and its locks."""
    name = socket.gethostname()
    with suppress(OSError):
        name = Path("/proc/sys/kernel/random/boot_id").read_text()
    return hashlib.sha256(name.encode()).hexdigest()[:12]


def examine_hardware() -> Hardware:
    census = take_census()
    if not census.gpus:
        return Hardware((), census.obstacle)
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = visible.split(",") if visible else [str(number) for number in range(census.gpus)]
    # In a process of its own, which takes the memory that it used on each GPU with it.
    with ProcessPoolExecutor(1, get_context("spawn")) as apart:
        try:
            problem = apart.submit(self_test).result()
        except Exception as error:
            problem = f"the self-test crashed ({error}). Run `rectv doctor` on the worker's host."
    return Hardware(tuple(name.strip() for name in names[: census.gpus]), problem=problem)


def self_test() -> str | None:
    from rectv_core.devices.self_test import check_devices

    faults = [f"{v.device} failed its self-test: {v.problem}" for v in check_devices() if v.problem]
    return " ".join(faults) or None
