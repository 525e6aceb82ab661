import os

import pytest
import torch

from tests.support import filmed


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the torch device to test on, such as cuda")


def pytest_configure(config):
    if os.environ.get("PYTEST_XDIST_WORKER"):
        os.environ["OMP_NUM_THREADS"] = "1"
        torch.set_num_threads(1)


@pytest.fixture(scope="session")
def device(request):
    chosen = torch.device(request.config.getoption("--device"))
    torch.empty(1, device=chosen)  # fail here, where the library would fall back to the CPU
    return chosen


@pytest.fixture(scope="session")
def clip_file(tmp_path_factory):
    """24 frames of a pan, as H.264; `filmed("pan", 24)` has its truth."""
    path = tmp_path_factory.mktemp("clip") / "pan.mp4"
    filmed("pan", 24)[0].save(path)
    return path
