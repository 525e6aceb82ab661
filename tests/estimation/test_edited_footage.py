"""What editing does to a clip: odd shapes, repeated frames, quick cuts, and one shot after another."""

import numpy as np
import pytest
import torch
from torch.nn.functional import grid_sample

from tests.support import BENCH, SIZE, blobs, cuts, filmed, gap, needs_bench, other_place
from trgmc_gpu import Config, OnlineAligner, align
from trgmc_gpu.estimation.streams import align_online
from trgmc_gpu.geometry import identities, translations
from trgmc_gpu.media.sources import open_clip
from trgmc_gpu.trackers import UltralyticsGMC

WIDTH, HEIGHT = SIZE


def pan(seed, length, *, speed=2, start=0, size=SIZE):
    wide = blobs(seed, size[1], size[0] + 200)[..., 0]
    return np.stack([wide[:, left : left + size[0]] for left in start + speed * np.arange(length)])


@pytest.mark.parametrize("size", [(640, 120), (1920, 270), (480, 96), (96, 640)])
def test_a_narrow_strip_is_aligned(size, device):
    frames, live = pan(1, 4, size=size), OnlineAligner(device=device)
    truth = translations(torch.tensor([6.0, 0]).double())
    assert gap(align(frames, device=device).homographies[-1], truth, size) < 1
    assert gap([live.update(frame) for frame in frames][-1], truth, size) < 1


def test_a_still_shot_is_not_taken_for_graphics_of_the_pan_after_it(device):
    still, time = pan(1, 288, speed=0), np.arange(288)
    waves = np.stack([blobs(100 + number, 84, WIDTH, 4)[..., 0] - 128.0 for number in range(38)])
    phase = (time % 8 * np.pi / 16)[:, None, None]
    still[:, 100:] = (128 + waves[time // 8] * np.cos(phase) + waves[time // 8 + 1] * np.sin(phase)).clip(0, 255)
    result = align(np.concatenate([still, pan(5, 33)]), device=device)
    assert cuts(result) == [288] and gap(result.homographies[:288], identities()) < 0.5


@pytest.mark.parametrize("times", [2, 2.5])
def test_a_dissolve_is_found_among_repeated_frames(times, device):
    first, second = filmed("pan", 70)[1], other_place(60)
    share = (np.arange(1, 21) / 21)[:, None, None, None]
    dissolve = (first[40:60] * (1 - share) + second[:20] * share).round().astype(np.uint8)
    frames = np.concatenate([first[:40], dissolve, second[20:]])
    shots = align(frames[(np.arange(100 * times) / times).astype(int)], device=device).shots
    assert shots[int(40 * times)] == 0 and shots[int(60 * times)] == shots[-1] == 1


@pytest.mark.parametrize("between", [pan(2, 1), pan(2, 3), np.stack([np.full((HEIGHT, WIDTH), 255), pan(1, 22)[-1]])])
def test_a_second_cut_or_a_flash_does_not_hide_a_cut(between, device):
    shots = align(np.concatenate([pan(1, 20), between.astype(np.uint8), pan(3, 20)]), device=device).shots
    assert shots[0] == shots[19] < shots[-20] == shots[-1]


@needs_bench
@pytest.mark.parametrize("name", ["hard/forward_ucf_biking.avi", "actions/biking/v_biking_05_09.avi"])
@pytest.mark.slow
def test_a_jolt_among_repeated_frames_is_no_cut(name, device):
    assert not align(BENCH / name, device=device).shots[:-1].any()  # the last step has too few beside it


def test_a_whole_clip_aligned_live_starts_each_segment_at_the_identity(device):
    clip = open_clip(np.concatenate([pan(1, 20), pan(2, 5), pan(1, 20, start=50)]))
    result = align_online(clip, Config(), torch.device(device), None, lambda frames: None)
    assert cuts(result) == [20, 25] and gap(result.homographies[[0, 20, 25]], identities()) < 1e-6


def test_no_step_of_the_poses_spans_the_end_of_their_coordinates(device):
    textures = torch.from_numpy(np.stack([blobs(seed, 512, 512, 8)[..., 0] for seed in range(9)])) - 128.0
    centred = torch.stack(torch.meshgrid(torch.arange(WIDTH), torch.arange(HEIGHT), indexing="xy"), -1)
    centred = (centred - (torch.tensor(SIZE) - 1) / 2) / 256
    live, zooms = OnlineAligner(device=device), []
    for time in range(75):
        scales = (1.04**time / 2 ** (torch.arange(9) - 3.0)).view(-1, 1, 1, 1)
        octaves = grid_sample(textures[:, None], centred / scales, padding_mode="reflection", align_corners=False)
        weights = (-scales.log2().square() / 1.5).exp()
        live.update((128 + 0.6 * (octaves * weights).sum((0, 1))).clamp(0, 255).byte().numpy())
        zooms.append(live._clip._step_by_poses)
    assert (live.segment, live.shot) == (1, 0)
    assert [float(step[0, 0] / step[2, 2]) for step in zooms[1:]] == pytest.approx([1.04] * 74, abs=0.01)


def test_one_missed_detection_does_not_make_a_tracker_catch_up_twice(device):
    frames = np.concatenate([pan(1, 20, speed=4), 0 * pan(1, 10), pan(1, 3, speed=0, start=76)])
    adapter, box = UltralyticsGMC(device=device), np.array([[100, 50, 130, 120.0]])
    shifts = [adapter.apply(frame, box if time < 29 else None)[0, 2] for time, frame in enumerate(frames)]
    assert min(shifts) > -4.5 and max(shifts) < 0.5
