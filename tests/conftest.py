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


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("TORCHEP_TEST_DATA")
    if not folder:
        pytest.skip("TORCHEP_TEST_DATA is not set")
    return Path(folder)
