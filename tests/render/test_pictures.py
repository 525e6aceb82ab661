from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import SIZE, alignment_of, blobs, filmed, gap, other_place
from trgmc_gpu import Alignment, TrgmcError, TrgmcWarning, align, render
from trgmc_gpu.camera import to_maps
from trgmc_gpu.evaluation.scenes import _rotation
from trgmc_gpu.geometry import frame_lattice, identities, invert, project, translations
from trgmc_gpu.render.canvas import plan_canvas
from trgmc_gpu.render.steady_path import steady_views
from trgmc_gpu.render.warping import resample


@pytest.fixture(scope="module")
def shots():
    scene, frames = filmed("pan", 60)
    return frames, align(frames), list(scene.shots())


def seen_from(picture, frame):
    """The picture where one frame's pixels lie on it, `[H, W, 4]`."""
    pixels = torch.cartesian_prod(torch.arange(SIZE[1]), torch.arange(SIZE[0])).flip(1)
    grid = (
        project(to_maps(picture.canvas.size), picture.canvas.to_canvas(pixels, frame)).float().view(1, *SIZE[::-1], 2)
    )
    return resample(picture.image.cpu()[None].float(), grid.unbind(-1))[0].permute(1, 2, 0).numpy()


def test_the_background_has_no_players_and_beats_the_papers_mean(device, shots):
    frames, alignment, truth = shots
    errors = {}
    for method in ("robust", "paper"):
        picture = render.background(frames, alignment, device=device, method=method)
        view = seen_from(picture, 30)
        errors[method] = np.abs(view[..., :3] - truth[30].empty)[truth[30].mask].mean()
        assert picture.image.dtype == torch.uint8 and (picture.image[3] == 0).any() and view[9:-9, 9:-9, 3].min() > 254
    assert errors["robust"] < min(4, errors["paper"])


def test_someone_who_lingers_and_a_logo_are_left_out(device):
    scene, frames = filmed("shake", 40, players=0)
    frames, empty = frames.copy(), frames[20].astype(float)
    for time in range(26):
        frames[time, 100:150, 140:190] = blobs(time, 50, 50)
    frames[:, 150:170, 20:80] = 255 * (blobs(99, 20, 60) > 128)
    view = seen_from(render.background(frames, alignment_of(scene.truth), device=device), 20)
    assert np.abs(view[..., :3] - empty)[100:150, 140:190].mean() < 4


def test_exposure_is_evened_out(device):
    wide = blobs(0, SIZE[1], 600) // 2 + 40
    frames = np.stack([wide[:, 20 * n : 20 * n + 320] * (0.7 + 0.04 * n) for n in range(15)]).astype(np.uint8)
    for draw in (render.background, render.mosaic):
        ratio = draw(frames, panned(frames), device=device).image[1].cpu().numpy().mean(0) / wide[..., 1].mean(0)
        assert np.ptp(ratio.reshape(-1, 20).mean(1)) < 0.03


def panned(frames):
    return alignment_of(translations(torch.tensor([[20.0 * n, 0] for n in range(len(frames))], dtype=torch.float64)))


def test_flare_in_some_frames_leaves_no_seam(device):
    wide = blobs(0, SIZE[1], 1100) // 4 + 40
    flare = 40 * np.linspace(1, 0, SIZE[1])[:, None, None]
    frames = np.stack([wide[:, 20 * n : 20 * n + 320] + flare * (n >= 20) for n in range(40)]).astype(np.uint8)
    top = render.background(frames, panned(frames), device=device).image[1, :30].cpu().numpy()
    excess = (top.mean(0) - wide[:30, :, 1].mean(0)).reshape(-1, 20).mean(1)
    assert np.abs(np.diff(excess)).max() < 5


def test_pure_colours_are_not_tinted_by_what_moves_over_them(device):
    frames = np.broadcast_to(255 * (blobs(0, *SIZE[::-1], 40) > 100).astype(np.uint8), (9, *SIZE[::-1], 3)).copy()
    frames[:, :10] = np.linspace([60, 200, 120], [200, 60, 120], 9)[:, None, None]
    picture = render.mosaic(frames, alignment_of(identities(9)), device=device).image[:3].permute(1, 2, 0).cpu()
    assert np.abs(picture.numpy().astype(int) - frames[-1])[20:].mean() < 1


def test_what_only_dark_frames_show_is_not_burnt_out(device):
    wide = (blobs(0, SIZE[1], 1100) // 4 + 130) * np.geomspace(0.4, 3.2, 1100)[:, None]
    frames = np.stack([wide[:, 20 * n : 20 * n + 320] for n in range(40)])
    frames = (frames * 130 / frames.mean((1, 2, 3), keepdims=True)).clip(0, 255).astype(np.uint8)
    brightest = render.background(frames, panned(frames), device=device).image[:3, :, -100:]
    assert (brightest == 255).float().mean() < 0.1


def test_masks_and_the_clean_plate(device, shots):
    frames, alignment, truth = shots
    masks = torch.stack(list(render.foreground(frames, alignment, device=device))).cpu()
    found, true = masks[:, 0].numpy() > 0, np.stack([shot.mask for shot in truth])
    assert masks.unique().tolist() == [0, 255] and (found & true).sum() / (found | true).sum() > 0.5
    plates = torch.stack(list(render.clean_plate(frames, alignment, device=device))).permute(0, 2, 3, 1).cpu().numpy()
    empty = np.stack([shot.empty for shot in truth]).astype(int)
    assert np.abs(plates - empty)[true].mean() < 0.25 * np.abs(frames - empty)[true].mean()


@pytest.mark.parametrize("over", ["background", "frames"])
def test_the_panorama_stands_still(device, shots, over):
    frames, alignment, _ = shots
    video = torch.stack(list(render.panorama(frames, alignment, device=device, over=over, path=True))).cpu().float()
    both = (video[20] > 0).all(0) & (video[40] > 0).all(0)
    assert len(video) == 60 and (video[20] - video[40]).abs().mean(0)[both].median() < 3
    reddest = [((frame[0] > 240) & (frame[1] == 38)).sum() for frame in (video[20], video[-1])]
    assert reddest[0] == 0 < reddest[1]
    assert ((video[0] > 0).any(0).float().mean() < 0.7) == (over == "frames")


def test_each_segment_has_its_own_canvas_and_the_video_one_size(device):
    frames = np.concatenate([filmed()[1][:12], other_place(6)])
    alignment = align(frames)
    assert render.background(frames, alignment, device=device, segment=1).canvas.size[0] == pytest.approx(330, abs=2)
    assert len({frame.shape for frame in render.panorama(frames, alignment, device=device)}) == 1
    with pytest.raises(TrgmcError, match="no segment 2"):
        render.background(frames, alignment, segment=2)


def turning(yaws, pitches):
    lens = np.array([[1, 0, -159.5], [0, 1, -91.5], [0, 0, 300]])
    return alignment_of(
        torch.tensor(np.stack([_rotation(*np.radians([y, p, 0])) @ lens for y, p in zip(yaws, pitches, strict=True)]))
    )


def test_the_surface_suits_the_pan_and_its_horizon_is_level():
    rows = np.arange(50)
    assert plan_canvas(turning(rows, 0 * rows), rows).projection == "flat"
    assert plan_canvas(turning(35 * np.sin(np.pi * rows / 49), 0 * rows), rows).projection == "flat"
    assert plan_canvas(turning(8 * rows, 30 * np.sin(rows / 3) * 1.6), rows).projection == "sphere"
    full_turn = turning(8 * rows, 0 * rows + 10)
    canvas = plan_canvas(full_turn, rows)
    assert canvas.projection == "cylinder" and canvas.size[0] == pytest.approx(2 * np.pi * 300, rel=0.02)
    assert np.ptp([float(canvas.to_canvas([159.5, 91.5], row)[1]) for row in rows]) < 2
    with pytest.warns(TrgmcWarning, match="scaled down"):
        assert max(plan_canvas(full_turn, rows, "flat", 500).size) == 500


def test_smoothing_keeps_a_steady_pan_and_removes_shake():
    rows = np.arange(90)
    steady = turning(2.0 * rows, 0 * rows).homographies
    options = {"crop": None, "hide_borders": True, "locked": False}
    assert gap(steady_views(steady, SIZE, 15, **options), identities()) < 3
    shaky = turning(0.5 * rows + np.sin(2 * rows), np.cos(3 * rows)).homographies
    views = steady_views(shaky, SIZE, 15, **options)
    path = shaky @ views
    moves = project(invert(path[1:]) @ path[:-1], frame_lattice(SIZE))
    assert moves.diff(dim=0).abs().max() < 0.5
    corners = project(views, frame_lattice(SIZE))
    assert corners.min() > -0.01 and (corners < torch.tensor(SIZE) - 0.99).all()


@pytest.mark.parametrize("border", ["crop", "fill"])
def test_a_locked_shot_stands_still_with_no_empty_border(device, border):
    scene, frames = filmed("shake", 40, players=0)
    video = torch.stack(
        list(render.stabilize(frames, alignment_of(scene.truth), device=device, locked=True, border=border))
    )
    assert video.shape == (40, 3, *SIZE[::-1]) and video.float().std(0).mean() < 4 and video.amax(1).min() > 0


def test_pictures_come_from_a_saved_and_sliced_alignment(clip_file, tmp_path):
    align(clip_file).save(tmp_path / "a.npz")
    part = Alignment.load(tmp_path / "a.npz")[4:20:5]
    assert len(list(render.stabilize(clip_file, part))) == 4
    assert render.background(clip_file, part, method="paper").image[3].any()
    with pytest.raises(TrgmcError, match="has no frame 24"):
        list(render.stabilize(clip_file, replace(part, frames=part.frames + 10)))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (iter([np.zeros((184, 320))]), {}, "more than once"),
        (np.zeros((1, 9, 9)), {}, "do not fit"),
        (np.zeros((1, 184, 320)), {"border": "crob"}, "did you mean 'crop'"),
        (np.zeros((1, 184, 320)), {"crop": 2}, "crop"),
    ],
)
def test_a_wrong_call_fails_at_once(source, options, message):
    with pytest.raises(TrgmcError, match=message):
        render.stabilize(source, alignment_of(identities(1)), **options)
