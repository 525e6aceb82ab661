"""Clips of a camera that turns unevenly while its rows are read, so that where each pixel looks is known exactly."""

import pickle
from functools import cache

import numpy as np
import pytest
import torch
from torch.nn.functional import grid_sample

from tests.support import SIZE, blobs, encode
from trgmc_gpu import Alignment, Compensate, Config, align, render
from trgmc_gpu.batch.job import Settings
from trgmc_gpu.geometry import frame_lattice
from trgmc_gpu.render.summary import summarise

LENGTH, FOCAL, CENTRE = 48, 400.0, (torch.tensor(SIZE) - 1) / 2
POINTS = frame_lattice(SIZE, 7)
PIXELS = torch.stack(torch.meshgrid(*map(torch.arange, SIZE), indexing="xy"), -1).double()


def directions(points, frame, readout):
    """Longitude and latitude."""
    time = frame + readout * (points[..., 1] - CENTRE[1]) / SIZE[1]
    yaw, pitch = 0.1 * (time / 2.6).sin(), 0.04 * (time / 1.7).sin()
    x, y = ((points - CENTRE) / FOCAL).unbind(-1)
    y, z = y * pitch.cos() + pitch.sin(), pitch.cos() - y * pitch.sin()
    return torch.stack([x.atan2(z) + yaw, y.atan2(x.hypot(z))], -1)


@cache
def rolled(readout):
    world = torch.from_numpy(blobs(2, 300, 480, grain=4)[..., 0]).float()
    grid = torch.stack([directions(PIXELS, frame, readout) for frame in range(LENGTH)]) / torch.tensor([0.56, 0.35])
    return grid_sample(world.expand(LENGTH, 1, -1, -1), grid.float(), align_corners=False).round().byte()


@cache
def aligned(readout, shutter="auto"):
    return align(rolled(readout), config=Config(shutter=shutter), device="cpu")


def error(alignment, readout):
    errors = []
    for i, j in ((0, 8), (3, 27), (16, 22), (20, 44)):
        mapped = alignment.map_points(POINTS, i, j)
        seen = ((mapped >= 0) & (mapped < torch.tensor(SIZE))).all(-1)
        errors.append((directions(mapped, j, readout) - directions(POINTS, i, readout))[seen].norm(dim=-1).mean())
    return float(np.mean(errors) * FOCAL)


@pytest.mark.parametrize("readout", [0.8, -0.5])
def test_the_readout_is_measured_and_points_go_through_it(readout, device):
    alignment = align(rolled(readout), device=device)
    assert alignment.readout(0) == pytest.approx(readout, abs=0.1) and error(alignment, readout) < 0.15
    assert "rolling shutter" in " ".join(summarise(alignment).remarks)


def test_it_can_be_turned_off_which_leaves_the_plain_matrices_alone():
    without = aligned(0.8, "global")
    assert not without.readout(0) and error(without, 0.8) > 2 * error(aligned(0.8), 0.8)
    assert torch.equal(without.homographies, aligned(0.8).homographies)
    assert Settings(Config(shutter="global"), ()).digest != Settings(Config(), ()).digest


def test_a_global_shutter_gets_no_readout():
    assert not aligned(0).readout(0) and error(aligned(0), 0) < 0.1


@pytest.mark.parametrize("quarters", [1, 2, 3])
def test_a_rotation_tag_turns_the_sensors_rows(tmp_path, quarters):
    frames = rolled(0.8).permute(0, 2, 3, 1).expand(-1, -1, -1, 3).numpy()
    path = encode(tmp_path / "turned.mp4", frames, prepare=lambda _, stream: stream.set_display_rotation(90 * quarters))
    assert align(path, device="cpu").readout(0) == pytest.approx(0.8, abs=0.1)


def test_files_pickles_and_slices_keep_the_shutter(tmp_path):
    alignment = aligned(0.8)
    alignment.save(tmp_path / "a.npz")
    expected = alignment.map_points(POINTS, 10, 20)
    for copy in (Alignment.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(alignment))):
        assert copy.readout(0) == alignment.readout(0) and torch.equal(copy.map_points(POINTS, 10, 20), expected)
    assert (alignment[10:30:2].map_points(POINTS, 0, 5) - expected).abs().max() < 1e-6


@pytest.mark.parametrize(
    "draw",
    [
        lambda frames, alignment: Compensate()(frames, alignment=alignment),
        lambda frames, alignment: torch.stack(list(render.panorama(frames, alignment, device="cpu"))),
    ],
    ids=["transform", "panorama"],
)
def test_pictures_stand_still_through_it(draw):
    def flicker(readout, shutter):
        return float(draw(rolled(readout), aligned(readout, shutter))[..., 30:-40, 90:-90].float().var(0).mean())

    of_resampling = flicker(0, "auto")
    assert flicker(0.8, "auto") - of_resampling < 0.4 * (flicker(0.8, "global") - of_resampling)
