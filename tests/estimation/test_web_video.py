"""Captions over edits, a sensor's faults, and light that moves."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.estimation.test_edited_footage import pan
from tests.support import BENCH, SIZE, blobs, cuts, decoded, gap, needs_bench
from trgmc_gpu import Alignment, OnlineAligner, align, render
from trgmc_gpu.cli import main
from trgmc_gpu.geometry import translations

WIDTH, HEIGHT = SIZE
BAND = slice(132, 168), slice(12, 308)


def captioned(frames, seed=9):
    frames = frames.astype(np.uint8)
    frames[:, *BAND] = 40 + 200 * (blobs(seed, 36, 296, 3)[..., 0] > 128)
    return frames


def shifted_by(x, y=0.0):
    return translations(torch.tensor([x, y]).double())


def layer_of(alignment, frame):
    evidence = alignment._evidence
    masks = np.r_[np.zeros((1, *evidence.fixed_layer.shape[1:]), bool), evidence.fixed_layer]
    return masks[evidence.fixed_frames.searchsorted(frame, "right")].repeat(4, 0).repeat(4, 1)


@pytest.mark.parametrize(("kind", "length"), [("cut", 1), ("dissolve", 12), ("wipe", 12), ("fade", 12)])
def test_a_caption_hides_no_transition(kind, length, device):
    first, second = pan(1, 60, speed=1), pan(2, 60, speed=0)
    share = np.clip((np.arange(60) - 23) / length, 0, 1)[:, None, None]
    light = np.abs(2 * share - 1) if kind == "fade" else 1
    share = {"wipe": np.arange(WIDTH) < share * WIDTH, "fade": share > 0.5}.get(kind, share)
    result = align(captioned(light * (first * (1.0 - share) + second * share)), device=device)
    (cut,) = (result.shots.diff().nonzero()[:, 0] + 1).tolist()
    assert 24 <= cut <= 23 + length and not result.measured[26 : 21 + length].any()
    assert result.measured[:21].all() and result.measured[27 + length :].all()
    assert gap(result.homographies[20], shifted_by(20)) < 0.3


def test_a_shot_of_two_frames_is_a_shot(device):
    shots = align(np.concatenate([pan(1, 12), pan(2, 2), pan(3, 12)]), device=device).shots
    assert shots.tolist() == [0] * 12 + [1] * 2 + [2] * 12


def test_captions_come_change_and_go_without_a_cut_and_are_stored(tmp_path, device):
    frames = pan(1, 130, speed=1)
    frames[20:56], frames[56:92] = captioned(frames[20:56]), captioned(frames[56:92], 8)
    align(frames, device=device).save(tmp_path / "a.npz")
    result = Alignment.load(tmp_path / "a.npz")
    assert not cuts(result) and gap(result.homographies[-1], shifted_by(129)) < 0.3
    assert not layer_of(result, 5).any() and not layer_of(result, 125).any()
    for frame in (21, 40, 70):
        assert layer_of(result, frame)[BAND].all() and not layer_of(result, frame)[:120].any()


@pytest.mark.parametrize("is_stored", [True, False])
def test_the_stabiliser_keeps_a_caption_still(is_stored, device):
    starts = 20 + 2 * np.arange(34) + np.random.default_rng(0).integers(-4, 5, 34)
    frames = captioned(np.concatenate([pan(1, 1, start=start) for start in starts]))
    alignment = align(frames, device=device)
    if not is_stored:  # as in formats 1 to 3
        alignment = replace(alignment, _evidence=replace(alignment._evidence, fixed_frames=None, fixed_layer=None))
    steady = torch.stack(list(render.stabilize(frames, alignment, device=device)))[:, 0].cpu().numpy()
    assert np.array_equal(steady[:, *BAND], frames[:, *BAND])
    assert np.abs(steady[:, :120] - frames[:, :120].astype(int)).mean() > 5


def test_hot_pixels_do_not_hold_the_stars(device):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 1, (2, 60, 1, 1)) * np.array([WIDTH + 20, HEIGHT])[:, None, None, None]
    rows, columns = np.ogrid[:HEIGHT, : WIDTH + 20]
    sky = 500 + 400 * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 4.5).sum(0)
    hot = (rng.random((HEIGHT, WIDTH)) < 0.005) * rng.uniform(300, 3000, (HEIGHT, WIDTH))
    frames = rng.poisson(np.stack([sky[:, left : left + WIDTH] + hot for left in range(20)])).astype(np.uint16)
    result = align(frames, device=device)
    assert result.measured.all() and gap(result.homographies[-1], shifted_by(19)) < 0.5


def test_a_clouds_shadow_is_no_motion(device):
    time, y, x = np.ogrid[:40, :HEIGHT, :WIDTH]
    disc = (x - 40 - 6 * time) ** 2 + (y - 90) ** 2
    ground = 100 + 0.4 * pan(1, 40, speed=1)[..., None] * [1.0, 0.9, 0.6]
    light = 1 - 0.45 / (1 + np.exp((x + 0.4 * y + 60 - 12 * time) / 12))
    frames = (np.where(disc[..., None] < 14**2, (230, 40, 200), ground) * light[..., None]).astype(np.uint8)
    alignment = align(frames, device=device)
    assert alignment.measured.all() and gap(alignment.homographies[-1], shifted_by(39)) < 0.3
    masks = torch.cat(list(render.foreground(frames, alignment, device=device))).cpu().numpy() > 0
    assert masks[disc < 14**2].mean() > 0.9 and (masks & (disc > 20**2)).mean((1, 2)).max() < 0.01


@needs_bench
@pytest.mark.slow
def test_the_news_has_its_cuts_under_its_captions():
    shots = align(BENCH / "edits" / "news.mp4", device="cpu").shots
    found = (shots.diff().nonzero()[:, 0] + 1).numpy()
    first, last = np.loadtxt(BENCH / "edits" / "news.cuts.txt").T
    assert len(found) == len(first) and (first - 2 <= found).all() and (found <= last + 2).all()


@needs_bench
def test_no_preset_measures_surf():
    assert not align(BENCH / "hard" / "surfing_no_background.mp4", config="fast", device="cpu").measured.any()


@needs_bench
@pytest.mark.slow
def test_a_subject_that_lingers_stays_whole_and_is_named(tmp_path, capsys):
    clip = BENCH / "real" / "weightlifting_handheld.mp4"
    assert main(["--device", "cpu", "--write", "clean", "--end", "9", "-o", str(tmp_path), str(clip)]) == 0
    assert "of what moves is left in" in "".join(capsys.readouterr())
    clean = decoded(tmp_path / clip.stem / "clean.mp4")[0].astype(np.int16)
    assert (np.abs(clean - decoded(clip)[0][: len(clean)]).max(-1) > 60).mean((1, 2)).max() < 0.002


@pytest.mark.slow
@needs_bench
@pytest.mark.parametrize("name", ["real/cars_low_texture_drift.mp4", "scenes/covered.mp4"])
def test_a_car_on_a_plain_road_or_a_hand_over_the_lens_is_no_cut(name):
    frames, live = decoded(BENCH / name)[0][:128], OnlineAligner(device="cpu")
    for frame in frames:
        live.update(frame)
    assert live.segment == 0 and live.measured and not align(frames, device="cpu").segments.any()
