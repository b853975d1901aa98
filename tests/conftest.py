import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")

# The suite runs one worker a core.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"


def pytest_configure(config):
    rule = "slow with backend='numba', where it compiles a kernel for a type of its own"
    config.addinivalue_line("markers", f"rare_kernel: {rule}")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("rare_kernel") and item.callspec.params["backend"] == "numba":
            item.add_marker(pytest.mark.slow)


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("TORCHEP_TEST_DATA")
    if not folder:
        pytest.skip("TORCHEP_TEST_DATA is not set")
    return Path(folder)
