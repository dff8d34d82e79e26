import logging
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

import torchscatter as ts
from torchscatter._kernels.backend import INSTRUCTION_SETS

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)

needs_kernels = pytest.mark.skipif(not INSTRUCTION_SETS, reason="the kernels are not built")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_cuda)])
def device(request):
    return request.param


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["auto", "torch"])
def backend(request):
    with ts.use_backend(request.param):
        yield request.param


@pytest.fixture
def routes(caplog):
    """A function that gives the routes chosen since it was last called, with their reasons."""
    caplog.set_level(logging.DEBUG, "torchscatter")

    def taken():
        messages = [r.getMessage() for r in caplog.records if r.name == "torchscatter"]
        caplog.clear()
        return messages

    return taken
