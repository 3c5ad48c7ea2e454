import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def measured():
    """The folder of measured scans, which are not ours to ship."""
    if not (folder := os.environ.get("RECTV_TEST_DATA")):
        pytest.skip("RECTV_TEST_DATA is not set")
    return Path(folder).resolve()
