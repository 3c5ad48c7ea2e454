import os
from pathlib import Path

import pytest
from hypothesis import settings

if "PYTEST_XDIST_WORKER" in os.environ:  # idle BLAS threads would spin on the others' cores
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """With `-n`, tests that share a running service or a costly scene go to one process."""
    for item in items:
        folder = item.path.parent.name
        shared = folder if folder in ("browser", "service", "jobs") else item.path.stem
        item.add_marker(pytest.mark.xdist_group(shared))


@pytest.fixture(scope="session")
def measured():
    """The folder of measured scans, which are not ours to ship."""
    if not (folder := os.environ.get("RECTV_TEST_DATA")):
        pytest.skip("RECTV_TEST_DATA is not set")
    return Path(folder).resolve()
