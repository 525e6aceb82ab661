import os

import pytest
import torch
from torch.utils._python_dispatch import _disable_current_modes

from tests import stand_in
from tests.support import encode, filmed
from trgmc_gpu.batch.job import Job


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="what `auto` and the `device` fixture are: cpu, cuda or stand-in")


def pytest_configure(config):
    if not config.getoption("--device").startswith("cuda"):  # the processes that tests start inherit these
        os.environ.update(CUDA_VISIBLE_DEVICES="", TRITON_INTERPRET="1")
    if os.environ.get("PYTEST_XDIST_WORKER"):
        os.environ["OMP_NUM_THREADS"] = "1"
        torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def device(request):
    name = request.config.getoption("--device")
    if name == "stand-in":
        with stand_in.as_the_gpu() as chosen:
            yield chosen
    else:
        yield torch.empty(1, device=name).device  # fail here, where the library would fall back to the CPU


@pytest.fixture
def no_stand_in():
    """For what has its own use for the `meta` device, as forward differentiation has."""
    with _disable_current_modes():
        yield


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
