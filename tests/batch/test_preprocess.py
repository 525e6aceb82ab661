import errno
import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch

from tests.support import encode, filmed, gap
from trgmc_gpu import Alignment, Config, TrgmcError, align, preprocess
from trgmc_gpu.batch import pool
from trgmc_gpu.batch.finding import find_clips
from trgmc_gpu.batch.job import Settings
from trgmc_gpu.batch.preprocessing import make_plan
from trgmc_gpu.batch.running import Runner
from trgmc_gpu.cli import main

FAULTY_WORKER = """
import os, time
from trgmc_gpu.batch import worker
from trgmc_gpu.batch import running
real = running.open_clip
def open_clip(path, **_):
    if "crash" in os.path.basename(path):
        os.abort()
    if "hang" in os.path.basename(path):
        time.sleep(600)
    return real(path)
running.open_clip = open_clip
worker.main()
"""


# Every frame that is decoded for a picture takes a tenth of a second.
SLOW_WORKER = """
import time
from trgmc_gpu.batch import worker
from trgmc_gpu.media import video
import kornia.geometry
real = video.decode
video.decode = lambda *all, **named: (time.sleep(0.3) or frame for frame in real(*all, **named))
worker.main()
"""


@pytest.fixture
def tree(tmp_path):
    for number in range(6):
        (tmp_path / "in" / f"class{number % 2}").mkdir(parents=True, exist_ok=True)
        encode(tmp_path / "in" / f"class{number % 2}" / f"-{number}.mp4", filmed()[1][number : 3 * number + 5])
    (tmp_path / "in" / "bad.mp4").write_text("not a video")
    return tmp_path / "in"


def manifest(out):
    return [json.loads(line) for line in (out / "manifest.jsonl").read_text().splitlines()]


def written(out):
    return {path.relative_to(out): path.stat().st_mtime_ns for path in out.rglob("alignment.npz")}


@pytest.mark.slow
def test_a_run_mirrors_the_tree_and_a_rerun_redoes_only_what_changed(tree, tmp_path, device):
    out = tmp_path / "out"
    records = preprocess(tree, out, workers=2, device=device)
    assert records == manifest(out) and len(records) == 7
    (failed,) = (record for record in records if record["status"] == "failed")
    assert "bad.mp4: not a video" in failed["cause"]
    done = next(record for record in records if record["input"].endswith("-5.mp4"))
    assert (done["output"], done["frames"], done["segments"], done["measured"]) == (str(out / "class1/-5"), 15, 1, 1)

    before = written(out)
    shutil.copy(tree / "class0/-0.mp4", tree / "class0/-2.mp4")
    (out / "class1/-1/alignment.npz").unlink()
    (out / "manifest.jsonl").write_text((out / "manifest.jsonl").read_text()[:500])
    preprocess(tree, out, device=device)
    assert {str(path.parent) for path, stamp in written(out).items() if stamp != before[path]} == {
        "class0/-2",
        "class1/-1",
    }
    assert len(manifest(out)) == 7
    clips = find_clips(str(tree), str(out)).clips
    assert len(make_plan(clips, str(out), Settings(Config(points=99), ("alignment",))).pending) == 7


@pytest.mark.slow
def test_shards_that_are_killed_and_resumed_end_as_one_clean_run(tree, tmp_path):
    out = tmp_path / "out"
    commands = [
        [sys.executable, "-m", "trgmc_gpu", "-q", "--device", "cpu", "--shard", f"{n}/2", "-o", out, tree]
        for n in (0, 1)
    ]
    process = subprocess.Popen(commands[0])
    while process.poll() is None and not written(out):
        time.sleep(0.01)
    process.kill()
    process.wait()
    assert sorted(process.wait() for process in [subprocess.Popen(command) for command in commands]) == [0, 1]
    assert len(manifest(out)) == 7
    for path in written(out):
        assert (
            gap(Alignment.load(out / path).homographies, align(f"{tree / path.parent}.mp4", device="cpu").homographies)
            < 1e-3
        )


@pytest.mark.slow
def test_a_crash_or_a_hang_costs_one_clip(tree, tmp_path, monkeypatch):
    (tmp_path / "faulty_worker.py").write_text(FAULTY_WORKER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(pool, "_WORKER", "faulty_worker")
    for name in ("crash.mp4", "hang.mp4"):
        shutil.copy(tree / "class0/-0.mp4", tree / "class0" / name)
    records = preprocess(tree / "class0", tmp_path / "out", workers=2, timeout=8)
    causes = {Path(record["input"]).stem: record["cause"] for record in records if record["status"] == "failed"}
    assert len(records) == 5 and sorted(causes) == ["crash", "hang"]
    assert "crashed" in causes["crash"] and "timed out" in causes["hang"]


@pytest.mark.slow
def test_clips_that_share_a_batch_get_the_results_that_they_get_alone(tree, tmp_path, device):
    settings = Settings(Config(keyframe_step=2), ("alignment",))
    jobs = make_plan(find_clips(str(tree), "out").clips, str(tmp_path / "out"), settings).pending
    runner = Runner(settings, torch.device(device), lambda label, total: nullcontext(lambda frames: None))
    runner.batch_size = 4
    done = [record for record in runner.run(jobs) if record["status"] == "done"]
    assert len(done) == 6
    for record in done:
        alone = align(record["input"], config=settings.config, device=device)
        assert gap(Alignment.load(f"{record['output']}/alignment.npz").homographies, alone.homographies) < 0.01


def test_another_clips_folder_is_never_overwritten(tree, tmp_path):
    out, first, second = tmp_path / "out", tree / "class0/-0.mp4", tree / "class1/-0.mp4"
    shutil.copy(tree / "class1/-5.mp4", second)
    for path in (first, second, second, first):
        assert main(["-q", "--overwrite", "--write", "alignment", "-o", str(out), str(path)]) == 0
    assert [len(Alignment.load(out / name / "alignment.npz")) for name in sorted(os.listdir(out))] == [5, 15]


def test_a_full_disk_stops_the_run(tree, tmp_path, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    settings = Settings(Config(), ("alignment",))
    jobs = make_plan(find_clips(str(tree / "class0"), "out").clips, str(tmp_path / "out"), settings).pending
    with pytest.raises(TrgmcError, match="the disk is full"):
        list(Runner(settings, torch.device("cpu"), lambda label, total: nullcontext(lambda frames: None)).run(jobs))
    assert [path.name for path in (tmp_path / "out").rglob("*") if path.is_file()] == [".trgmc.json"] * 3


@pytest.mark.slow
def test_a_slow_background_and_report_are_not_taken_for_a_hang(clip_file, tmp_path, monkeypatch):
    (tmp_path / "slow_worker.py").write_text(SLOW_WORKER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(pool, "_WORKER", "slow_worker")
    (record,) = preprocess(clip_file, tmp_path / "out", write="background,report", device="cpu", timeout=6)
    assert record["status"] == "done" and record["seconds"] > 12
