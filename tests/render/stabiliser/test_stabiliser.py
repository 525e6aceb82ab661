"""Clips are drawn from a known map of each pixel into a flat world, so what the output shows is known exactly."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn.functional import grid_sample

from tests.support import SIZE, alignment_of, blobs, encode, filmed
from trgmc_gpu import Alignment, align, render
from trgmc_gpu.geometry import identities, rotations, translations
from trgmc_gpu.geometry.camera import regridded
from trgmc_gpu.render.footage import Footage
from trgmc_gpu.render.stabiliser import steady_path
from trgmc_gpu.render.stabiliser.steady_path import solve_banded
from trgmc_gpu.render.stabiliser.views import SteadyOptions, plan_views

WIDTH, HEIGHT = SIZE
LENGTH = 48
TIME = torch.arange(LENGTH).double()
WORLD = torch.from_numpy(blobs(3, 600, 900, grain=6)[..., 0]).float()
PIXELS = torch.stack(torch.meshgrid(torch.arange(WIDTH), torch.arange(HEIGHT), indexing="xy"), -1).double()
SHAKE = torch.stack([3 * (2 * TIME).sin(), 3 * (2.7 * TIME).cos()], -1)
PAN = torch.stack([2 * TIME, 0 * TIME], -1)


def shifted(path):
    return PIXELS + path[:, None, None]


def drawn(places):
    grid = (places + 200) / torch.tensor([450, 300]) - 1
    return grid_sample(WORLD.expand(len(grid), 1, -1, -1), grid.float(), align_corners=False).round().byte()


def maps_for(frames, alignment, device="cpu", **options):
    views = plan_views(Footage(frames, alignment, device), SteadyOptions(**options))
    rays = views.rays(np.arange(len(alignment)), alignment.size, torch.device("cpu"))
    return regridded(rays[:, :2], alignment.size[::-1]).movedim(1, -1).double()


def shown(places, maps):
    """Where in the world each pixel of the output lies."""
    return grid_sample(places.movedim(-1, 1), maps, padding_mode="border", align_corners=False).movedim(1, -1)


def jerk(places):
    return places[:, 8:-8, 8:-8].diff(n=2, dim=0).norm(dim=-1)


def blind_maps(poses, **options):
    """For frames that show nothing, so that only the alignment counts."""
    fields = {"times": options.pop("times")} if "times" in options else {}
    alignment = alignment_of(poses, size=(64, 36), **fields)
    alignment = replace(alignment, _has_own_steps=True)
    return maps_for(torch.zeros(len(poses), 1, 36, 64, dtype=torch.uint8), alignment, **options)


def centre_path(poses, maps):
    return (maps.mean((1, 2)) * torch.tensor([32, 18])) + poses[:, :2, 2]


def test_shake_goes_and_the_pan_stays(device):
    places = shifted(PAN + SHAKE)
    frames = drawn(places)
    maps = maps_for(frames, align(frames, device=device), device)
    steady = shown(places, maps)
    assert jerk(steady).max() < 0.3 and jerk(places).mean() > 8
    assert float(steady[..., 0].diff(dim=0).mean()) == pytest.approx(2, abs=0.05)
    assert 0.99 < maps.abs().max() < 1  # the crop just hides the borders


@pytest.mark.parametrize("path", [0 * PAN, PAN], ids=["still", "pan"])
def test_a_steady_camera_is_left_alone(path):
    frames = drawn(shifted(path))
    output = torch.stack(list(render.stabilize(frames, alignment_of(translations(path)), device="cpu")))
    assert (output[:, :1].float() - frames).abs().mean() < 0.5


def test_the_mesh_takes_out_jelly_and_keeps_lines_straight():
    phase = 2 * TIME[:, None, None] + 3 * PIXELS[..., 1] / HEIGHT  # each row is read at its own moment
    places = PIXELS + torch.stack([1.2 * phase.sin(), 0 * phase], -1)
    frames = drawn(places)
    steady = shown(places, maps_for(frames, align(frames, device="cpu"), crop=0.9))
    assert jerk(steady).mean() < 0.12 * jerk(places).mean()

    def bend(places):
        top, middle, bottom = places[4:-4, [10, HEIGHT // 2, -10], WIDTH // 2, 0].T
        return (middle - (top + bottom) / 2).abs().max()

    assert bend(steady) < 0.25 * bend(places)


@pytest.mark.parametrize("width", [60, 200])
def test_a_bouncing_subject_does_not_bend_the_mesh(width):
    frames, subject = drawn(shifted(0 * PAN)), torch.from_numpy(blobs(5, 150, width)[..., 0])
    for time, (x, y) in enumerate((SHAKE + torch.tensor([50, 15])).round().long().tolist()):
        frames[time, 0, y : y + 150, x : x + width] = subject
    steady = shown(shifted(0 * PAN), maps_for(frames, alignment_of(identities(LENGTH)), crop=0.9))
    assert (steady - steady[0]).abs().max() < 0.15


def test_near_and_far_do_not_make_a_smooth_walk_jolt():
    near = PIXELS[..., :1] < (4 + 6 * TIME[:, None, None, None])  # it takes over the view
    places = torch.where(near, shifted(-1.2 * PAN) + 150, shifted(-0.2 * PAN))
    frames = drawn(places)
    maps = maps_for(frames, align(frames, device="cpu"), crop=0.8)
    assert jerk(maps * torch.tensor(SIZE) / 2).mean((1, 2)).max() < 0.7  # their speeds differ by 2


def test_the_end_of_a_segment_does_not_show_in_an_alignment_without_steps():
    places = shifted(PAN + SHAKE)
    poses, segments = translations(PAN + SHAKE), (TIME >= 24).long()
    poses[24:] = poses[24].inverse() @ poses[24:]
    alignment = replace(alignment_of(identities(LENGTH), segments=segments), homographies=poses)
    for options in ({}, {"locked": True}):
        maps = maps_for(drawn(places), alignment, **options)
        assert jerk(shown(places, maps)[:, 40:-40, 100:-100]).max() < 0.4


def test_a_videos_own_times_replace_those_of_format_1(tmp_path):
    encode(tmp_path / "pan.mp4", drawn(shifted(PAN)).permute(0, 2, 3, 1).expand(-1, -1, -1, 3).contiguous().numpy())
    alignment = alignment_of(translations(PAN), times=(TIME + TIME % 2 / 2) / 30)
    assert maps_for(tmp_path / "pan.mp4", alignment, crop=0.8).diff(dim=0).abs().max() < 1e-3


def test_a_cut_is_not_smoothed_over():
    frames = drawn(shifted(torch.where(TIME[:, None] < 24, PAN, 190 - PAN)))
    measured = align(frames, device="cpu")
    released = {name: getattr(measured, name) for name in ("homographies", "segments", "frames", "measured", "errors")}
    for alignment in (measured, Alignment(**released, times=measured.times, size=SIZE)):
        output = torch.stack(list(render.stabilize(frames, alignment, device="cpu")))
        assert (output[:, :1].float() - frames).abs().mean() < 1


def test_a_steady_pan_at_a_varying_rate_needs_no_correction():
    times = (torch.rand(90, generator=torch.Generator().manual_seed(0)).double() / 15 + 0.01).cumsum(0)
    poses = translations(torch.stack([20 * times, 0 * times], -1))
    assert blind_maps(poses, times=times, crop=0.8).diff(dim=0).abs().max() < 1e-4


def test_repeated_frames_do_not_stutter():
    filmed_at = torch.arange(90) - (torch.arange(90) % 5 == 4).double()
    poses = translations(torch.stack([filmed_at, 0 * filmed_at], -1))
    assert centre_path(poses, blind_maps(poses, crop=0.8)).diff(n=2, dim=0).abs().max() < 0.02


def swerving(length):
    time = torch.arange(length).double()
    shake = torch.randn(length, 2, generator=torch.Generator().manual_seed(1)).double() * 0.4
    return translations(torch.stack([25 * (time / 6).sin(), 8 * (time / 9).cos()], -1) + shake)


@pytest.mark.parametrize("crop", [0.8, 0.97, 1.0])
@pytest.mark.filterwarnings("ignore:.*larger than the crop")
def test_no_border_shows_where_the_camera_outruns_the_crop(crop):
    poses = swerving(120) @ rotations(0.1 * torch.arange(120).double().div(5).sin())
    maps = blind_maps(poses, crop=crop)
    assert maps.abs().max() < 1
    sides = (maps[:, 0, -1] - maps[:, 0, 0]).mul(torch.tensor([32, 18])).norm(dim=-1)
    assert sides.min() / 63 > crop - 0.002  # it does not zoom in to make room


@pytest.mark.filterwarnings("ignore:.*larger than the crop")
def test_the_path_gives_way_to_the_crop_gently_and_alike_in_chunks(monkeypatch):
    poses = swerving(400)
    whole = centre_path(poses, blind_maps(poses, crop=0.8))
    assert whole.diff(n=2, dim=0).abs().max() < 0.4 * poses[:, :2, 2].diff(n=2, dim=0).abs().max()
    monkeypatch.setattr(steady_path, "CHUNK", 170)
    monkeypatch.setattr(steady_path, "_LOOK_AHEAD", 100)
    assert (centre_path(poses, blind_maps(poses, crop=0.8)) - whole).abs().max() < 0.05


@pytest.mark.parametrize("length", [1, 2, 3])
@pytest.mark.parametrize("options", [{}, {"smoothing": 0}, {"smoothing": 60, "crop": 1}, {"locked": True}])
def test_the_shortest_clips_with_no_usable_times(length, options):
    maps = blind_maps(swerving(length), times=torch.full((length,), torch.nan), **options)
    assert maps.isfinite().all() and (options.get("locked") or maps.abs().max() < 1)


@pytest.mark.parametrize("length", [1, 2, 5, 12])
def test_the_banded_solve_equals_the_dense_one(length):
    generator = torch.Generator().manual_seed(length)
    bands = torch.randn(3, length, 2, 2, generator=generator).double()
    bands[0] = bands[0] @ bands[0].mT + 9 * torch.eye(2)
    bands[1, -1:], bands[2, -2:] = 0, 0
    dense = torch.zeros(length, length, 2, 2).double()
    for reach in range(3):
        for row in range(length - reach):
            dense[row, row + reach], dense[row + reach, row] = bands[reach, row], bands[reach, row].T
    right = torch.randn(length, 2, generator=generator).double()
    wanted = torch.linalg.solve(dense.transpose(1, 2).reshape(2 * length, -1), right.flatten())
    assert torch.allclose(solve_banded(*bands, right).flatten(), wanted)


@pytest.mark.parametrize("border", ["crop", "fill"])
def test_a_locked_shot_stands_still_with_no_empty_border(device, border):
    scene, frames = filmed("shake", 40, players=0)
    video = torch.stack(
        list(render.stabilize(frames, alignment_of(scene.truth), device=device, locked=True, border=border))
    )
    assert video.shape == (40, 3, *SIZE[::-1]) and video.float().std(0).mean() < 4 and video.amax(1).min() > 0
