"""The stabiliser adds no motion of its own, and says what it did."""

import sys

import numpy as np
import pytest
import torch
from torch.nn.functional import grid_sample

from tests.render.stabiliser.test_stabiliser import (
    HEIGHT,
    LENGTH,
    PAN,
    PIXELS,
    SHAKE,
    TIME,
    WIDTH,
    drawn,
    jerk,
    maps_for,
    shifted,
    shown,
)
from tests.support import SIZE, alignment_of, encode, turning
from trgmc_gpu import TrgmcWarning, align, preprocess, render
from trgmc_gpu.geometry import project, translations
from trgmc_gpu.render.stabiliser.smoothing import flips


def test_a_wide_view_is_turned_and_does_not_swim():
    poses = turning(1.5 * (2 * TIME).sin(), SIZE, 112)  # 110 degrees across
    places = project(poses, PIXELS.flatten(0, 1)).unflatten(1, (HEIGHT, WIDTH))
    steady = shown(places, maps_for(drawn(places), alignment_of(poses), crop=0.8))
    assert jerk(steady).mean() < 0.03 * jerk(places).mean()


@pytest.mark.parametrize("border", ["crop", "fill"])
@pytest.mark.parametrize("surround", ["rim", "bars"])
def test_a_black_surround_stands_still(surround, border):
    offsets = PIXELS - torch.tensor(SIZE) / 2
    is_lit = offsets.norm(dim=-1) < 110 if surround == "rim" else offsets[..., 1].abs() < 70
    frames = drawn(shifted(SHAKE)).clamp(min=60) * is_lit
    alignment = align(frames, device="cpu")
    steady = torch.stack(list(render.stabilize(frames, alignment, border=border, device="cpu")))[:, 0]
    # A fill is dark on a few pixels at the rim that hardly any frame has seen.
    assert ((steady > 30) != is_lit).sum((1, 2)).max() <= (30 if border == "fill" else 0)
    assert steady[:, 50:-50, 100:-100].float().diff(dim=0).abs().mean() < 2


@pytest.mark.parametrize("moved", [0, 3], ids=["only the stamps jump", "frames were dropped"])
def test_the_output_jumps_as_far_as_the_picture_does(moved):
    is_late = LENGTH // 2 <= TIME
    path = 2 * (PAN + moved * is_late[:, None] * torch.tensor([2, 0]))
    alignment, places = alignment_of(translations(path), times=(TIME + 3 * is_late) / 30), shifted(path)
    steady = shown(places, maps_for(drawn(places), alignment, crop=0.8))[:, HEIGHT // 2, WIDTH // 2]
    assert (steady.diff(dim=0) - path.diff(dim=0)).abs().max() < 0.3


def test_points_and_boxes_are_carried_to_where_the_output_shows_them():
    frames, alignment = drawn(shifted(PAN + SHAKE)), alignment_of(translations(PAN + SHAKE))
    path, output = (make(frames, alignment, crop=0.9, device="cpu") for make in (render.steady_path, render.stabilize))
    points = PIXELS[30:-30:7, 40:-40:7].flatten(0, 1)
    for frame, steady in enumerate(output):
        carried = path.to_output(points, frame)
        grid = ((2 * carried + 1) / torch.tensor(SIZE) - 1).float()[None, None]
        seen = grid_sample(steady[None, :1].float(), grid, align_corners=False).flatten()
        assert (seen - frames[frame, 0, 30:-30:7, 40:-40:7].flatten()).abs().mean() < 3
        assert (project(path.homographies[frame], points) - carried).abs().max() < 0.2
    box = path.boxes_to_output([100, 60, 190, 105], 7)
    assert (box[2:] - box[:2]).tolist() == pytest.approx([100, 50], abs=0.5)
    assert (path.crops == 0.9).all() and path.shake.max() < 0.2


@pytest.mark.slow
def test_the_summary_gives_the_crop_and_warns_where_it_cannot_hold(tmp_path):
    frames = drawn(shifted(4 * SHAKE)).permute(0, 2, 3, 1).expand(-1, -1, -1, 3).numpy()
    clip, out = encode(tmp_path / "shaky.mp4", frames), tmp_path / "out"
    (record,) = preprocess(clip, out, write="alignment,stabilized,transforms", crop=0.98)
    assert "larger than the crop can hide" in record["warnings"][0] and record["poor_pictures"] == ["stabilized"]
    (resumed,) = preprocess(clip, out, write="stabilized,csv", crop=0.98)
    assert sum("keeps 98% of each side" in line for line in resumed["summary"]) == 1
    with pytest.warns(TrgmcWarning, match="larger than the crop"):
        expected = render.steady_path(clip, align(clip), crop=0.98).homographies
    table = np.loadtxt(out / "shaky" / "stabilized.csv", delimiter=",", skiprows=1)
    assert np.allclose(table[:, 2:], (expected / expected[:, 2:, 2:]).flatten(1), atol=0.05)


def test_vertices_that_flip_to_another_depth_are_not_taken_for_shake():
    changes = torch.full((2, 30, 2), 0.002, dtype=torch.float64)
    changes[1, :10] += 0.02
    found = flips(changes)
    assert not found[0].any() and not found[1, 10:].any() and torch.allclose(found[1, :10], found.new_tensor(0.02))


def test_without_opencv_a_clip_with_bars_is_stabilised_all_the_same(monkeypatch):
    monkeypatch.setitem(sys.modules, "cv2", None)
    frames = drawn(shifted(SHAKE)) * ((PIXELS[..., 1] - HEIGHT / 2).abs() < 70)
    steady = torch.stack(list(render.stabilize(frames, align(frames, device="cpu"), device="cpu")))
    assert len(steady) == LENGTH and not steady[..., : HEIGHT // 2 - 70, :].any()
