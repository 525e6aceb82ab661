"""The command draws in YUV planes, and shares a pass between outputs. Neither may change the pictures."""

import av
import numpy as np
import pytest
import torch
from PIL import Image

from tests.support import decoded, encode, filmed, other_place
from trgmc_gpu import Alignment, render
from trgmc_gpu.batch.job import OUTPUTS
from trgmc_gpu.batch.writers import OutputWriter
from trgmc_gpu.cli import main
from trgmc_gpu.media.clip import PixelFormat
from trgmc_gpu.media.sources import open_clip


@pytest.fixture(scope="module")
def written(clip_file, tmp_path_factory):
    """The folder of outputs, and their alignment."""
    out = tmp_path_factory.mktemp("out")
    assert main(["-q", "-o", str(out), "--write", "all", "--crf", "1", str(clip_file)]) == 0
    return out / "pan", Alignment.load(out / "pan" / "alignment.npz")


@pytest.mark.parametrize("flags", [[], ["--max-size", "200"]])
def test_all_outputs_take_at_most_five_passes_however_many_shots_there_are(tmp_path, monkeypatch, flags):
    frames = np.concatenate([filmed()[1][:8], other_place(8), filmed("zoom")[1][:8, ::-1]])
    path, opened, real = encode(tmp_path / "a.mp4", frames), [], av.open
    monkeypatch.setattr(av, "open", lambda name, *rest, **more: opened.append(name) or real(name, *rest, **more))
    assert main(["-q", "-o", str(tmp_path), "--write", "all", *flags, str(path)]) == 0
    assert 1 < opened.count(f"file:{path}") <= 6  # once for its header
    assert (tmp_path / "a/strobe-3.png").exists() and len(decoded(tmp_path / "a/clean.mp4")[0]) == 24


def test_a_small_background_is_scaled_from_that_of_the_masks_and_leaves_them_alone(
    written, clip_file, tmp_path, device
):
    assert main(["-q", "-o", str(tmp_path), "--write", "background,masks", "--max-size", "200", str(clip_file)]) == 0
    small, full = (Image.open(folder / "background.png") for folder in (tmp_path / "pan", written[0]))
    assert small.width == 200 and np.abs(np.asarray(full.resize(small.size), int) - small)[9:-9, 9:-9].mean() < 3
    masks = [np.asarray(Image.open(folder / "masks/000009.png")) for folder in (tmp_path / "pan", written[0])]
    assert (masks[0] != masks[1]).mean() <= (0 if device.type == "cpu" else 1e-3)  # atomic sums


def test_every_output_has_a_writer():
    assert {f"write_{kind}" for kind in OUTPUTS} == {name for name in vars(OutputWriter) if name.startswith("write_")}


def test_masks_from_a_shared_pass_are_those_drawn_alone(written, clip_file, device):
    folder, alignment = written
    shared = np.stack([Image.open(path) for path in sorted((folder / "masks").iterdir())])
    alone = torch.cat(list(render.foreground(clip_file, alignment))).cpu().numpy()
    assert shared.any() and (shared != alone).mean() < (1e-4 if device.type == "cpu" else 1e-3)  # atomic sums


@pytest.mark.parametrize(("name", "draw"), [("panorama.mp4", render.panorama), ("clean.mp4", render.clean_plate)])
def test_video_drawn_in_planes_looks_as_in_rgb(written, clip_file, name, draw):
    folder, alignment = written
    in_rgb = torch.stack(list(draw(clip_file, alignment, device="cpu"))).permute(0, 2, 3, 1).numpy().astype(int)
    errors = decoded(folder / name)[0] - in_rgb
    assert np.abs(errors).mean() < 2 and np.abs(errors.mean((0, 1, 2))).max() < 1.5


def test_a_mosaic_drawn_in_planes_looks_as_in_rgb(written, clip_file):
    folder, alignment = written
    in_rgb = render.mosaic(decoded(clip_file)[0], alignment, device="cpu").image.permute(1, 2, 0).numpy().astype(int)
    assert np.abs(np.asarray(Image.open(folder / "mosaic.png")) - in_rgb).mean() < 2


@pytest.mark.parametrize(("pix_fmt", "quarters"), [("yuv420p", 0), ("yuv420p", 1), ("yuvj420p", 2)])
def test_a_strobe_s_figures_have_the_colours_of_the_video(tmp_path, pix_fmt, quarters):
    def turn(output, stream):
        stream.set_display_rotation(90 * quarters)

    clip = open_clip(encode(tmp_path / "a.mp4", filmed()[1][:3], pix_fmt=pix_fmt, prepare=turn))
    converted = clip.rgb_of_planes(*(plane.numpy() for plane in next(clip.read(form=PixelFormat.YUV)).planes))
    expected = next(clip.read()).pixels.permute(0, 2, 3, 1).numpy().astype(int)
    assert np.abs(converted - expected).max() <= (2 if pix_fmt == "yuvj420p" else 0)
