import pytest

from rectv_core.devices.cpu.device import Cpu


@pytest.fixture(scope="session")
def device():
    return Cpu()
