"""Whether there is a GPU to use, and if not, why not."""

import ctypes
import sys
from dataclasses import dataclass

from rectv_core.common.resources import size_in_words

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"


@dataclass(frozen=True)
class Census:
    gpus: int
    obstacle: str = ""  # the cause and the remedy, when there are none


def take_census() -> Census:
    """Where there is no driver, this spares the second that importing CuPy takes."""
    if not _has_driver():
        return Census(
            0,
            "this machine has no NVIDIA driver. Install one, or start the container with "
            "`--gpus all`.",
        )
    try:
        import cupy

        gpus = cupy.cuda.runtime.getDeviceCount()
    except ModuleNotFoundError:
        return Census(0, "CuPy is not installed. Install `rectv[cuda12]` or `rectv[cuda13]`.")
    except (ImportError, RuntimeError) as error:
        return Census(
            0,
            f"CuPy cannot reach a GPU ({' '.join(str(error).split())}). Check `nvidia-smi` and "
            "CUDA_VISIBLE_DEVICES, and that the driver is new enough for the CuPy installed.",
        )
    return Census(gpus, "" if gpus else "no GPU is visible. Check CUDA_VISIBLE_DEVICES.")


def _has_driver() -> bool:
    try:
        ctypes.CDLL(_DRIVER)
    except OSError:
        return False
    return True


def describe_gpus() -> list[str]:
    """CuPy, CUDA and each GPU, in words for a report. Only for where the census found some."""
    import cupy

    runtime = cupy.cuda.runtime
    numbers = runtime.runtimeGetVersion(), runtime.driverGetVersion()
    cuda, driver = (f"{number // 1000}.{number % 1000 // 10}" for number in numbers)
    lines = [f"CuPy {cupy.__version__}, CUDA {cuda}, a driver for CUDA {driver}"]
    for number in range(runtime.getDeviceCount()):
        facts = runtime.getDeviceProperties(number)
        lines.append(
            f"cuda:{number} is {facts['name'].decode(errors='replace')}, "
            f"sm_{facts['major']}{facts['minor']}, {size_in_words(facts['totalGlobalMem'])}"
        )
    return lines
