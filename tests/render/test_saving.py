import os
from fractions import Fraction

import av
import numpy as np
import pytest
import torch

from tests.support import blobs, decoded, encode
from trgmc_gpu import TrgmcError, TrgmcWarning, align, render
from trgmc_gpu.cli import main

WIDE = blobs(6, 64, 110, grain=8)
FRAMES = np.stack([WIDE[:, shift : shift + 96] for shift in range(6)])
TENSORS = torch.from_numpy(FRAMES).permute(0, 3, 1, 2)
STAMPS = np.array([0, 100, 130, 900, 1000, 1500])


def test_it_writes_what_the_command_does(tmp_path):
    source = encode(tmp_path / "a.mp4", FRAMES, pix_fmt="yuv444p", stamps=STAMPS)  # so that both draw in RGB
    assert main(["-q", "--device", "cpu", "--write", "clean", "--start", "0.04", "-o", str(tmp_path), str(source)]) == 0
    alignment = align(source, start=0.04, device="cpu")
    frames = render.clean_plate(source, alignment, device="cpu")
    render.save(frames, tmp_path / "b.mp4", source=source, alignment=alignment)
    assert (tmp_path / "b.mp4").read_bytes() == (tmp_path / "a/clean.mp4").read_bytes()


def with_wide_pixels(path):
    def widen(_, stream):
        stream.codec_context.sample_aspect_ratio = Fraction(2)

    return encode(path, FRAMES, stamps=STAMPS, prepare=widen)


@pytest.mark.parametrize(("name", "codec"), [("b.mov", "h264"), ("b.mp4", "hevc"), ("b.mkv", "hevc")])
def test_the_source_gives_its_times_and_pixel_shape(tmp_path, name, codec):
    render.save(TENSORS, tmp_path / name, source=with_wide_pixels(tmp_path / "a.mp4"), codec=codec)
    frames, times = decoded(tmp_path / name)
    assert times == pytest.approx(STAMPS / 3000, abs=1e-3)
    assert np.abs(frames - FRAMES.astype(int)).mean() < 10
    with av.open(str(tmp_path / name)) as container:
        stream = container.streams.video[0]
        assert (stream.codec_context.name, stream.sample_aspect_ratio) == (codec, 2)


def test_ffv1_keeps_the_colours_but_not_the_pixel_shape(tmp_path):
    with pytest.warns(TrgmcWarning, match="pixel shape of 2"):
        render.save(TENSORS, tmp_path / "b.mkv", source=with_wide_pixels(tmp_path / "a.mp4"), codec="ffv1")
    frames, times = decoded(tmp_path / "b.mkv")
    assert np.array_equal(frames, FRAMES) and times == pytest.approx(STAMPS / 3000, abs=1e-3)


def test_masks_of_an_odd_size_without_a_source(tmp_path):
    masks = (TENSORS[:, :1, :63, :95] > 128).byte() * 255
    render.save(iter(masks), tmp_path / "a.mkv", codec="ffv1")
    assert np.array_equal(decoded(tmp_path / "a.mkv")[0][..., 0], masks[:, 0])
    render.save(iter(masks), tmp_path / "a.mp4", crf=10)
    frames, times = decoded(tmp_path / "a.mp4")
    assert np.array_equal(frames[:, :63, :95, 0] > 128, masks[:, 0] > 0)
    assert times == pytest.approx(np.arange(6) / 30)


@pytest.mark.parametrize(
    ("frames", "name", "options", "message"),
    [
        ([], "a.mp4", {}, "no frames"),
        (TENSORS.float(), "a.mp4", {}, "must be uint8"),
        (FRAMES, "a.mp4", {}, "must be a tensor"),
        ([TENSORS[0], TENSORS[1, :, :32]], "a.mp4", {}, "frame 1 has shape"),
        (TENSORS[:3], "a.mp4", {"source": FRAMES}, "times for 6 frames, but 3 came"),
        (TENSORS, "a.mp4", {"source": FRAMES[:3]}, "times for 3 frames, but more came"),
        (TENSORS, "a.mp4", {"codec": "ffv1"}, "must end in .mkv"),
        (TENSORS[..., :8], "a.mp4", {"codec": "hevc"}, "16 pixels a side"),
        (TENSORS, "a.mp4", {"source": "./a.mp4"}, "is the source itself"),
    ],
)
def test_a_mistake_leaves_no_file(tmp_path, monkeypatch, frames, name, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(TrgmcError, match=message):
        render.save(frames, name, **options)
    assert not os.listdir()
