"""Clips are filmed through an equidistant fisheye, which the division model only approximates."""

from functools import cache

import numpy as np
import pytest
import torch
from torch.nn.functional import grid_sample

from tests.support import BENCH, SIZE, blobs, filmed, needs_bench
from trgmc_gpu import Config, OnlineAligner, align
from trgmc_gpu.estimation.clips import ClipBatch
from trgmc_gpu.estimation.streams import align_online
from trgmc_gpu.geometry import frame_lattice, invert, project
from trgmc_gpu.media.sources import open_clip

FOCAL, CENTRE = 190.0, (torch.tensor(SIZE) - 1) / 2
SWEEP = tuple(0.5 * np.sin(np.arange(48) / 14))
POINTS = frame_lattice(SIZE, 7)
QUICK = Config(keyframe_step=8)


def directions(points, yaw, fisheye=True):
    """Longitude and latitude."""
    offset = (points - CENTRE) / FOCAL
    radius = offset.norm(dim=-1, keepdim=True).clamp(min=1e-9)
    x, y = (offset * (radius.tan() / radius if fisheye else 1)).unbind(-1)
    return torch.stack([x.atan() + yaw, (y / x.hypot(torch.ones_like(x))).atan()], -1)


@cache
def through_lens(yaws=SWEEP, fisheye=True, seed=2):
    world = torch.from_numpy(blobs(seed, 300, 640, grain=4)[..., 0]).float()
    pixels = torch.stack(torch.meshgrid(*map(torch.arange, SIZE), indexing="xy"), -1).double()
    grid = torch.stack([directions(pixels, yaw, fisheye) for yaw in yaws]) / torch.tensor([1.6, 0.75])
    return grid_sample(world.expand(len(yaws), 1, -1, -1), grid.float(), align_corners=False).round().byte()


def error(alignment, i, j, yaws=SWEEP, fisheye=True):
    mapped = alignment.map_points(POINTS, i, j)
    seen = ((mapped >= 0) & (mapped < torch.tensor(SIZE))).all(-1)
    apart = directions(mapped, yaws[j], fisheye) - directions(POINTS, yaws[i], fisheye)
    return float(apart[seen].norm(dim=-1).mean() * FOCAL)


def test_a_fisheye_is_calibrated_unless_that_is_turned_off(device):
    alignment = align(through_lens(), config=QUICK, device=device)
    assert alignment.measured.all() and max(error(alignment, 0, j) for j in (1, 11, 21, 47)) < 0.1
    without = align(through_lens(), config=Config(keyframe_step=8, lens="none"), device=device)
    assert without.lens(0) is None and error(without, 0, 21) > 1


@pytest.mark.parametrize("move", ["pan", "zoom", "still"])
def test_no_lens_is_invented(move):
    assert align(filmed(move)[1], config=QUICK, device="cpu").lens(0) is None


def test_each_shot_has_its_own_lens():
    frames = torch.cat([through_lens(), through_lens(fisheye=False, seed=5)])
    alignment = align(frames, config=Config(keyframe_step=2), device="cpu")  # so that a window ends in the second
    assert alignment.lens(47) is not None and alignment.lens(48) is None
    assert error(alignment, 0, 21) < 0.1 and error(alignment, 48, 70, SWEEP * 2, fisheye=False) < 0.1


def test_a_lens_that_shows_only_in_a_later_window_serves_the_earlier_frames():
    yaws = (*(0.002 * np.sin(np.arange(66))), *SWEEP[:24])
    alignment = align(through_lens(yaws), config=Config(keyframe_step=2), device="cpu")
    assert alignment.lens(0) is not None and error(alignment, 3, 87, yaws) < 0.3


def test_a_lens_does_not_reach_the_other_clips_of_a_batch():
    clips = [open_clip(frames) for frames in (through_lens(fisheye=False), through_lens())]
    together = ClipBatch(clips, QUICK, torch.device("cpu"), [None, None]).align()
    for clip, alignment in zip(clips, together, strict=True):
        alone = align(clip, config=QUICK, device="cpu")
        assert (alignment.lens(0) is None) == (alone.lens(0) is None) == (clip is clips[0])
        assert (alignment.map_points(POINTS, 0, 8) - alone.map_points(POINTS, 0, 8)).abs().max() < 0.05


def test_live_answers_do_not_jump_when_the_lens_is_learnt():
    live = OnlineAligner(QUICK, "cpu")
    poses, steps = zip(*((live.update(frame), live.step) for frame in through_lens()), strict=True)
    poses, steps = torch.stack(poses), torch.stack(steps)
    jumps = project(invert(poses[1:]) @ poses[:-1], POINTS) - project(steps[1:], POINTS)
    assert jumps.norm(dim=-1).mean(1).max() < 1
    stored = align_online(open_clip(through_lens()), QUICK, torch.device("cpu"), None, lambda frames: None)
    assert stored.lens(0) is not None and error(stored, 21, 47) < 0.3


@needs_bench
@pytest.mark.slow
def test_a_real_wide_lens_meets_its_published_calibration():
    answer = np.load(BENCH / "cameras/desk_checkerboard.npz")
    alignment = align(BENCH / "cameras/desk_checkerboard.mp4", device="cpu")
    errors = []
    for number, (i, j) in enumerate(answer["pairs"].tolist()):
        source, target = np.split(answer["points"][answer["pair_of_point"] == number], 2, axis=1)
        errors.append(np.median(np.linalg.norm(alignment.map_points(source, i, j).numpy() - target, axis=1)))
    assert np.mean(errors) < 0.5
