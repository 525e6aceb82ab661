"""Scientific stacks, as their usual writers save them."""

import os
import tracemalloc

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

from tests.support import blobs, decoded
from trgmc_gpu import TrgmcError, TrgmcWarning, align
from trgmc_gpu.cli import main
from trgmc_gpu.media.clip import PixelFormat
from trgmc_gpu.media.names import stack_format
from trgmc_gpu.media.sources import open_clip

HYPER = np.random.default_rng(0).integers(0, 4000, (5, 2, 3, 24, 32), np.uint16)  # T, Z, C, Y, X
GREY = HYPER[:, 0, 0]
WRITERS = {
    "imagej": {"imagej": True},
    "one directory": {"imagej": True, "truncate": True, "byteorder": ">"},
    "ome": {"ome": True},
    "shaped": {},
    "shaped, one directory": {"truncate": True},
    "lzw": {"ome": True, "compression": "lzw"},
}


def save(path, data, axes=None, **options):
    tifffile.imwrite(path, data, **{"photometric": "minisblack", "metadata": {"axes": axes} if axes else {}} | options)
    return path


def grey(path, **options):
    clip = open_clip(path, **options)
    return torch.cat([block.pixels for block in clip.read(None, PixelFormat.GREY, clip.size)]).numpy()


@pytest.mark.parametrize("writer", WRITERS)
def test_frames_are_told_from_channels_and_slices(tmp_path, writer):
    if writer == "lzw":
        pytest.importorskip("imagecodecs")
    assert np.array_equal(grey(save(tmp_path / "a.tif", GREY, "TYX", **WRITERS[writer])), GREY)
    path = save(tmp_path / "b.tif", HYPER, "TZCYX", **WRITERS[writer])
    assert np.array_equal(grey(path), HYPER[:, :, 0].max(1))
    assert np.array_equal(grey(path, channel=2), HYPER[:, :, 2].max(1))


def test_time_need_not_be_the_first_axis(tmp_path):
    assert np.array_equal(grey(save(tmp_path / "a.tif", HYPER[:, 0].swapaxes(0, 1), "CTYX", ome=True)), GREY)


def test_frames_that_were_appended_one_by_one(tmp_path):
    for frame in GREY:
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True)
    assert np.array_equal(grey(tmp_path / "a.tif"), GREY)


@pytest.mark.parametrize(
    ("data", "axes", "frames", "doubt"),
    [
        (GREY, "ZYX", 5, "its 5 slices are taken as frames"),
        (GREY, "CYX", 1, "no time axis, so it is one frame"),
        (HYPER[:, :, 0], None, 5, "ambiguous, so the one of length 5 is taken as time, and 2 as channels"),
    ],
)
def test_a_guess_about_the_axes_is_said(tmp_path, data, axes, frames, doubt):
    with pytest.warns(TrgmcWarning, match=doubt):
        assert len(grey(save(tmp_path / "a.tif", data, axes, imagej=bool(axes)))) == frames


def test_further_series_are_named(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=True) as file:
        for _ in range(2):
            file.write(GREY, metadata={"axes": "TYX"})
    with pytest.warns(TrgmcWarning, match="holds 2 series"):
        assert len(grey(tmp_path / "a.tif")) == 5


@pytest.mark.parametrize("writer", ["imagej", "one directory"])
def test_a_cut_hyperstack_keeps_its_axes(tmp_path, writer):
    path = save(tmp_path / "a.tif", HYPER, "TZCYX", **WRITERS[writer])
    os.truncate(path, int(0.7 * HYPER.nbytes))
    with pytest.warns(TrgmcWarning, match="kept the 3 frames"):
        assert np.array_equal(grey(path), HYPER[:3, :, 0].max(1))


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "CMYK"])
@pytest.mark.parametrize("orientation", [1, 3, 6, 7])
def test_pages_look_as_pillow_shows_them(tmp_path, mode, orientation):
    pytest.importorskip("imagecodecs")  # for LZW
    page = Image.fromarray(blobs(0, 24, 32)).convert(mode)
    page.save(
        tmp_path / "a.tif", save_all=True, append_images=[page], tiffinfo={274: orientation}, compression="tiff_lzw"
    )
    with Image.open(tmp_path / "a.tif") as file:
        expected = np.asarray(ImageOps.exif_transpose(file).convert("RGB"), int)
    assert np.abs(next(open_clip(tmp_path / "a.tif").read()).pixels[1].permute(1, 2, 0).numpy() - expected).max() <= 1


def test_memory_does_not_grow_with_the_stack(tmp_path):
    path = save(tmp_path / "a.tif", np.zeros((40, 20, 128, 128), np.uint16), "TZYX", **WRITERS["one directory"])
    grey(path)
    tracemalloc.start()
    assert sum(len(block.times) for block in open_clip(path).read(None, PixelFormat.GREY, (32, 32))) == 40
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 20


def test_a_channel_that_is_not_there(tmp_path):
    with pytest.raises(TrgmcError, match="a.tif: has no channel 3; its channels are 0 to 2"):
        align(save(tmp_path / "a.tif", HYPER, "TZCYX", imagej=True), channel=3)
    with pytest.raises(TrgmcError, match="only in a TIFF stack"):
        align(GREY, channel=0)


def test_the_command_aligns_by_one_channel_and_moves_all(tmp_path):
    wide = 15 * blobs(3, 140, 180).astype(np.uint16).transpose(2, 0, 1)
    frames = np.stack([wide[:2, y : y + 128, x : x + 160] for x, y in np.random.default_rng(1).integers(0, 6, (12, 2))])
    stack = np.stack([np.full_like(frames[:, 0], 7), frames[:, 0], frames[:, 1]], 1)[:, None].repeat(2, 1)
    path = save(tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "TZCYX", "finterval": 60})
    assert main(f"-q --channel 1 --locked --write stabilized -o {tmp_path} {path}".split()) == 0
    with tifffile.TiffFile(tmp_path / "a" / "stabilized.tif") as file:
        steady = file.asarray()
        assert file.series[0].axes == "TZCYX" and file.imagej_metadata["finterval"] == 60
    assert steady.shape == stack.shape and steady.dtype == stack.dtype and (steady[:, :, 0] == 7).all()
    assert (steady[:, :, 1:].std(0).mean((2, 3)) < 0.05 * stack[:, :, 1:].std(0).mean((2, 3))).all()
    assert len(decoded(tmp_path / "a" / "stabilized.mp4")[1]) == 12


def test_an_absurd_description_is_an_error_but_a_damaged_image_is_no_stack(tmp_path):
    path = save(tmp_path / "a.tif", GREY[0], description="ImageJ=1.54f\nimages=99999999999\n", metadata=None)
    with pytest.raises(TrgmcError, match="a.tif: the stack is damaged .it claims 99999999999 images"):
        open_clip(path)
    os.truncate(path, 8)
    assert stack_format(path) is None
