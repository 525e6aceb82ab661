"""A folder in format 2, with a lens. Commit d7419f0 wrote it from `draw_clip`; ROOT stands for where that lay."""

import os
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.estimation.test_lenses import QUICK, error, through_lens
from tests.test_release_outputs import restore
from trgmc_gpu import Alignment, preprocess

STORED = Path(__file__).parent / "data" / "format_2_out"
FILE = STORED / "clip/alignment.npz"
POINTS = [[300.0, 20.0], [200.0, 100.0]]
MAPPED_BY_THE_RELEASE = [[210.094748, 25.849615], [106.040612, 100.046983]]  # from frame 0 to frame 20


def draw_clip(root):
    (root / "in/clip").mkdir(parents=True)
    for number, frame in enumerate(through_lens()):
        path = root / f"in/clip/{number}.bmp"
        Image.fromarray(frame[0].numpy()).save(path)
        os.utime(path, (1e9, 1e9))


def test_it_opens_whole_and_is_saved_whole(tmp_path):
    alignment = Alignment.load(FILE)
    assert alignment.lens(0) is not None and error(alignment, 0, 20) < 0.2
    assert np.allclose(alignment.map_points(POINTS, 0, 20), MAPPED_BY_THE_RELEASE, atol=1e-5)
    assert np.allclose(alignment.carry_points(POINTS, 0, 20), MAPPED_BY_THE_RELEASE, atol=1.5)
    alignment.save(tmp_path / "new.npz")
    with np.load(FILE) as old, np.load(tmp_path / "new.npz") as new:
        assert (old["format_version"], new["format_version"]) == (2, 4) and list(new) == list(old)
        assert all(np.array_equal(old[name], new[name]) for name in old if name != "format_version")


@pytest.mark.slow
def test_the_folder_resumes_and_draws_every_picture(tmp_path, monkeypatch):
    draw_clip(tmp_path)
    restore(STORED, tmp_path, monkeypatch)
    (record,) = preprocess(tmp_path / "in", tmp_path / "out", write="all", config=QUICK, workers=1)
    assert record["status"] == "done" and (tmp_path / "out/clip/stabilized.mp4").stat().st_size
    assert (tmp_path / "out/clip/alignment.npz").read_bytes() == FILE.read_bytes()
