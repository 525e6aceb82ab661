"""Pictures project through the alignment's own camera, so that a lens needs no change in them."""

from dataclasses import dataclass, replace

import pytest
import torch

from tests.support import alignment_of, filmed
from trgmc_gpu import Compensate, render
from trgmc_gpu.camera import Camera, Maps


@dataclass(frozen=True)
class Mirror(Camera):
    def sampling_maps(self, rays):
        x, y = super().sampling_maps(rays)
        return Maps(-x, y)


@pytest.fixture(scope="module")
def clip():
    scene, frames = filmed()
    plain = alignment_of(scene.truth[:3])
    return torch.tensor(frames[:3]).permute(0, 3, 1, 2), plain, replace(plain, _camera=Mirror())


@pytest.mark.parametrize(
    "draw",
    [
        lambda *clip: render.background(*clip).image,
        lambda *clip: render.background(*clip, method="paper").image,
    ],
    ids=["background", "paper"],
)
def test_pictures_sample_where_the_camera_says(clip, draw):
    frames, plain, mirrored = clip
    assert (draw(frames, mirrored).float() - draw(frames.flip(-1), plain)).abs().mean() < 0.5


def test_each_clip_of_a_batch_keeps_its_camera(clip):
    frames, plain, mirrored = clip
    transform = Compensate()
    first, second = transform(torch.stack([frames, frames]), alignment=[plain, mirrored])
    assert torch.equal(first, transform(frames, alignment=plain))
    assert torch.equal(second, transform(frames, alignment=mirrored)) and not torch.equal(first, second)
