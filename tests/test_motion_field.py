"""The background's motion beyond the steps, on clips whose every pixel is known to move in a given way."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from torch.nn.functional import grid_sample

from tests.support import SIZE, alignment_of, blobs, filmed, other_place
from trgmc_gpu import Alignment, OnlineAligner, TrgmcError, align, render
from trgmc_gpu.geometry import frame_lattice, identities, project
from trgmc_gpu.render.footage import Footage

WIDTH, HEIGHT = SIZE
LENGTH = 10
PIXELS = torch.stack(torch.meshgrid(torch.arange(WIDTH), torch.arange(HEIGHT), indexing="xy"), -1).double()
POINTS = frame_lattice(SIZE, 7) * 0.7 + torch.tensor([60, 28])


def motion_at(points):
    """Sideways past a valley, whose near and far sides no plane fits."""
    speed = 3.5 + 2 * (2 * torch.pi * points[..., 1] / HEIGHT).cos()
    return torch.stack([-speed, 0 * speed], -1)


@cache
def valley():
    world = torch.from_numpy(blobs(3, HEIGHT, 500, grain=6)[..., 0]).float().expand(LENGTH, 1, -1, -1)
    places = PIXELS - torch.arange(LENGTH).view(-1, 1, 1, 1) * motion_at(PIXELS)
    grid = (2 * places + 1) / torch.tensor([500, HEIGHT]) - 1
    return grid_sample(world, grid.float(), mode="bicubic", align_corners=False).clamp(0, 255).round().byte()


@pytest.fixture(scope="module")
def alignment():
    return align(valley())


def miss(carried, frames=1, points=POINTS):
    return float((carried - points - frames * motion_at(points)).norm(dim=-1).mean() / abs(frames))


def test_points_follow_the_parallax_that_steps_cannot(device):
    alignment = align(valley(), device=device)
    assert miss(project(alignment.steps[4], POINTS)) > 0.8
    for i, j in ((3, 4), (2, 7), (7, 2), (-2, -1)):
        assert miss(alignment.carry_points(POINTS, i, j), j - i) < 0.2


def test_so_do_they_live(device):
    aligner = OnlineAligner(device=device)
    assert torch.equal(aligner.carry_points(POINTS), POINTS)
    for frame in valley()[:4]:
        aligner.update(frame)
    assert miss(aligner.carry_points(POINTS.numpy())) < 0.2
    aligner.carry_points(POINTS).mul_(2)  # an inference tensor would refuse


def test_there_and_back_is_where_it_started(alignment):
    there = alignment.carry_points(POINTS, 1, 6)
    assert (alignment.carry_points(there, 6, 1) - POINTS).abs().max() < 0.01
    assert torch.equal(alignment.carry_points(POINTS, 3, 3), POINTS)


@pytest.mark.parametrize("shape", [(2,), (0, 2), (3, 4, 2)])
def test_points_keep_their_shape(alignment, shape):
    assert alignment.carry_points(np.ones(shape, np.float32), 0, 2).shape == shape


def test_the_flow_is_the_same_motion_at_any_size(alignment):
    flow = alignment.background_flow(5)
    assert flow.shape == (2, HEIGHT, WIDTH) and flow.dtype == torch.float32
    assert torch.allclose(flow.permute(1, 2, 0).double(), alignment.carry_points(PIXELS, 4, 5) - PIXELS, atol=1e-5)
    small = alignment.background_flow(5, size=(WIDTH // 4, HEIGHT // 2))
    expected = torch.nn.functional.avg_pool2d(flow, (2, 4)) / torch.tensor([4, 2]).view(2, 1, 1)
    assert (small - expected).abs().max() < 0.02 and not alignment.background_flow(0).any()
    for size in (64, (64, 0), (1.5, 2)):
        with pytest.raises(TrgmcError, match="size must be"):
            alignment.background_flow(5, size)


@pytest.mark.parametrize("rows", [[2, 3, 4], [1, 4, 7], [8, 6, 5], [3, 3, 5]])
def test_a_selection_carries_as_the_whole_does(alignment, rows):
    carried = alignment[rows].carry_points(POINTS, 0, 2)
    assert (carried - alignment.carry_points(POINTS, rows[0], rows[2])).norm(dim=-1).mean() < 0.15


def test_it_is_stored_in_a_kilobyte_a_frame_and_goes_with_other_steps(alignment, tmp_path):
    alignment.save(tmp_path / "a.npz")
    assert np.load(tmp_path / "a.npz")["motion_field"].nbytes <= 1000 * LENGTH
    for again in (Alignment.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(alignment)), replace(alignment)):
        assert torch.equal(again.carry_points(POINTS, 0, 9), alignment.carry_points(POINTS, 0, 9))
    assert torch.allclose(replace(alignment, homographies=identities(LENGTH)).carry_points(POINTS, 0, 9), POINTS)


def test_a_camera_that_only_turns_stores_none_whatever_moves_before_it(device):
    frames = filmed("pan", 40)[1].copy()
    for time, frame in enumerate(frames):
        frame[50:150, 100 + time : 170 + time] = blobs(7, 100, 70)
    assert not align(frames, device=device)._motion_field.any()


def test_a_subject_takes_the_motion_of_the_ground_around_it(device):
    frames, centre = valley().clone(), torch.tensor([[160.0, 45]]).double()
    frames[:, 0, 20:70, 135:185] = torch.from_numpy(blobs(7, 50, 50)[..., 0])
    assert miss(align(frames, device=device).carry_points(centre, 4, 5), points=centre) < 1.2  # its own is 3.5 off


def test_nothing_is_carried_over_a_cut():
    alignment = align(np.concatenate([filmed()[1][:8], other_place(8)]))
    assert not alignment.background_flow(8).any()
    with pytest.raises(TrgmcError, match="different shots"):
        alignment.carry_points(POINTS, 9, 6)


def test_without_a_field_points_follow_the_steps_until_it_is_measured(alignment):
    plain = alignment_of(alignment.homographies)
    assert torch.allclose(plain.carry_points(POINTS, 2, 6), plain.map_points(POINTS, 2, 6))
    assert miss(Footage(valley(), plain, "cpu").with_motion_field().carry_points(POINTS, 2, 6), 4) < 0.2


def test_the_stabiliser_measures_nothing_and_so_honours_what_was_ignored(monkeypatch):
    frames, ignore = np.repeat(other_place(1), 20, 0), np.zeros((HEIGHT, WIDTH), bool)
    ignore[120:] = True
    for time, frame in enumerate(frames):
        frame[120:] = blobs(2, 64, 400)[:, time % 2 * 2 :][:, :WIDTH]
    alignment = align(frames, ignore=ignore)
    monkeypatch.delattr("trgmc_gpu.render.footage.remeasured")
    steady = torch.stack(list(render.stabilize(frames, alignment, device="cpu")))
    assert (steady.permute(0, 2, 3, 1) - torch.from_numpy(frames).float()).abs().mean() < 0.5
