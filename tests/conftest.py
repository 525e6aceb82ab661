import os

import pytest
import torch

from tests.support import encode, filmed
from trgmc_gpu.jobs.job import Job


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


@pytest.fixture
def jobs(tmp_path):
    """Two clips of five frames in `tmp_path / "in"`."""
    (tmp_path / "in").mkdir()
    paths = [str(tmp_path / "in" / f"{number}.mp4") for number in range(2)]
    for path in paths:
        encode(path, filmed()[1][:5])
    return [Job(path, str(tmp_path / "out" / str(number)), path) for number, path in enumerate(paths)]
