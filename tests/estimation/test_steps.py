"""Steps between neighbours, the cuts that they show, and footage that invites a confident wrong answer."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageFilter

from tests.support import BENCH, SIZE, blobs, cuts, decoded, filmed, gap, needs_bench, other_place
from trgmc_gpu import OnlineAligner, align, kernels
from trgmc_gpu.estimation.features.block_flow import Blocks
from trgmc_gpu.estimation.features.raster import Raster
from trgmc_gpu.estimation.features.window import Window
from trgmc_gpu.estimation.registration import comparing_plan
from trgmc_gpu.estimation.stages.denoising import Denoiser
from trgmc_gpu.geometry import frame_lattice, identities, invert, project, translations
from trgmc_gpu.runtime.devices import Batcher

WIDTH, HEIGHT = SIZE
LENGTH = 34


def shot_starts(alignment):
    return (alignment.shots.diff().nonzero()[:, 0] + 1).tolist()


def panned(scene, speed):
    """Grey frames, and each one's true pose."""
    lefts = speed * np.arange(LENGTH)
    frames = np.stack([scene[:HEIGHT, left : left + WIDTH] for left in lefts])
    return frames, translations(torch.from_numpy(np.c_[lefts, 0 * lefts]).double())


def ground(seed=0):
    return blobs(seed, HEIGHT, 700, 9)[..., 0] // 2 + 20


def fence():
    scene, (y, x) = ground() // 3, np.mgrid[:HEIGHT, :700]
    scene[((x + y) % 28 < 2) | ((x - y) % 28 < 2)] = 200
    return panned(scene, 5)


def bricks():
    y, x = np.mgrid[:HEIGHT, :700]
    x = x + 15 * (y // 12 % 2)
    shades = np.random.default_rng(0).normal(90, 8, (HEIGHT, 700))[y // 12, x // 30]
    return panned(np.where((y % 12 < 2) | (x % 30 < 2), 200, shades).astype(np.uint8), 5)


def snow():
    """Over faint ground, so that the flakes win unless they are taken out."""
    rng, (frames, truth) = np.random.default_rng(0), panned(ground() // 4 + 60, 1)
    starts, speeds = rng.uniform(0, 1, (600, 2)) * SIZE, (1, 4) * rng.normal(1, 0.05, (600, 1))
    for time, frame in enumerate(frames):
        for x, y in ((starts + speeds * time) % SIZE).astype(int):
            frame[y : y + 2, x : x + 2] = 240
    return frames, truth


def photons():
    frames, truth = panned(blobs(0, HEIGHT, 700, 12)[..., 0], 1)
    return (25 * np.random.default_rng(0).poisson(0.5 + frames / 50) + 10).clip(0, 255).astype(np.uint8), truth


def rigid_subject():
    frames, truth = panned(ground(), 3)
    for time, frame in enumerate(frames):
        left = 30 + 3 * time // 2
        frame[30:150, left : left + 210] = blobs(7, 120, 210, 3)[..., 0]
    return frames, truth


def focus_pull():
    frames, truth = panned(blobs(0, HEIGHT, 700)[..., 0], 2)
    blurs = 10 * (1 - np.abs(np.linspace(-1, 1, LENGTH)))
    blurred = [
        Image.fromarray(f).filter(ImageFilter.GaussianBlur(float(b))) for f, b in zip(frames, blurs, strict=True)
    ]
    return np.stack(blurred), truth


def live(frames, device):
    aligner = OnlineAligner(device=device)
    rows = [(aligner.update(frame), aligner.step, aligner.measured, aligner.shot) for frame in frames]
    poses, steps, measured, shots = zip(*rows, strict=True)
    return torch.stack(poses), torch.stack(steps), torch.tensor(measured), list(shots)


@pytest.mark.parametrize("trap", [fence, bricks, snow, photons, rigid_subject, focus_pull])
def test_no_wrong_frame_is_measured(device, trap):
    frames, truth = trap()
    offline, (poses, _, measured, _) = align(frames, device=device), live(frames, device)
    for found, kept in ((offline.homographies, offline.measured), (poses, measured)):
        assert kept.float().mean() >= (0.3 if trap is focus_pull else 0.95)
        points = frame_lattice(SIZE, 5)
        assert (project(found[kept], points) - project(truth[kept], points)).norm(dim=-1).mean(-1).max() < 2


@pytest.mark.parametrize("trap", [snow, photons])
def test_snow_and_noise_do_need_the_denoiser(device, trap, monkeypatch):
    monkeypatch.setattr(Denoiser, "cleaned", lambda self, window, samples: window)
    frames, truth = trap()
    result = align(frames, device=device)
    assert result.measured.float().mean() < 0.5 or gap(result.homographies, truth) > 3


def test_live_notices_within_a_few_frames_that_the_focus_is_back(device):
    frames, _ = panned(blobs(0, HEIGHT, 700)[..., 0], 1)
    blurs = np.interp(np.arange(LENGTH), [2, 10, 18, 26], [0, 12, 12, 0])
    frames = [Image.fromarray(f).filter(ImageFilter.GaussianBlur(float(b))) for f, b in zip(frames, blurs, strict=True)]
    aligner, measured, is_keyframe = OnlineAligner(device=device), [], []
    for frame in np.stack(frames):
        aligner.update(frame)
        measured.append(aligner.measured)
        is_keyframe.append(aligner._clip._fit is None)
    assert not any(measured[12:18]) and all(measured[26:])
    assert all(any(is_keyframe[first : first + 3]) for first in range(12, 18))


def row_of_dots(row, spacing, size):
    frames = np.full((20, HEIGHT, WIDTH), 128, np.uint8)
    for time, frame in enumerate(frames):
        for x in 2 * time + spacing * np.arange(30):
            frame[row : row + size, x : x + size] = 255
    return frames


@pytest.mark.parametrize("dots", [(90, 9, 3), (40, 9, 2), (90, 10, 4), (150, 7, 2), (90, 5, 2)])
def test_one_row_of_dots_is_not_measured(dots, device):
    frames = row_of_dots(*dots)
    assert not align(frames, device=device).measured.any()
    _, _, measured, _ = live(frames, device)
    assert not measured[1:].any()


def test_a_change_in_a_few_rows_is_no_repeat(device):
    steps = align(row_of_dots(40, 9, 2), device=device).steps
    assert float(steps[1:, 0, 2].median()) == pytest.approx(2, abs=0.3)


def test_steps_follow_the_camera_offline_and_live(device):
    scene, frames = filmed("shake", 20)
    truth = invert(scene.truth[1:]) @ scene.truth[:-1]
    for steps in (align(frames, device=device).steps, live(frames, device)[1]):
        assert torch.equal(steps[0], identities()) and gap(steps[1:], truth) < 0.4


def test_a_jolt_in_a_smooth_pan_is_measured(device):
    lefts = np.array([2 * time + 9 * (time >= 14) for time in range(20)])
    frames = np.stack([ground()[:HEIGHT, left : left + WIDTH] for left in lefts])
    truth = translations(torch.from_numpy(np.c_[-np.diff(lefts), np.zeros(19)]))
    for steps in (align(frames, device=device).steps, live(frames, device)[1]):
        assert gap(steps[1:], truth) < 0.1


def test_near_and_far_blocks_move_on_their_own(device):
    far, near = panned(ground(1), 2)[0][:2], panned(ground(2), 9)[0][:2]
    frames = torch.from_numpy(np.concatenate([far[:, :92], near[:, 92:]], 1)).to(device)
    raster = Raster(*SIZE)
    flow = kernels.stages.compare_neighbours(
        frames, comparing_plan(Blocks.below_thumbnail(raster), "homography", device)
    ).links
    shifts, heights = (flow.target - flow.source)[0, 0] * raster.unit, flow.source[0, 0, :, 1] * raster.unit
    for rows, speed in ((heights < -20, 2), (heights > 20, 9)):
        is_right = (shifts - torch.tensor([-speed, 0]).to(shifts)).norm(dim=-1) < 0.6
        assert (is_right & (flow.weight[0, 0] > 0))[rows].float().mean() > 0.8


def test_a_cut_starts_a_shot_and_a_gap_does_not(device):
    frames = np.concatenate([filmed("pan", 60)[1][:30], other_place(14)])
    frames[10:14] = 0
    result, (_, steps, _, shots) = align(frames, device=device), live(frames, device)
    assert shot_starts(result) == [30] and shots == [0] * 30 + [1] * 14
    assert torch.equal(result.steps[30], identities()) and torch.equal(steps[30], identities())


def test_a_fade_starts_a_shot(device):
    share = np.clip((np.arange(70) - 30) / 12, 0, 1)[:, None, None, None]
    frames = filmed("shake", 90)[1][:70] * (1 - share) + other_place(70) * share
    (start,) = shot_starts(align(frames.astype(np.uint8), device=device))
    assert 30 <= start <= 42


def test_stars_are_not_taken_for_snow(device):
    stars = np.where(np.random.default_rng(0).random((1, HEIGHT, WIDTH)) < 0.02, 255, 10).astype(np.uint8)
    zero = np.zeros(1, np.int64)
    for pixels, is_snow in ((stars, False), (snow()[0][:1], True)):
        window = Window(torch.from_numpy(pixels).to(device), zero, zero, zero)
        cleaned = Denoiser(Batcher(window.pixels.device), 1).cleaned(window, zero).pixels
        assert bool((cleaned > 200).sum() < 0.2 * (window.pixels > 200).sum()) == is_snow


def test_flakes_that_touch_or_lie_on_the_edge_go_too(device):
    clear = np.where(np.arange(HEIGHT)[:, None] < 60, 90, ground()[:HEIGHT, :WIDTH]).astype(np.uint8)
    snowy = clear.copy()
    for x, y in (np.random.default_rng(0).uniform(0, 1, (500, 2)) * SIZE).astype(int):
        snowy[y : y + 2, x : x + 2] = 240
    zero = np.zeros(1, np.int64)
    window = Window(torch.from_numpy(snowy[None]).to(device), zero, zero, zero)
    sky = Denoiser(Batcher(window.pixels.device), 1).cleaned(window, zero).pixels[0, :50]
    assert (sky == 90).all()


@needs_bench
@pytest.mark.slow
def test_live_keyframes_hold_while_a_car_takes_the_steps(device):
    frames = decoded(BENCH / "real" / "cars_low_texture_drift.mp4")[0][:215]
    poses, steps, measured, _ = live(frames, device)
    assert measured.all()
    assert gap(invert(poses[1:]) @ poses[:-1], identities(214)) < 1.5  # the cars move by 10 to 20
    assert sum(gap(step, identities()) > 3 for step in steps) <= 2


@needs_bench
@pytest.mark.parametrize(
    ("name", "expected"),
    [("biking_01_01", []), ("shooting_06_02", []), ("diving_04_06", [90]), ("jumping_05_01", [147])],
)
def test_real_shots(device, name, expected):
    (clip,) = (BENCH / "shots").glob(f"{name}.*")
    result = align(clip, device=device)
    assert shot_starts(result) == expected and set(expected) <= set(cuts(result))
