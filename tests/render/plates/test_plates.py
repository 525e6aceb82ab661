import numpy as np
import pytest
import torch

from tests.support import SIZE, alignment_of, blobs, filmed
from trgmc_gpu import align, render
from trgmc_gpu.geometry import identities, project, translations
from trgmc_gpu.geometry.camera import to_maps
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
