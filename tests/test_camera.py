"""A lens is one more class: with three methods, points and pictures of footage filmed through it come out right."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pytest
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from tests.support import alignment_of
from trgmc_gpu import Alignment, Compensate, render
from trgmc_gpu.camera import PINHOLE, Camera
from trgmc_gpu.geometry import frame_lattice, project, rotations, translations
from trgmc_gpu.render.footage import Footage
from trgmc_gpu.render.plates.graphics import find_graphics
from trgmc_gpu.render.stabiliser.stabiliser import steadied_planes
from trgmc_gpu.render.stabiliser.views import SteadyOptions, plan_views

WIDTH, HEIGHT = SIZE = 160, 120
LENGTH, MIDDLE = 9, 4
SUBJECT = ..., slice(20, 40), slice(20, 40)  # of the middle frame
PIXELS = torch.cartesian_prod(torch.arange(HEIGHT), torch.arange(WIDTH)).flip(-1).double()  # [H * W, 2]


@dataclass(frozen=True)
class DivisionLens(Camera):
    centre: tuple[float, float]
    unit: tuple[float, float]  # the radius 1, along x and y
    strength: float  # negative for a barrel

    def undistort(self, points: Tensor) -> Tensor:
        offset, squared = self._from_centre(points)
        return points.new_tensor(self.centre) + offset / (1 + self.strength * squared)

    def distort(self, points: Tensor) -> Tensor:
        offset, squared = self._from_centre(points)
        return points.new_tensor(self.centre) + 2 * offset / (1 + (1 - 4 * self.strength * squared).sqrt())

    def rescaled(self, change: Tensor) -> DivisionLens:
        centre = project(change, change.new_tensor([self.centre]))[0]
        unit = change.diagonal()[:2] * change.new_tensor(self.unit)
        return replace(self, centre=tuple(centre.tolist()), unit=tuple(unit.tolist()))

    def _from_centre(self, points: Tensor) -> tuple[Tensor, Tensor]:  # [..., 2] and the squared radius [..., 1]
        offset = points - points.new_tensor(self.centre)
        return offset, (offset / points.new_tensor(self.unit)).square().sum(-1, True)


LENS = DivisionLens(centre=(83.0, 57.0), unit=(100.0, 100.0), strength=-0.2)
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
    return replace(alignment_of(POSES, SIZE), homographies=POSES, _camera=camera)


@pytest.fixture(scope="module")
def frames() -> Tensor:  # [T, 3, H, W] uint8
    return texture(COMMON).round().byte()


def test_points_go_to_common_coordinates_and_back() -> None:
    lens, pinhole = aligned(LENS), aligned(PINHOLE)
    assert torch.allclose(lens.to_common(PIXELS, 0), COMMON[0])
    assert torch.allclose(lens.from_common(COMMON[0], 0), PIXELS)
    assert (pinhole.to_common(PIXELS, 0) - COMMON[0]).abs().max() > 10
    assert (pinhole.from_common(COMMON[0], 0) - PIXELS).abs().max() > 10


@pytest.mark.parametrize("camera", [PINHOLE, LENS], ids=["pinhole", "lens"])
def test_the_jacobian_matches_autodiff(camera: Camera) -> None:
    points = frame_lattice(SIZE, 3)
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
    frames[MIDDLE][SUBJECT] += 40
    truth[MIDDLE][SUBJECT] = True

    def overlap(camera: Camera) -> float:
        masks = torch.stack(list(render.foreground(frames, aligned(camera), device="cpu"))) > 0
        return float((masks & truth).sum() / (masks | truth).sum())

    assert overlap(LENS) > 0.9 and overlap(PINHOLE) < 0.5


@pytest.mark.parametrize("size", [SIZE, (96, 90)], ids=["whole", "resized"])
def test_a_compensated_clip_stands_still(frames: Tensor, size: tuple[int, int]) -> None:
    clip = resized(frames, size)

    def error(camera: Camera) -> float:
        return float((Compensate()(clip, alignment=aligned(camera)) - clip[MIDDLE]).abs().mean())

    assert error(LENS) < 1.5 and error(PINHOLE) > 5


def test_chroma_planes_are_steadied_like_luma(frames: Tensor) -> None:
    chroma = resized(frames[:, 1:], (WIDTH // 2, HEIGHT // 2))

    def error(camera: Camera) -> float:
        views = plan_views(Footage(frames, aligned(camera), "cpu"), SteadyOptions(locked=True, crop=1))
        ((_, steady),) = steadied_planes(iter([(frames[:, :1], chroma)]), views, frames.device)
        return float((steady - chroma[MIDDLE])[..., 10:-10, 22:-22].abs().mean())

    assert error(LENS) < 2 and error(PINHOLE) > 4


def test_the_steady_crop_just_fits_the_frames(frames: Tensor) -> None:
    shaken = replace(aligned(LENS), homographies=translations(3 * torch.stack([STEPS.sin(), STEPS.cos()], -1)))
    views = plan_views(Footage(frames * 0, shaken, "cpu"), SteadyOptions(locked=True))
    x, y = views.maps(torch.arange(LENGTH).numpy(), (10 * WIDTH, 10 * HEIGHT), frames.device)
    assert 0.998 < torch.maximum(x.abs().max(), y.abs().max()) < 1


def test_graphics_are_found_with_the_lens_of_the_smaller_frames(frames: Tensor, monkeypatch) -> None:
    used, warp_maps = [], Camera.warp_maps
    monkeypatch.setattr(Camera, "warp_maps", lambda camera, *rest: used.append(camera) or warp_maps(camera, *rest))
    find_graphics(resized(frames[::4], (120, 90)).byte(), POSES[::4], SIZE, LENS)
    assert [camera.unit for camera in used] == [(75, 75)]
