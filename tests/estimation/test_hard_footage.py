import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageFilter

from tests.support import BENCH, SIZE, blobs, cuts, drift, filmed, gap, maps_of, needs_bench, other_place, unmeasured
from trgmc_gpu import Config, OnlineAligner, TrgmcError, align
from trgmc_gpu.geometry import identities, invert, project, resizing, scale_and_shift
from trgmc_gpu.media.pixels import resize
from trgmc_gpu.render.summary import summarise
from trgmc_gpu.render.warping import resample

WIDTH, HEIGHT = SIZE


def test_a_followed_subject_does_not_win(device):
    scene, frames = filmed("pan", 60)
    frames, subject = frames.copy(), blobs(2, 140, 160)
    for time, frame in enumerate(frames):
        left, top = 90 + round(4 * np.sin(time / 5)), 30 + round(3 * np.cos(time / 7))
        frame[top : top + 130, left : left + 140] = subject[:130, :140]
    assert drift(align(frames, device=device), scene.truth) < 0.2


def with_graphics():
    scene, frames = filmed("pan", 60)
    frames = frames // 3 + 60
    frames[:, :14], frames[:, -14:] = 0, 0
    frames[:, 140:165, 10:310] = frames[:, 18:43, 10:310] = 255 * (blobs(3, 25, 300, 3) > 128)
    return scene, frames


def test_a_scoreboard_and_bars_do_not_hold_the_camera(device):
    scene, frames = with_graphics()
    assert drift(align(frames, device=device), scene.truth) < 0.3


def test_live_graphics_stay_masked_once_they_are_known(device):
    aligner, areas = OnlineAligner(Config(keyframe_step=2), device), []
    for frame in with_graphics()[1]:
        aligner.update(frame)
        clear = aligner._clip._steps.fixed_layer._clear
        areas.append(0 if clear is None else 1 - float(clear.float().mean()))
    assert min(areas[2:]) > 0.2 and min(areas[16:]) > 0.4  # the bars, and then the scoreboards


def test_a_crowd_in_a_short_clip_is_not_taken_for_graphics(device):
    scene, frames = filmed("shake", 20)
    assert drift(align(frames[::-1], device=device), scene.truth.flip(0)) < 0.06


def test_a_still_camera_stays_still_while_a_lorry_passes(device):
    frames, lorry = filmed("still", 60, players=0)[1].copy(), blobs(4, 130, 1000)
    for time, frame in enumerate(frames):
        left, right = max(0, 10 * time - 260), min(WIDTH, 10 * time - 40)
        if right > left:
            frame[30:160, left:right] = lorry[:, left - 10 * time + 260 : right - 10 * time + 260]
    result = align(frames, device=device)
    assert not cuts(result) and gap(result.homographies, identities()) < 0.6


def test_exposure_swings_flashes_and_repeats(device):
    scene, frames = filmed()
    gain = 0.7 + 0.4 * np.sin(np.arange(40) / 4)
    gain[[9, 16]] = 2.2
    order = np.arange(40).repeat(2)
    result = align((frames * gain[:, None, None, None]).clip(0, 255).astype(np.uint8)[order], device=device)
    assert not cuts(result) and drift(result, scene.truth[order]) < 0.15
    assert torch.equal(result.homographies[0::2], result.homographies[1::2])


@pytest.mark.parametrize("start", [0, 20, 48])
@pytest.mark.parametrize("kind", ["black", "defocused"])
def test_alignment_resumes_after_a_gap(device, kind, start):
    scene, frames = filmed("pan", 60)
    frames, hidden = frames.copy(), range(start, start + 12)
    for time in hidden:
        frames[time] = 0 if kind == "black" else Image.fromarray(frames[time]).filter(ImageFilter.GaussianBlur(12))
    result = align(frames, device=device)
    assert unmeasured(result) == list(hidden) and not cuts(result) and drift(result, scene.truth) < 0.15
    assert torch.equal(result.errors.isnan(), ~result.measured)
    assert f"{start}-{start + 11}" in summarise(result).remarks[0]


@pytest.mark.parametrize("first", [2, 16, 23])
def test_cuts_start_segments_on_their_exact_frames(device, first):
    frames = filmed("pan", 60)[1].copy()
    frames[first:45] = other_place(45 - first)
    result = align(frames, device=device)
    assert cuts(result) == [first, 45] and result.measured.all()
    assert f"{first}, 45" in summarise(result).remarks[0]
    with pytest.raises(TrgmcError, match="different segments"):
        result.between(0, 44)


@pytest.mark.parametrize(("start", "length"), [(36, 8), (36, 24), (44, 6)])
def test_a_fade_starts_a_segment_inside_it(device, start, length):
    share = np.clip((np.arange(90) - start) / length, 0, 1)[:, None, None, None]
    frames = filmed("shake", 90)[1] * (1 - share) + other_place(90) * share
    (cut,) = cuts(align(frames.astype(np.uint8), device=device))
    assert start <= cut <= start + length


def test_endless_forward_motion_gives_bounded_segments(device):
    rate, centre = 1.03, scale_and_shift(1, 1, 159.5, 91.5)
    layers = [torch.from_numpy(blobs(n, 400, 400, 3)).permute(2, 0, 1)[None].float() - 128 for n in range(9)]
    frames = torch.full((130, 3, HEIGHT, WIDTH), 128.0)
    for time in range(130):
        for octave, layer in enumerate(layers):
            zoom = rate**time / 2 ** (octave - 2)
            if 0.9 < zoom < 7.2:
                view = scale_and_shift(1 / zoom, 1 / zoom, 200, 200) @ invert(centre)
                fading = 0.5 * np.sin(np.pi * np.log2(zoom / 0.9) / 3)
                frames[time] += fading * resample(layer, maps_of(view[None], SIZE, (400, 400)))[0]
    result, step = align(frames, device=device), centre @ scale_and_shift(rate, rate, 0, 0) @ invert(centre)
    assert 1 <= len(cuts(result)) <= 3 and result.homographies[:, 0, 0].div(result.homographies[:, 2, 2]).min() > 1 / 25
    assert max(gap(result.between(n - 1, n), step) for n in range(1, 130) if n not in cuts(result)) < 1
    assert not result.shots.any() and gap(result.steps[1:], step) < 1


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("kind", ["blank", "noise", "dots", "row"])
def test_hopeless_footage_gives_nothing_wild(device, kind, preset):
    rng, frames = np.random.default_rng(0), np.full((8, HEIGHT, WIDTH), 90, np.uint8)
    if kind == "noise":
        frames = rng.integers(0, 256, frames.shape, np.uint8)
    dots = {"dots": [(50, 40), (200, 120), (260, 60)], "row": [(x, 90) for x in range(15, 290, 23)]}.get(kind, [])
    for x, y in dots:
        for time, frame in enumerate(frames):
            frame[y : y + 4, x + time : x + time + 4] = 255
    result = align(frames, config=preset, device=device)
    # The dots travel 7 pixels. Three of them leave the perspective open, and with it the frame's far corners.
    assert gap(result.homographies, identities()) < 2 * 7
    if dots and result.measured[0] and result.measured[-1]:
        start = torch.tensor(dots, dtype=torch.float64)
        assert (project(result.between(0, 7), start) - start - torch.tensor([7, 0])).abs().max() < 1
    assert kind in ("dots", "row") or (not result.measured.any() and summarise(result).grade == "bad")


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("form", ["mask", "masks", "boxes"])
def test_ignored_pixels_reach_no_stage(device, form, preset):
    scene, frames = filmed()
    frames, mask = frames[:12], np.zeros((HEIGHT, WIDTH), bool)
    mask[20:170, 60:230] = True
    ignore = {"mask": mask, "masks": torch.from_numpy(mask).expand(12, -1, -1), "boxes": [[[60, 20, 229, 169]]] * 12}[
        form
    ]
    first, second = (
        align(
            np.where(mask[..., None], blobs(seed, HEIGHT, WIDTH), frames), ignore=ignore, config=preset, device=device
        )
        for seed in (5, 6)
    )
    assert torch.equal(first.homographies, second.homographies) and drift(first, scene.truth[:12]) < 0.4


@pytest.mark.parametrize(
    "ignore", [np.zeros((5, 5), bool), np.zeros((2, HEIGHT, WIDTH), bool), [[[1, 2, 3]]] * 3, "x", 4]
)
def test_a_wrong_ignore_is_refused(ignore):
    with pytest.raises(TrgmcError, match="ignore"):
        align(filmed()[1][:3], ignore=ignore)


seeded = settings(derandomize=True, deadline=None, database=None, max_examples=20)


@seeded
@given(
    st.integers(1, 20),
    st.integers(1, 90),
    st.integers(1, 700),
    st.sampled_from([0, 1, 1e30, np.nan]),
    st.integers(1, 9),
)
def test_any_clip_gives_finite_invertible_matrices(device, length, height, width, scale, grain):
    texture = blobs(length, height, width + 3 * length, grain).astype(np.float32)
    frames = np.stack([texture[:, 3 * (n % 7) : 3 * (n % 7) + width] for n in range(length)]) * np.float32(scale)
    result = align(frames, device=device)
    assert len(result) == length and result.size == (width, height)
    assert torch.isfinite(invert(result.homographies)).all() and torch.isfinite(result.homographies).all()


@settings(seeded, max_examples=8)
@given(st.booleans(), st.booleans(), st.booleans(), st.sampled_from([SIZE, (213, 141), (700, 400)]))
def test_flipping_rescaling_and_reversing_act_as_geometry_says(device, flip_x, flip_y, reverse, size):
    frames = torch.from_numpy(filmed("shake", 20)[1].copy()).permute(0, 3, 1, 2)
    plain = align(frames, device=device).homographies
    changed = resize(frames.flip([axis for axis, on in ((3, flip_x), (2, flip_y), (0, reverse)) if on]), size)
    mirror = scale_and_shift(1 - 2 * flip_x, 1 - 2 * flip_y, flip_x * (WIDTH - 1), flip_y * (HEIGHT - 1))
    change, result = resizing(SIZE, size) @ mirror, align(changed, device=device).homographies
    result = invert(change) @ (result.flip(0) if reverse else result) @ change
    assert gap(invert(result[0]) @ result, plain) < 0.6  # at the worst corner of the worst frame


@needs_bench
def test_a_talking_head_does_not_turn_the_still_scene_into_graphics(device):
    result = align(BENCH / "formats" / "nonsquare_qcif_carphone.mp4", device=device)
    assert not cuts(result) and result.measured.all()


@needs_bench
def test_real_cuts(device):
    assert cuts(align(BENCH / "hard" / "cuts_bikes.mp4", device=device)) == [30, 76, 137, 187, 242]


def test_a_shot_that_turns_to_plain_sky_is_no_covered_lens(device):
    frames = filmed("pan", 60)[1].copy()
    frames[15:45] = other_place(30)
    frames[25:45] = [Image.fromarray(frame).filter(ImageFilter.GaussianBlur(5)) for frame in frames[25:45]]
    result = align(frames, device=device)
    assert cuts(result) == [15, 45] and result.measured[:25].all() and result.measured[45:].all()


@needs_bench
def test_a_pan_along_lanes_is_not_taken_for_something_passing(device):
    result = align(BENCH / "real" / "ucf_long_jump.avi", device=device)
    assert result.measured.all() and result.between(0, 24)[0, 2] > 150


def test_a_view_with_nothing_rigid_is_not_measured(device):
    frames = filmed("still", 100, players=0)[1].copy()
    picture = torch.from_numpy(frames[29]).permute(2, 0, 1)[None].float()
    pixels = torch.nn.functional.affine_grid(torch.eye(3)[None, :2], picture.shape, align_corners=False)
    flow = torch.zeros_like(pixels)
    for time in range(30, 100):
        swirl = torch.from_numpy(blobs(time // 3, HEIGHT, WIDTH, 24)[..., :2] / 255 - 0.5).float()
        flow += 9 * swirl / torch.tensor(SIZE)
        frames[time] = torch.grid_sampler(picture, pixels + flow, 0, 2, False)[0].permute(1, 2, 0).byte()
    result = align(frames, device=device)
    assert result.measured[:24].all() and not result.measured[45:].any() and not cuts(result)


@needs_bench
@pytest.mark.slow
def test_real_footage_is_measured_only_where_it_has_a_background(device):
    names = "surfing_no_background.mp4", "cockatoo_full_occlusion.mp4", "forward_ucf_biking.avi"
    surfing, cockatoo, biking = (align(BENCH / "hard" / name, device=device).measured for name in names)
    assert not surfing.any() and biking.float().mean() > 0.85
    assert cockatoo[:30].all() and not cockatoo[65:160].any() and cockatoo[215:].float().mean() > 0.9


def test_faint_ground_behind_frozen_noise_is_followed(device):
    scene, frames = filmed("pan", 48, size=(640, 360), players=0)
    smooth = np.stack([Image.fromarray(frame).filter(ImageFilter.GaussianBlur(4)) for frame in frames]).mean(-1)
    frozen = np.random.default_rng(0).normal(0, 0.5, smooth.shape[1:])
    result = align((100 + 0.12 * smooth + frozen).round().astype(np.uint8), device=device)
    assert not cuts(result) and result.measured.all() and drift(result, scene.truth) < 0.6


@pytest.mark.parametrize("seed", [3, 7])
def test_a_cut_between_blurred_scenes_is_found_though_many_blocks_match_by_chance(seed):
    places = [blobs(number, SIZE[1], SIZE[0] + 24, grain=10) for number in (seed, seed + 1)]
    frames = np.stack([place[:, 2 * time : 2 * time + SIZE[0]] for place in places for time in range(12)])
    assert align(frames, device="cpu").shots.tolist() == [0] * 12 + [1] * 12
