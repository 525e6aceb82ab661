"""A call leaves the process that it runs in as it was."""

import platform
import subprocess
import sys
import warnings

import pytest
import torch
from PIL import Image

from tests.support import filmed
from trgmc_gpu import Compensate, OnlineAligner, align
from trgmc_gpu.runtime.threads import one_thread

FREED_MEGABYTES = """
import numpy as np, torch
from trgmc_gpu.runtime.devices import Batcher

def resident():
    return int(open("/proc/self/statm").read().split()[1]) * 4096 >> 20

Batcher(torch.device("cpu"))
blocks = [np.ones(8 << 20, np.uint8) for _ in range(25)]
last = np.ones(8 << 20, np.uint8)  # on the heap, it would keep the others from being given back
before = resident()
del blocks
print(before - resident())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is about glibc's thresholds")
def test_memory_that_the_caller_frees_is_given_back():
    assert int(subprocess.check_output([sys.executable, "-c", FREED_MEGABYTES])) > 150


@pytest.mark.parametrize("call", ["align", "transform", "live", "folder"])
def test_a_warning_that_was_shown_once_is_not_shown_again(call, tmp_path):
    frames = filmed("shake", 20)[1][:3]  # read-only, of which torch would warn
    images = [Image.fromarray(frame) for frame in frames]
    (tmp_path / "folder").mkdir()
    for number, image in enumerate(images):
        image.save(tmp_path / "folder" / f"{number}.png")
    run = {
        "align": lambda: align(frames, device="cpu"),
        "transform": lambda: Compensate(layout="THWC")(frames),
        "live": lambda: OnlineAligner(device="cpu").update(frames[0]),
        "folder": lambda: align(tmp_path / "folder", device="cpu"),
    }[call]
    run()  # a first import may add filters
    with warnings.catch_warnings(record=True, action="default") as shown:
        for _ in range(2):
            warnings.warn("the caller's own", stacklevel=1)
            run()
    assert [str(each.message) for each in shown] == ["the caller's own"]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the limit may not be found")
def test_a_live_frame_takes_one_thread_and_gives_the_others_back():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with one_thread():
            assert torch.get_num_threads() == 1
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)
