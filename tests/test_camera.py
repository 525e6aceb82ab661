"""Points and pictures of footage that was filmed through a lens come out right."""

from __future__ import annotations

from dataclasses import replace

import pytest
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from tests.support import NO_LAYER, seen_through, turning
from trgmc_gpu import Alignment, Compensate, render
from trgmc_gpu.geometry import frame_lattice, identities, invert, project, rotations, translations
from trgmc_gpu.geometry.camera import PINHOLE, Camera, Poses, to_maps
from trgmc_gpu.geometry.lens import Lens
from trgmc_gpu.media.clip import PixelFormat
from trgmc_gpu.render.compensation.plan import plan_warps
from trgmc_gpu.render.footage import Footage, Reader
from trgmc_gpu.render.stabiliser.views import SteadyOptions, plan_views, steadied

WIDTH, HEIGHT = SIZE = 160, 120
LENGTH, MIDDLE = 9, 4
SUBJECT = ..., slice(20, 40), slice(20, 40)  # of the middle frame
PIXELS = torch.cartesian_prod(torch.arange(HEIGHT), torch.arange(WIDTH)).flip(-1).double()  # [H * W, 2]


LENS = Lens(-0.2, -0.02, centre=(83.0, 57.0), unit=(100.0, 100.0))
STEPS = torch.arange(LENGTH).double() - MIDDLE
POSES = translations(STEPS[:, None] * torch.tensor([9.0, 2.0])) @ rotations(0.01 * STEPS)  # [T, 3, 3]
POSES[:, 2, 0] = 5e-5 * STEPS
COMMON = project(POSES, LENS.undistort(PIXELS))  # [T, H * W, 2] what each pixel shows


def texture(points: Tensor) -> Tensor:  # [..., H * W, 2] -> [..., 3, H, W] grey levels
    waves = points.new_tensor([[0.31, -0.12, 0.2], [0.1, 0.29, -0.23]])
    colours = 128 + 45 * (points @ waves).sin() + 35 * (points.flip(-1) @ waves * 0.63).cos()
    return colours.mT.unflatten(-1, (HEIGHT, WIDTH)).float()


def resized(frames: Tensor, size: tuple[int, int]) -> Tensor:  # [T, C, H, W]
    return interpolate(frames.float(), size[::-1], mode="bilinear", antialias=True)


def aligned(camera: Camera) -> Alignment:
    return seen_through([camera] * LENGTH, POSES, SIZE)


@pytest.fixture(scope="module")
def frames() -> Tensor:  # [T, 3, H, W] uint8
    return texture(COMMON).round().byte()


def test_maps_from_a_lattice_are_those_of_each_pixel_and_show_nothing_behind_the_camera() -> None:
    size, cpu = (640, 360), torch.device("cpu")
    fisheye = replace(Lens.straight(size), k1=-0.6, k2=-0.1)
    sources = turning(torch.tensor([20.0, 100.0, 179.9]), size, 300)
    pixels = torch.cartesian_prod(torch.arange(360), torch.arange(640)).flip(-1).double()
    exact = project(to_maps(size), fisheye.transfer(sources, pixels))
    found = torch.stack(Poses(invert(sources), fisheye).warp_maps(Poses(identities(1), fisheye), size, cpu), -1)
    found = found.flatten(1, 2)
    reach = exact.abs().amax(-1)
    assert (found - exact)[reach < 1].abs().max() * 320 < 0.15
    assert found.abs().amax(-1)[reach > 1.01].min() > 1


@pytest.mark.parametrize("camera", [PINHOLE, LENS], ids=["pinhole", "lens"])
def test_the_jacobian_matches_autodiff(camera: Camera) -> None:
    points = frame_lattice(SIZE, 3) / 2 + torch.tensor(SIZE) / 4  # they stay within the frame
    with torch.inference_mode():
        moved, jacobian = camera.transfer_with_jacobian(POSES, points.clone())
    whole = torch.func.jacrev(lambda points: camera.transfer(POSES, points))(points)  # [T, N, 2, N, 2]
    assert torch.allclose(moved.mT, camera.transfer(POSES, points))
    assert torch.allclose(jacobian, whole.diagonal(dim1=1, dim2=3))


def test_the_background_is_the_texture(frames: Tensor) -> None:
    def error(camera: Camera) -> float:
        image, canvas = render.background(frames, aligned(camera), device="cpu")
        places = (2 * canvas.to_canvas(PIXELS, 1) + 1) / torch.tensor(canvas.size) - 1
        seen = grid_sample(image[None, :3].float(), places.view(1, HEIGHT, WIDTH, 2).float(), align_corners=False)
        return float((seen - frames[1]).abs().mean())

    assert error(LENS) < 1.5 and error(PINHOLE) > 5


def test_the_foreground_is_the_subject(frames: Tensor) -> None:
    frames, truth = frames.clone(), torch.zeros(LENGTH, 1, HEIGHT, WIDTH, dtype=torch.bool)
    frames[MIDDLE][SUBJECT] = torch.tensor([250, 0, 0]).view(3, 1, 1)
    truth[MIDDLE][SUBJECT] = True

    def overlap(camera: Camera) -> float:
        masks = torch.stack(list(render.foreground(frames, aligned(camera), device="cpu"))) > 0
        return float((masks & truth).sum() / (masks | truth).sum())

    assert overlap(LENS) > 0.9 > overlap(PINHOLE)


@pytest.mark.parametrize("size", [SIZE, (96, 90)], ids=["whole", "resized"])
def test_a_compensated_clip_stands_still(frames: Tensor, size: tuple[int, int]) -> None:
    clip = resized(frames, size)

    def error(camera: Camera) -> float:
        return float((Compensate()(clip, alignment=aligned(camera)) - clip[MIDDLE]).abs().mean())

    assert error(LENS) < 1.5 and error(PINHOLE) > 5


def test_chroma_planes_are_steadied_like_luma(frames: Tensor) -> None:
    chroma = resized(frames[:, 1:], (WIDTH // 2, HEIGHT // 2))

    def error(camera: Camera) -> float:
        footage = Footage(frames, aligned(camera), "cpu")
        views = plan_views(footage, SteadyOptions(locked=True, crop=1))
        footage.reader = lambda form: Reader(footage, iter([(frames[:, :1], chroma)]))
        steady = torch.cat([planes[1] for planes in steadied(footage, replace(views, fills=False), PixelFormat.YUV)])
        return float((steady - chroma[MIDDLE])[..., 10:-10, 22:-22].abs().mean())

    assert error(LENS) < 2 and error(PINHOLE) > 4


def test_the_steady_crop_just_fits_the_frames(frames: Tensor) -> None:
    shaken = seen_through([LENS] * LENGTH, translations(3 * torch.stack([STEPS.sin(), STEPS.cos()], -1)), SIZE)
    views = plan_views(Footage(frames * 0, shaken, "cpu"), SteadyOptions(locked=True))
    x, y, _ = views.rays(torch.arange(LENGTH).numpy(), (10 * WIDTH, 10 * HEIGHT), frames.device).unbind(1)
    assert 0.998 < torch.maximum(x.abs().max(), y.abs().max()) < 1


@pytest.mark.parametrize("options", [{"locked": True, "crop": 0.9}, {"border": "fill"}], ids=["locked", "fill"])
def test_a_filled_border_goes_on_where_the_frame_ends(options: dict) -> None:
    poses = translations(8 * torch.stack([(2 * STEPS).sin(), (2 * STEPS).cos()], -1))
    frames = texture(project(poses, LENS.undistort(PIXELS))).round().byte()
    alignment = seen_through([LENS] * LENGTH, poses, SIZE)
    views = plan_views(Footage(frames, alignment, "cpu"), SteadyOptions(**options))
    sources = views.sources(torch.arange(LENGTH).numpy(), project(views.mesh.to_units, PIXELS))
    common = project(poses, LENS.undistort(project(views.mesh.to_pixels, sources)))
    places = LENS.transfer(invert(poses)[:, None], common)  # [T, T, H * W, 2] in each frame, of each output
    inside = ((places > 0) & (places < torch.tensor(SIZE) - 1)).all(-1)
    is_filled = inside.any(0) & ~inside.diagonal().T
    shown = torch.stack(list(render.stabilize(frames, alignment, device="cpu", **options)))
    assert is_filled.sum() > 300 and (shown - texture(common)).abs().mean(1).flatten(1)[is_filled].mean() < 4


def test_each_shot_is_drawn_through_its_own_lens(frames: Tensor) -> None:
    clip = torch.cat([texture(project(POSES, PIXELS)).round().byte(), frames])
    labels = torch.arange(2).repeat_interleave(LENGTH)
    both = seen_through([PINHOLE] * LENGTH + [LENS] * LENGTH, POSES.repeat(2, 1, 1), SIZE, segments=labels)
    both, second = (replace(each, _evidence=NO_LAYER) for each in (both, aligned(LENS)))  # these waves repeat
    alone = render.background(frames, second, device="cpu").image
    assert torch.equal(render.background(clip, both, segment=1, device="cpu").image, alone)
    for drawn in (
        Compensate(fill="zeros")(clip, alignment=both),
        torch.stack(list(render.stabilize(clip, both, locked=True, device="cpu"))),
    ):
        shots = drawn.float().unflatten(0, (2, LENGTH))[:, 3:6, :, 35:-35, 65:-65]  # which all three frames show
        assert shots.diff(dim=1).abs().mean((1, 2, 3, 4)).max() < 2.5


def test_each_clip_of_a_batch_keeps_its_lens(frames: Tensor) -> None:
    transform, alignments = Compensate(), [aligned(PINHOLE), aligned(LENS)]
    first, second = transform(torch.stack([frames, frames]), alignment=alignments)
    # Beside a lens, a pinhole's rays are found on a finer lattice, which rounds a few pixels the other way.
    torch.testing.assert_close(first, transform(frames, alignment=alignments[0]), atol=1, rtol=0)
    assert torch.equal(second, transform(frames, alignment=alignments[1]))


def test_the_transforms_crop_just_fits_and_its_warps_are_plain(frames: Tensor) -> None:
    plan = plan_warps([aligned(LENS)], SIZE, "middle", "reference", crop=True)
    x, y = plan.maps(torch.arange(LENGTH).numpy(), SIZE, frames.device)
    assert 0.98 < torch.maximum(x.abs().max(), y.abs().max()) < 1
    sources = project(invert(to_maps(SIZE)), torch.stack([x, y], -1).flatten(1, 2).double())
    warps = Compensate(fill="crop").details(frames, aligned(LENS)).warps
    assert (plan.move(torch.arange(LENGTH).numpy(), sources, project) - PIXELS).abs().max() < 0.1
    assert (project(warps, sources) - PIXELS).norm(dim=-1).mean() < 1
