"""How many cores to use."""

import math
import os

from rectv_core.errors import RectvError
from rectv_core.resources import processor_quota


def thread_count() -> int:
    """`RECTV_THREADS`, or every core that this process may keep busy."""
    if setting := os.environ.get("RECTV_THREADS"):
        if not (setting.isdecimal() and int(setting) > 0):
            raise RectvError(f"RECTV_THREADS is {setting!r}. Set it to a positive whole number.")
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, processor_quota()))
