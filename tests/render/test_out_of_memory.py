import sys

import pytest
import torch
from kornia.geometry import transform

from tests.support import alignment_of, decoded, filmed
from trgmc_gpu import TrgmcError, kernels, render
from trgmc_gpu.cli import main
from trgmc_gpu.kernels.forms import triton_forms
from trgmc_gpu.runtime.machine import compiled_kernels


@pytest.fixture(autouse=True)
def used_before(device):
    """The first use of a card compares the kernels, on more pixels than these tests allow."""
    triton_forms(device)


def shrink_the_memory(monkeypatch, samples):
    """Make any resampling of more than this many pixels run out of memory, and give the sizes refused."""
    refused = []

    def limited(real, pixels):
        def sample(images, places, *rest, **options):
            assert sys.exception() is None, "the failed batch is still held"
            if pixels(places, *rest) > samples:
                refused.append(pixels(places, *rest))
                raise torch.OutOfMemoryError
            return real(images, places, *rest, **options)

        return sample

    monkeypatch.setattr(transform, "remap", limited(transform.remap, lambda x, *_: x.numel()))
    monkeypatch.setattr(kernels, "warp", limited(kernels.warp, lambda rays, size, *_: len(rays) * size[0] * size[1]))
    monkeypatch.setattr(kernels, "remap", limited(kernels.remap, lambda x, *_: x.numel()))
    return refused


@pytest.mark.parametrize(
    "draw",
    [
        lambda *clip: render.background(*clip).image,
        lambda *clip: render.background(*clip, method="paper").image,
        lambda *clip: render.mosaic(*clip).image,
        lambda *clip: torch.stack([*render.panorama(*clip)]),
        lambda *clip: torch.stack([*render.clean_plate(*clip)]),
        lambda *clip: torch.stack([*render.stabilize(*clip)]),
    ],
    ids=["background", "paper", "mosaic", "panorama", "clean", "stabilized"],
)
def test_pictures_are_drawn_in_smaller_batches(monkeypatch, request, device, draw):
    scene, frames = filmed()
    clip = frames[:16], alignment_of(scene.truth[:16])
    expected, seeks_motion = draw(*clip).float(), request.node.callspec.id not in ("paper", "stabilized")
    # The torch form of the tracker reads each pixel of a frame four times.
    is_fused = compiled_kernels() if device.type == "cpu" else triton_forms(device)
    refused = shrink_the_memory(monkeypatch, 250_000 if seeks_motion and not is_fused else 120_000)
    assert (draw(*clip) - expected).abs().mean() < 0.3 and refused


def test_the_command_s_stabiliser_is_too(monkeypatch, clip_file, tmp_path):
    refused = shrink_the_memory(monkeypatch, 100_000)
    assert main(["-q", "-o", str(tmp_path), "--write", "stabilized", str(clip_file)]) == 0
    assert len(decoded(tmp_path / "pan" / "stabilized.mp4")[0]) == 24 and refused


def test_one_frame_that_does_not_fit_is_an_error(monkeypatch):
    scene, frames = filmed()
    shrink_the_memory(monkeypatch, 10)
    with pytest.raises(torch.OutOfMemoryError, match="the frames: there is not enough memory"):
        next(render.stabilize(frames[:4], alignment_of(scene.truth[:4])))


@pytest.mark.parametrize("allocate", [lambda *_: torch.empty(1 << 55), lambda *_: bytearray(1 << 60)])
def test_the_cpu_s_allocators_get_a_plain_message_too(monkeypatch, clip_file, tmp_path, capsys, allocate):
    monkeypatch.setattr(kernels, "warp", allocate)
    assert main(["-q", "-o", str(tmp_path), "--write", "clean", str(clip_file)]) == 1
    assert "pan.mp4: there is not enough memory" in capsys.readouterr().err
    scene, frames = filmed()
    with pytest.raises(TrgmcError, match="not enough memory"):
        render.mosaic(frames[:4], alignment_of(scene.truth[:4]))
