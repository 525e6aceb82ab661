import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from PIL import Image

from tests.support import SIZE, decoded, drift, filmed
from trgmc_gpu import Alignment
from trgmc_gpu.batch import running, writers
from trgmc_gpu.cli import main
from trgmc_gpu.evaluation import demo


@pytest.fixture
def video(clip_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copy(clip_file, "video.mp4")


def run_without(modules, *arguments):
    block = (
        f"import sys; sys.modules.update(dict.fromkeys({modules})); from trgmc_gpu.cli import main; sys.exit(main())"
    )
    return subprocess.run([sys.executable, "-c", block, *arguments], capture_output=True, text=True)


def test_help_needs_nothing_heavy():
    done = run_without(["torch", "numpy", "av"], "--help")
    assert done.returncode == 0 and "--write" in done.stdout


def test_the_default_run_needs_no_opencv_and_no_gpu(video):
    done = run_without(["cv2"], "--device", "cuda", video)
    assert done.returncode == 0 and "Aligned all 24 frames" in done.stdout
    assert done.stderr.count("CUDA is not available") == (not torch.cuda.is_available())
    assert sorted(os.listdir("trgmc_out/video"))[1:] == ["alignment.npz", "background.png", "panorama.mp4"]
    assert drift(Alignment.load("trgmc_out/video/alignment.npz"), filmed("pan", 24)[0].truth) < 0.15


def test_more_outputs_come_from_the_saved_alignment(video, device, monkeypatch, capsys):
    assert main(["--write", "alignment", video, "--device", str(device)]) == 0
    monkeypatch.delattr(running, "ClipBatch")
    assert main(["--write", "all", video, "--device", str(device)]) == 0
    assert len(os.listdir("trgmc_out/video")) == 15 and len(os.listdir("trgmc_out/video/masks")) == 24
    assert all(len(decoded(f"trgmc_out/video/{name}.mp4")[0]) == 24 for name in ("panorama", "clean", "stabilized"))
    assert main([video]) == 0 and "Already done" in capsys.readouterr().out


def test_files_of_another_alignment_are_kept_and_named(video, capsys):
    assert main(["--config", "fast", "--write", "alignment", video]) == 0
    assert "left from" not in capsys.readouterr().err
    assert main(["--write", "csv", video]) == 0
    assert "video.mp4: alignment.npz: left from other settings" in capsys.readouterr().err


def test_an_input_without_clips_counts_as_failed(video, capsys):
    assert main([video, "missing.txt"]) == 1
    assert "1 clip aligned, 0 already done, 1 failed" in capsys.readouterr().out


@pytest.mark.parametrize("length", [1, 2])
def test_every_output_of_a_tiny_odd_clip(tmp_path, length):
    for number in range(length):
        Image.fromarray(filmed()[1][number, :7, :9]).save(tmp_path / f"{number}.png")
    assert main(["-q", "--write", "all", "-o", str(tmp_path / "out"), str(tmp_path)]) == 0


def test_online_with_a_mask(video):
    Image.fromarray(np.pad(np.ones((50, SIZE[0]), bool), ((0, SIZE[1] - 50), (0, 0)))).save("mask.png")
    assert main(["-q", "--online", "--ignore", "mask.png", "--write", "alignment,report", video]) == 0
    assert drift(Alignment.load("trgmc_out/video/alignment.npz"), filmed("pan", 24)[0].truth) < 0.4


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["gone.mp4"], 1, "gone.mp4: no such file"),
        (["--write", "panorma", "video.mp4"], 2, "did you mean 'panorama'"),
        (["--config", "fsat", "video.mp4"], 2, "did you mean 'fast'"),
        (["--shard", "2/2", "video.mp4"], 2, "0 to N-1"),
        (["--device", "gpu", "video.mp4"], 2, "unknown device"),
        (["--ignore", "gone.png", "video.mp4"], 2, "gone.png: no such file"),
        (["-o", "video.mp4", "video.mp4"], 1, "cannot be written"),
    ],
)
def test_a_mistake_gets_one_line(video, capsys, arguments, status, message):
    assert main(["-q", *arguments]) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_an_interrupt_leaves_no_half_written_file(video, monkeypatch):
    def is_being_written():
        return any(name.startswith(".partial") for name in os.listdir("trgmc_out/video"))

    def interrupted(*arguments):
        yield from steadied(*arguments)
        assert any(is_being_written() or time.sleep(0.01) for _ in range(6000))  # by the encoder's thread
        raise KeyboardInterrupt

    steadied = writers.steadied
    # The file appears with the first packet, which each further encoder thread delays.
    monkeypatch.setattr("trgmc_gpu.media.encoding.codec_threads", lambda: 1)
    monkeypatch.setattr(writers, "steadied", interrupted)
    assert main(["-q", "--write", "alignment,stabilized", video]) == 130
    assert sorted(os.listdir("trgmc_out/video")) == [".trgmc.json", "alignment.npz"]


def test_the_demo_scores_itself(video, monkeypatch, capsys):
    monkeypatch.setattr(demo, "DEMO", filmed("pan", 24)[0])
    assert main(["--demo", "--write", "csv"]) == 0
    assert float(capsys.readouterr().out.split("drift ")[1].split()[0]) < 0.15
