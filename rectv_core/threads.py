"""How many cores to use."""

import os

from rectv_core.errors import RectvError


def thread_count() -> int:
    """`RECTV_THREADS`, or every core that this process may run on."""
    if setting := os.environ.get("RECTV_THREADS"):
        if not (setting.isdecimal() and int(setting) > 0):
            raise RectvError(f"RECTV_THREADS is {setting!r}. Set it to a positive whole number.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
