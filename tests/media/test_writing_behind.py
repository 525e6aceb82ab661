import threading

import pytest
import torch

from trgmc_gpu import TrgmcError, render


@pytest.mark.parametrize("fault", [KeyboardInterrupt, ValueError])
def test_a_fault_while_drawing_leaves_no_file_and_no_thread(tmp_path, fault):
    def frames():
        yield from torch.zeros(50, 3, 32, 32, dtype=torch.uint8)
        raise fault

    before = set(threading.enumerate())
    with pytest.raises(fault):
        render.save(frames(), tmp_path / "a.mp4")
    assert not list(tmp_path.iterdir()) and set(threading.enumerate()) <= before


def test_a_fault_of_the_encoder_stops_the_drawing(tmp_path):
    frames = iter(torch.zeros(500, 3, 8, 8, dtype=torch.uint8))
    with pytest.raises(TrgmcError, match="hevc needs 16 pixels"):
        render.save(frames, tmp_path / "a.mp4", codec="hevc")
    assert len(list(frames)) > 400 and not list(tmp_path.iterdir())
