import os
import subprocess
import sys
import warnings

import pytest
import torch

from trgmc_gpu import Alignment, TrgmcWarning, align
from trgmc_gpu.media.clip import PixelFormat
from trgmc_gpu.media.video import VideoFile

# It ends the process unless the file is being decoded when torch is first asked for.
WATCHED = """
import sys, threading
class Watch:
    def find_spec(self, name, *_):
        if name == "torch" and not any("trgmc_gpu" in thread.name for thread in threading.enumerate() + started):
            sys.exit("torch came first")
started, start = [], threading.Thread.start
threading.Thread.start = lambda thread: (started.append(thread), start(thread))
sys.meta_path.insert(0, Watch())
from trgmc_gpu.cli import main
sys.exit(main())
"""


def test_the_command_decodes_before_torch_is_imported_and_gives_the_same(clip_file, tmp_path):
    arguments = ["--device", "cpu", "--write", "alignment", "-o", tmp_path, clip_file]
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", WATCHED, *arguments], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    (saved,) = tmp_path.glob("*/alignment.npz")
    assert torch.allclose(Alignment.load(saved).homographies, align(clip_file, device="cpu").homographies, atol=1e-3)


def test_damage_that_is_met_early_is_reported_when_the_frames_are_read(clip_file, tmp_path):
    data = bytearray(clip_file.read_bytes())
    quarter = len(data) // 4
    data[2 * quarter : 3 * quarter] = b"\xff" * quarter
    (tmp_path / "damaged.mp4").write_bytes(data)
    clip = VideoFile(tmp_path / "damaged.mp4")
    with warnings.catch_warnings(action="error"):
        clip.start_decoding(clip.size, 1, lambda frames: iter(list(frames)))
    with pytest.warns(TrgmcWarning, match="damaged"):
        assert sum(len(block.pixels) for block in clip.read(None, PixelFormat.GREY, clip.size)) > 0


def test_a_start_at_another_size_is_not_used(clip_file):
    clip = VideoFile(clip_file)
    clip.start_decoding((32, 16), 1, iter)
    assert next(clip.read(None, PixelFormat.GREY, (64, 32))).pixels.shape[1:] == (32, 64)
