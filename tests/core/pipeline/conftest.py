import pytest

from rectv_core.scans.simulation import Foam


@pytest.fixture(scope="session")
def foam():
    """It moves in half-turns 3 and 4."""
    return Foam(
        columns=64, rows=3, half_turns=8, per_half_turn=48, center_offset=2.25, diameter=0.8
    )


@pytest.fixture(scope="session")
def scan(foam, tmp_path_factory):
    path = tmp_path_factory.mktemp("inspection") / "scan.h5"
    foam.save(path)
    return path
