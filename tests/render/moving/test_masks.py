from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.render.moving.scenery import PAN, SIZE, iou, masks_of, pan, with_walker
from tests.support import BENCH, alignment_of, blobs, needs_bench
from trgmc_gpu import TrgmcError, align, render
from trgmc_gpu.geometry import identities
from trgmc_gpu.render.moving import windows

LENGTH = 24
WALK = range(20, 20 + 6 * LENGTH, 6)


def test_a_walker_is_outlined_and_boxed(device):
    empty, alignment = pan(LENGTH)
    frames, true = with_walker(empty, WALK)
    assert iou(masks_of(frames, alignment, device=device), true) > 0.93
    found = list(render.objects(frames, alignment, device=device))
    assert [tuple(boxes.shape) for boxes in found] == [(1, 5)] * LENGTH and found[0].dtype == torch.float32
    left = torch.tensor(WALK) - PAN * torch.arange(LENGTH)
    corners = torch.stack([left, 0 * left + 40, left + 16, 0 * left + 70], 1)
    assert (torch.cat(found)[:, :4].cpu() - corners).abs().max() <= 2
    assert torch.cat(found)[:, 4].min() > 0.6 and torch.cat(found)[:, 4].max() <= 1


def test_an_empty_scene_has_nothing_even_with_a_vignette_and_flicker(device):
    empty, alignment = pan(LENGTH)
    y, x = np.meshgrid(np.linspace(-1, 1, SIZE[1]), np.linspace(-1, 1, SIZE[0]), indexing="ij")
    light = (1 - 0.25 * (x * x + y * y))[..., None] * (1 + 0.1 * np.sin(np.arange(LENGTH)))[:, None, None, None]
    frames = (empty * light).astype(np.uint8)
    assert not masks_of(frames, alignment, device=device).any()
    assert {tuple(boxes.shape) for boxes in render.objects(frames, alignment, device=device)} == {(0, 5)}


def test_a_burnt_out_sky_is_no_object_when_the_exposure_changes():
    empty, alignment = pan(LENGTH)
    lit = empty.astype(float)
    lit[:, :40] = 400
    frames = (lit * np.linspace(1.15, 0.9, LENGTH)[:, None, None, None]).clip(0, 255).astype(np.uint8)
    assert not masks_of(frames, alignment).any()


def test_someone_who_pauses_stays_in_the_mask(device):
    empty, alignment = pan(50)
    frames, true = with_walker(empty, [*range(20, 110, 6), *[110] * 20, *range(116, 206, 6)])
    assert iou(masks_of(frames, alignment, device=device)[23:27], true[23:27]) > 0.9


def test_a_slow_subject_that_always_hides_one_place_is_whole(device):
    empty, alignment = pan(LENGTH)
    frames, true = with_walker(empty, range(70, 70 + LENGTH), top=25, shape=(60, 60))
    assert iou(masks_of(frames, alignment, device=device), true) > 0.85


def test_shadows_are_marked_only_on_request(device):
    empty, alignment = pan(LENGTH)
    _, shadow = with_walker(empty, WALK, top=70, shape=(14, 30))
    frames, body = with_walker(np.where(shadow[..., None], empty // 2, empty), WALK)
    without, with_them = (masks_of(frames, alignment, device=device, shadows=each) for each in (False, True))
    assert without[shadow].mean() < 0.15 and without[body].mean() > 0.9
    assert iou(with_them, shadow | body) > 0.85


def test_a_half_transparent_watermark_is_not_foreground():
    empty, alignment = pan(LENGTH)
    frames, true = with_walker(empty, WALK)
    stripes = (np.indices((16, 60)) // 3).sum(0)[..., None] % 2
    frames[:, 88:104, 100:160] += ((255 - frames[:, 88:104, 100:160]) * 0.5 * stripes).astype(np.uint8)
    found = masks_of(frames, alignment)
    assert not found[:, 80:].any() and iou(found, true) > 0.9


def test_sensitivity_marks_more_or_less():
    empty, alignment = pan(LENGTH)
    frames, true = with_walker(empty, WALK)
    faint = (0.8 * empty + 0.2 * frames + np.random.default_rng(0).normal(0, 3, empty.shape)).astype(np.uint8)
    less, usual, more = (masks_of(faint, alignment, sensitivity=each)[true].mean() for each in (0.3, 1, 3))
    assert less < 0.2 and less <= usual <= more and more > 0.7


def test_min_size_finds_a_small_thing_and_drops_a_larger_one():
    empty, alignment = pan(12, (1280, 128))
    frames, _ = with_walker(empty, range(100, 400, 25), shape=(5, 5))
    assert not any(map(len, render.objects(frames, alignment)))
    assert sum(len(boxes) == 1 for boxes in render.objects(frames, alignment, min_size=5)) >= 10
    empty, alignment = pan(LENGTH)
    assert not masks_of(with_walker(empty, WALK)[0], alignment, min_size=40).any()


def test_the_seams_between_windows_do_not_show(monkeypatch):
    empty, alignment = pan(LENGTH)
    frames, _ = with_walker(empty, WALK)
    whole = masks_of(frames, alignment)
    monkeypatch.setattr(windows, "_MAX_LENGTH", 5)
    assert iou(masks_of(frames, alignment), whole) > 0.99


@pytest.mark.parametrize(("length", "size"), [(1, (40, 30)), (2, (33, 21)), (3, (1, 1)), (3, (70, 2)), (4, (5, 90))])
def test_the_shortest_and_smallest_clips(length, size):
    frames = np.stack([blobs(0, size[1], size[0])] * length)
    clip = frames, alignment_of(identities(length), size)
    assert masks_of(*clip).shape == (length, size[1], size[0])
    assert np.array_equal(torch.stack(list(render.clean_plate(*clip))).permute(0, 2, 3, 1).cpu(), frames)
    assert render.strobe(*clip).image.shape[0] == 4


def test_every_segment_and_a_strided_slice_get_their_masks():
    empty, alignment = pan(LENGTH)
    frames, true = with_walker(empty, WALK)
    assert iou(masks_of(frames, replace(alignment, segments=torch.arange(LENGTH) // 12)), true) > 0.9
    assert iou(masks_of(frames, alignment[1::2]), true[1::2]) > 0.9


@pytest.mark.parametrize("name", ["sensitivity", "min_size", "every"])
@pytest.mark.parametrize("value", [0, -1, float("nan"), float("inf"), "2", True])
def test_a_wrong_option_fails_at_once(name, value):
    with pytest.raises(TrgmcError, match=f"{name} must be a number above 0"):
        render.strobe(*pan(2), **{name: value})


@needs_bench
@pytest.mark.parametrize(("name", "least"), [("rollerblade", 0.85), ("elephant", 0.75)])
@pytest.mark.slow
def test_real_clips(name, least):
    path = BENCH / "davis" / f"{name}.mp4"
    found = masks_of(path, align(path))
    assert iou(found, np.load(path.with_suffix(".npz"))["masks"] > 0) > least
