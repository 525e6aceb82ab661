"""A folder in format 3, with a lens, a shutter and a motion field; and the pickles of formats 2 and 3.

Commits b7cc9f9 and d7419f0 wrote them from `draw_clip`, under NumPy 1. ROOT stands for where that lay.
"""

import gzip
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn.functional import grid_sample
from torch.testing import assert_close

from tests.support import SIZE, blobs
from tests.test_release_outputs import restore
from trgmc_gpu import Alignment, ClipDataset, Config, preprocess
from trgmc_gpu.cli import main

DATA = Path(__file__).parent / "data"
STORED = DATA / "format_3_out"
POINTS = [[300.0, 20.0], [200.0, 100.0]]
MAPPED_BY_THE_RELEASE = [[211.000568, 30.817924], [110.152407, 105.344819]]  # from frame 0 to frame 20
CARRIED_BY_THE_RELEASE = [[270.481232, 14.198768], [170.081002, 92.400351]]  # to frame 3


def directions(points, frame):
    """Longitude and latitude, through a fisheye with a rolling shutter."""
    offset = (points - (torch.tensor(SIZE) - 1) / 2) / 190
    time = frame + 0.8 * offset[..., 1] * 190 / SIZE[1]
    yaw, pitch = 0.4 * (time / 14).sin() + 0.08 * (time / 2.6).sin(), 0.04 * (time / 1.7).sin()
    radius = offset.norm(dim=-1, keepdim=True).clamp(min=1e-9)
    x, y = (offset * radius.tan() / radius).unbind(-1)
    y, z = y * pitch.cos() + pitch.sin(), pitch.cos() - y * pitch.sin()
    return torch.stack([x.atan2(z) + yaw, y.atan2(x.hypot(z))], -1)


def draw_clip(root):
    (root / "in/clip").mkdir(parents=True)
    world = torch.from_numpy(blobs(2, 300, 640, grain=4)[..., 0]).float()[None, None]
    pixels = torch.stack(torch.meshgrid(*map(torch.arange, SIZE), indexing="xy"), -1).double()
    for number in range(40):
        grid = (directions(pixels, number) / torch.tensor([1.6, 0.75])).float()[None]
        path = root / f"in/clip/{number}.bmp"
        Image.fromarray(grid_sample(world, grid, align_corners=False)[0, 0].round().byte().numpy()).save(path)
        os.utime(path, (1e9, 1e9))


def test_the_file_opens_whole_and_is_saved_whole(tmp_path):
    alignment = Alignment.load(STORED / "clip/alignment.npz")
    assert alignment.lens(0) is not None and alignment.readout(0) == pytest.approx(0.776474)
    assert np.allclose(alignment.map_points(POINTS, 0, 20), MAPPED_BY_THE_RELEASE, atol=1e-5)
    assert np.allclose(alignment.carry_points(POINTS, 0, 3), CARRIED_BY_THE_RELEASE, atol=1e-5)
    alignment.save(tmp_path / "new.npz")
    with np.load(STORED / "clip/alignment.npz") as old, np.load(tmp_path / "new.npz") as new:
        assert old["format_version"] == 3 and list(new)[: len(old)] == list(old)
        assert all(np.array_equal(old[name], new[name]) for name in old if name != "format_version")


@pytest.mark.slow
def test_the_folder_resumes_and_draws_what_it_lacks(tmp_path, monkeypatch):
    draw_clip(tmp_path)
    restore(STORED, tmp_path, monkeypatch)
    out, config = tmp_path / "out", tmp_path / "quick.toml"
    config.write_text("keyframe_step = 8")
    before = {path: path.stat().st_mtime_ns for path in (out / "clip").glob("[!.]*")}
    kinds = "alignment,csv,background,detections,transforms"
    (record,) = preprocess(tmp_path / "in", out, write=kinds, config=config, max_size=64)
    assert record["seconds"] == 2.729 and len(ClipDataset(out, classes=["in"])) == 1
    flags = ["--write", "all", "--config", str(config), "--max-size", "64"]
    assert main(["-q", "-o", str(out), *flags, str(tmp_path / "in/clip")]) == 0
    assert all(path.stat().st_mtime_ns == time for path, time in before.items())
    assert len(os.listdir(out / "clip/masks")) == 40 and Image.open(out / "clip/mosaic.png").size == (64, 32)


def unpickled(version):
    return pickle.loads(gzip.decompress((DATA / f"format_{version}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("version", [2, 3])
def test_pickles_keep_their_camera(version):
    stored = unpickled(version)
    assert_close(stored["alignment"].map_points(POINTS, 0, 3), stored["mapped"])
    assert_close(stored["lens"].undistort(POINTS), stored["undistorted"])
    assert_close(stored["picture"].canvas.to_canvas(POINTS, 2), stored["placed"])
    assert stored["compensate"].config == Config(keyframe_step=8)


def test_pickles_of_what_format_3_added():
    stored = unpickled(3)
    assert_close(stored["alignment"].carry_points(POINTS, 0, 3), stored["carried"])
    assert_close(stored["path"].to_output(POINTS, 2), stored["steadied"])
    assert_close(stored["ground"].to_world(POINTS, 2), stored["on_ground"])
    assert isinstance(stored["dataset"], ClipDataset) and len(stored["dataset"]) == 1


def test_the_pinhole_of_an_old_canvas_is_found():
    assert pickle.loads(b"ctrgmc_gpu.camera\nCamera\n)R.").is_pinhole
