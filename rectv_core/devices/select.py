"""From the `device` parameter to a device."""

from rectv_core.devices.base import Device
from rectv_core.devices.cpu.device import Cpu
from rectv_core.devices.cuda.discovery import take_census
from rectv_core.errors import ParameterError
from rectv_core.parameters.solver import DeviceName


def select_device(name: DeviceName) -> Device:
    if name == "cuda":
        raise ParameterError("device", "this version has no CUDA support. Use `cpu` or `auto`.")
    return Cpu()


def gpu_count() -> int:
    """How many GPUs this process may use. It starts the driver, which does not survive a fork."""
    return take_census().gpus
