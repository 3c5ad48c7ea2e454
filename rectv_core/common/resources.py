"""What this machine has free, within any limits that Docker, Slurm or systemd put on us."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from rectv_core.common.errors import RectvError

# The files of a control group's limit and use, and the entry for cache that it could give back.
_CGROUP_V2 = "memory.max", "memory.current", "inactive_file"
_CGROUP_V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"


def free_memory(root: Path = Path("/")) -> int:
    """The bytes that this process could take without swapping or being killed."""
    free = psutil.virtual_memory().available
    for folder in _control_groups(root, "memory"):
        for limit, usage, spare in (_CGROUP_V2, _CGROUP_V1):
            with suppress(OSError, ValueError):  # of the other version, or "max"
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                free = min(free, max(0, room + int(counts.get(spare, 0))))
    return free


@cache
def processor_quota(root: Path = Path("/")) -> float:
    """How many cores' worth of time this process may have."""
    quota = math.inf
    for folder in _control_groups(root, "cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                words = " ".join((folder / name).read_text() for name in files).split()
                time, period = map(int, words)
                quota = min(quota, time / period) if time > 0 else quota
    return quota


def thread_count() -> int:
    """`RECTV_THREADS`, or every core that this process may keep busy."""
    if setting := os.environ.get("RECTV_THREADS"):
        if not (setting.isdecimal() and int(setting) > 0):
            raise RectvError(f"RECTV_THREADS is {setting!r}. Set it to a positive whole number.")
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, processor_quota()))


def size_in_words(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.0f} PB"


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's control groups, and of those that they are in."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount, own = root / "sys/fs/cgroup" / controllers, Path(path.lstrip("/"))
            yield from (mount / group for group in (own, *own.parents))
