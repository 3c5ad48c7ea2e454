"""From the `device` parameter to a device."""

import sys
from functools import cache

from rectv_core.common.errors import ParameterError
from rectv_core.devices.cuda.discovery import take_census
from rectv_core.method.device import Device
from rectv_core.parameters.solver import DeviceName


def select_device(name: DeviceName) -> Device:
    """`cuda` is the first visible GPU, which the others help with a slab that it cannot hold."""
    from rectv_core.devices.cpu.device import Cpu  # so that bad input need not wait for Numba

    return select_gpu(name) or Cpu()


def select_gpu(name: DeviceName) -> Device | None:
    """The same, but None for the CPU."""
    if name == "cpu":
        return None
    census = take_census()
    if census.gpus:
        from rectv_core.devices.cuda.device import Gpu

        return Gpu(0, peers=range(1, census.gpus))
    if name == "cuda":
        raise ParameterError("device", f"`cuda` needs a GPU, but {census.obstacle} Or use `cpu`.")
    return None


def gpu_count() -> int:
    """How many GPUs this process may use. It starts the driver, which does not survive a fork."""
    return take_census().gpus


def release_gpus() -> None:
    """Give back the memory of the arrays that were dropped, so that an idle process holds none."""
    if cuda := sys.modules.get("rectv_core.devices.cuda.device"):
        cuda.release()


@cache
def host() -> Device:
    """The device for arrays that are in the host's memory."""
    return select_device("cpu")
