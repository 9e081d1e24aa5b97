import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["CPL_AWS_AUTODETECT_EC2"] = "NO"
os.environ["SRSTAC_LOG_FORMAT"] = "text"

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of real imagery that is too large, or not ours, to ship."""
    if not os.environ.get("SRSTAC_DATA"):
        pytest.skip("needs real imagery: set SRSTAC_DATA")
    return Path(os.environ["SRSTAC_DATA"]).resolve()
