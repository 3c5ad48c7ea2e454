"""What this machine, or the container on it, has free."""

from collections.abc import Iterator
from pathlib import Path

import psutil

# The files of a control group's limit and use, and the entry for cache that it could give back.
_CGROUP_V2 = "memory.max", "memory.current", "inactive_file"
_CGROUP_V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"


def free_memory(root: Path = Path("/")) -> int:
    """The bytes that this process could take without swapping or being killed."""
    return min([psutil.virtual_memory().available, *_control_group_room(root)])


def size_in_words(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.0f} PB"


def _control_group_room(root: Path) -> Iterator[int]:
    """What is left under each memory limit that Docker, Slurm or systemd has put on us."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, usage, cache = _CGROUP_V1 if controllers else _CGROUP_V2
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / ("memory" if controllers else "") / group
            try:
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            except (OSError, ValueError):  # not mounted here, or "max"
                continue
            yield max(0, room + int(counts.get(cache, 0)))
