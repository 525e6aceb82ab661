"""What a second run finds, and what it leaves alone."""

import os
import shutil

import pytest
from PIL import Image

from tests.batch.test_dataset import pan
from tests.support import encode
from trgmc_gpu import Alignment
from trgmc_gpu.cli import main
from trgmc_gpu.runtime.files import PARTIAL, partial_beside, replacing


@pytest.fixture
def run(tmp_path):
    clip = encode(tmp_path / "a.mp4", pan(0, 8))
    return lambda *flags, source=clip: main(["-q", "-o", str(tmp_path / "out"), *flags, str(source)])


def test_an_alignment_that_is_damaged_inside_is_made_again(run, tmp_path, capsys):
    assert run("--write", "alignment") == 0
    path = tmp_path / "out/a/alignment.npz"
    whole = path.read_bytes()
    path.write_bytes(whole[:300] + bytes(200) + whole[500:])
    assert run("--write", "alignment") == 0 and path.read_bytes() == whole
    assert "alignment.npz was damaged" in capsys.readouterr().err


def test_missing_masks_are_drawn_again_beside_the_user_s_files(run, tmp_path):
    assert run("--write", "alignment,masks") == 0
    masks = tmp_path / "out/a/masks"
    (masks / "000003.png").unlink()
    (masks / "notes.png").write_bytes(bytes(9999))
    assert run("--write", "masks") == 0 and (masks / "000003.png").exists()
    assert run("--write", "masks", "--end", "0.1") == 0
    assert sorted(os.listdir(masks)) == ["000000.png", "000001.png", "000002.png", "notes.png"]


def test_only_the_partial_files_of_runs_that_have_ended_go(run, tmp_path):
    assert run("--write", "alignment") == 0
    folder = tmp_path / "out/a"
    dead = folder / partial_beside(folder / "x").name.replace(f"-{os.getpid()}-", "-99999999-")
    elsewhere = folder / f"{PARTIAL}0-99999999-0"
    dead.touch()
    elsewhere.touch()
    with replacing(folder / "mine.txt") as live:
        live.write_text("under way")
        assert run("--write", "csv") == 0
    assert (folder / "mine.txt").read_text() == "under way" and elsewhere.exists() and not dead.exists()


def test_a_sequence_is_followed_to_its_frames_also_in_a_copy(run, tmp_path, capsys):
    frames = tmp_path / "seq/frames"
    frames.mkdir(parents=True)
    (tmp_path / "seq/img1").mkdir()
    (tmp_path / "seq/seqinfo.ini").write_text("[Sequence]\nimDir=frames\n")
    Image.fromarray(pan(0, 1)[0]).save(frames / "1.png")
    for number, frame in enumerate(pan(0, 3), 2):
        Image.fromarray(frame).save(frames / f"{number}.png")
        assert run("--write", "alignment", source=tmp_path / "seq") == 0
        assert len(Alignment.load(tmp_path / "out/seq/alignment.npz")) == number
    shutil.copytree(tmp_path / "seq", tmp_path / "copy/seq", copy_function=shutil.copy)
    shutil.rmtree(tmp_path / "seq")
    assert main(["-o", str(tmp_path / "out"), "--write", "alignment", str(tmp_path / "copy/seq")]) == 0
    assert "Already done" in capsys.readouterr().out
