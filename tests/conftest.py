import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the tests, and the processes that they start, out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        if "ASTRA_MARS_CACHE" not in os.environ:
            patch.setenv("ASTRA_MARS_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real scans."""
    folder = os.environ.get("ASTRA_MARS_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set ASTRA_MARS_DATA to the folder of real scans")
    return Path(folder)
