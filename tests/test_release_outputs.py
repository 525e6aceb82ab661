"""An output folder of release 0.1.0, whose alignment is in format 1.

That release wrote it with `preprocess(ROOT / "in", ROOT / "out", write="alignment,csv")` after `draw_clip(ROOT)`. In
its manifest and its stamp, the folder's path was then replaced by the word ROOT.
"""

import json
import os
import shutil
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from tests.support import blobs, decoded, gap
from trgmc_gpu import Alignment, preprocess
from trgmc_gpu.batch import running
from trgmc_gpu.cli import main
from trgmc_gpu.geometry import identities, translations

STORED = Path(__file__).parent / "data" / "release_0.1.0_out"
WIDTH, HEIGHT, SHOT = 160, 96, 12
PLACES = [blobs(seed, HEIGHT, WIDTH + 2 * (SHOT - 1)) for seed in (3, 4)]
FRAMES = np.stack([place[:, 2 * time : 2 * time + WIDTH] for place in PLACES for time in range(SHOT)])


def draw_clip(root):
    """Two pans with a cut between them. A stamp knows a clip by its files' sizes and times, so both are fixed."""
    (root / "in/clip").mkdir(parents=True)
    for number, frame in enumerate(FRAMES):
        path = root / f"in/clip/{number}.bmp"
        Image.fromarray(frame).save(path)
        os.utime(path, (1e9, 1e9))


def restore(stored, root, monkeypatch):
    shutil.copytree(stored, root / "out")
    for path in (root / "out/manifest.jsonl", root / "out/clip/.trgmc.json"):
        path.write_text(path.read_text().replace("ROOT", str(root)))
    monkeypatch.delattr(running, "ClipBatch")  # so that aligning again fails


@pytest.fixture
def root(tmp_path, monkeypatch):
    draw_clip(tmp_path)
    restore(STORED, tmp_path, monkeypatch)
    return tmp_path


def test_the_file_opens_whole():
    alignment = Alignment.load(STORED / "clip/alignment.npz")
    fields = vars(alignment) | vars(alignment._evidence)
    with np.load(STORED / "clip/alignment.npz") as plain:
        assert plain["format_version"] == 1 and json.loads(plain["notes"].item()) == fields["notes"]
        for name in set(plain) - {"format_version", "notes"}:
            assert len(plain[name]) and np.array_equal(fields[name], plain[name])
    assert alignment.shots.tolist() == [0] * SHOT + [1] * SHOT
    expected = translations(torch.tensor([-2.0, 0]).double().expand(2 * SHOT, 2))
    expected[::SHOT] = identities()
    assert gap(alignment.steps, expected, alignment.size) < 0.1


def test_saving_it_again_keeps_the_old_keys_first(tmp_path):
    Alignment.load(STORED / "clip/alignment.npz").save(tmp_path / "new.npz")
    with np.load(STORED / "clip/alignment.npz") as old, np.load(tmp_path / "new.npz") as new:
        assert list(new) == [*old, "shots", "steps"]


def test_the_folder_resumes_and_its_manifest_gains_the_shots(root):
    old = json.loads((root / "out/manifest.jsonl").read_text())
    new = old | {"shots": 2, "poor_pictures": ANY, "label": None, "list": None, "content": ANY}
    assert preprocess(root / "in", root / "out", write="alignment,csv") == [new]
    assert json.loads((root / "out/manifest.jsonl").read_text()) == new
    assert (root / "out/clip/alignment.npz").read_bytes() == (STORED / "clip/alignment.npz").read_bytes()


def test_every_picture_is_drawn_from_it(root):
    out = root / "out/clip"
    (out / "homographies.csv").unlink()
    assert main(["-q", "--write", "all", "-o", str(root / "out"), str(root / "in/clip")]) == 0
    assert (out / "alignment.npz").read_bytes() == (STORED / "clip/alignment.npz").read_bytes()

    for kind in ("background", "mosaic"):
        for name, place in zip((f"{kind}.png", f"{kind}-2.png"), PLACES, strict=True):
            image = np.asarray(Image.open(out / name).convert("RGB"), float)
            assert np.abs(np.subtract(image.shape, place.shape)).max() <= 2
            assert np.abs(image[10:80, 10:170] - place[10:80, 10:170]).mean() < 15
    for name in ("clean.mp4", "stabilized.mp4"):  # nothing to remove, and no shake
        assert np.abs(decoded(out / name)[0] - FRAMES.astype(float)).mean() < 15
    assert len(decoded(out / "panorama.mp4")[0]) == len(FRAMES)
    masks = np.stack([Image.open(path) for path in (out / "masks").iterdir()])
    assert masks.shape == FRAMES.shape[:3] and not masks.any()
    assert "2 shots: a cut or a fade comes at frame 12." in (out / "report.html").read_text("utf-8")

    shifts = np.loadtxt(out / "GMC-clip.txt")[:, 3]
    assert_close(shifts, np.tile([0.0] + [-2.0] * (SHOT - 1), 2), rtol=0, atol=0.1)
    old, new = ((folder / "homographies.csv").read_text().splitlines() for folder in (STORED / "clip", out))
    assert [line.rpartition(",")[0] for line in new] == old
