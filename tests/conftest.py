import json
import os
from pathlib import Path

import pytest
from hypothesis import settings

# Tests run in parallel processes; BLAS threads on top of that only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("fwcli", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("fwcli")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of public data sets and reference values, which the project does not carry."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the data sets in ../shared are not beside this checkout")
    return SHARED


@pytest.fixture(scope="session")
def reference(shared):
    return lambda name: json.loads((shared / "reference" / name).read_text())
