"""The command draws in YUV planes, and shares a pass between outputs. Neither may change the pictures."""

import numpy as np
import pytest
import torch
from PIL import Image

from tests.support import decoded
from trgmc_gpu import Alignment, render
from trgmc_gpu.cli import main
from trgmc_gpu.media import video


@pytest.fixture(scope="module")
def written(clip_file, tmp_path_factory):
    """The folder of outputs, their alignment, and how often the clip was decoded in colour."""
    out, passes, planes = tmp_path_factory.mktemp("out"), [], video.VideoFile.planes
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(video.VideoFile, "planes", lambda *given: passes.append(given) or planes(*given))
        patch.setattr(video.VideoFile, "colour", None)
        kinds = "alignment,background,panorama,mosaic,masks,detections,clean"
        assert main(["-q", "-o", str(out), "--write", kinds, "--crf", "1", str(clip_file)]) == 0
    return out / "pan", Alignment.load(out / "pan" / "alignment.npz"), len(passes)


def test_the_background_the_canvas_the_search_and_the_filling_each_read_once(written):
    assert written[2] == 4


def test_masks_from_a_shared_pass_are_those_drawn_alone(written, clip_file, device):
    folder, alignment, _ = written
    shared = np.stack([Image.open(path) for path in sorted((folder / "masks").iterdir())])
    alone = torch.cat(list(render.foreground(clip_file, alignment))).cpu().numpy()
    assert shared.any() and (shared != alone).mean() < (1e-4 if device.type == "cpu" else 1e-3)  # atomic sums


@pytest.mark.parametrize(("name", "draw"), [("panorama.mp4", render.panorama), ("clean.mp4", render.clean_plate)])
def test_video_drawn_in_planes_looks_as_in_rgb(written, clip_file, name, draw):
    folder, alignment, _ = written
    in_rgb = torch.stack(list(draw(clip_file, alignment, device="cpu"))).permute(0, 2, 3, 1).numpy().astype(int)
    errors = decoded(folder / name)[0] - in_rgb
    assert np.abs(errors).mean() < 2 and np.abs(errors.mean((0, 1, 2))).max() < 1.5


def test_a_mosaic_drawn_in_planes_looks_as_in_rgb(written, clip_file):
    folder, alignment, _ = written
    in_rgb = render.mosaic(decoded(clip_file)[0], alignment, device="cpu").image.permute(1, 2, 0).numpy().astype(int)
    assert np.abs(np.asarray(Image.open(folder / "mosaic.png")) - in_rgb).mean() < 2
