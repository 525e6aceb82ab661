"""Who gets an output folder, and what in it counts as done."""

import errno
import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest
import torch
from PIL import Image

from tests.support import encode, filmed
from trgmc_gpu import Alignment, ClipDataset, Config, TrgmcWarning, preprocess
from trgmc_gpu.batch import folders, running
from trgmc_gpu.batch.finding import Listed
from trgmc_gpu.batch.folders import Manifest
from trgmc_gpu.batch.job import Job, Settings
from trgmc_gpu.batch.preprocessing import make_plan, run_here
from trgmc_gpu.batch.regions import IgnoredRegions
from trgmc_gpu.errors import InputError
from trgmc_gpu.media.sources import open_clip

SETTINGS = Settings(Config(), ("alignment",), "cpu")


def plan(path, out):
    return make_plan([Listed(str(path), "x")], str(out), SETTINGS)


def run(jobs, stage=lambda label, total: nullcontext(lambda frames: None)):
    return list(running.Runner(SETTINGS, torch.device("cpu"), stage).run(jobs))


def refuse(code):
    def call(*arguments):
        raise OSError(code, os.strerror(code))

    return call


def test_two_runs_at_once_keep_both_results(tmp_path):
    for name, frames in (("a", 5), ("b", 7)):
        (tmp_path / name).mkdir()
        encode(tmp_path / name / "x.mp4", filmed()[1][:frames])
    first, second = (plan(tmp_path / name / "x.mp4", tmp_path / "out").pending for name in "ab")
    records = []

    def run_the_second_meanwhile(label, total):
        if label == "aligning":
            records.extend(run(second))
        return nullcontext(lambda frames: None)

    records += run(first, run_the_second_meanwhile)
    assert [len(Alignment.load(f"{record['output']}/alignment.npz")) for record in records] == [7, 5]
    assert [plan(record["input"], tmp_path / "out").finished for record in records] == [[r] for r in records]


@pytest.mark.parametrize("links", [True, False])
def test_of_rivals_that_all_saw_a_vacant_folder_one_gets_it(tmp_path, monkeypatch, links):
    jobs = [Job(str(tmp_path / f"{number}.mp4"), str(tmp_path / "x"), "") for number in range(8)]
    barrier, is_vacant = threading.Barrier(len(jobs)), folders._is_vacant

    def look_together(job):
        vacant = is_vacant(job)
        if vacant and job.output.endswith("x"):
            barrier.wait(10)
        return vacant

    monkeypatch.setattr(folders, "_is_vacant", look_together)
    if not links:
        monkeypatch.setattr(os, "link", refuse(errno.EPERM))
    with ThreadPoolExecutor(len(jobs)) as threads:
        claimed = list(threads.map(lambda job: folders.claim(job, "1:1", SETTINGS)[0], jobs))
    assert [folders.read_stamp(job.output)["input"] for job in claimed] == [job.input for job in jobs]
    assert all(os.listdir(job.output) == [".trgmc.json"] for job in claimed)
    assert len(os.listdir(tmp_path)) == 8 and (tmp_path / "x").exists()


def test_a_claim_outlives_a_kill_and_a_file_that_is_no_clip_makes_none(clip_file, tmp_path):
    def killed(label, total):
        raise KeyboardInterrupt

    out, bad = tmp_path / "out", tmp_path / "bad.mp4"
    bad.write_text("not a video")
    assert run(plan(bad, out).pending)[0]["status"] == "failed" and not out.exists()
    with pytest.raises(KeyboardInterrupt):
        run(plan(clip_file, out).pending, killed)
    assert plan(bad, out).pending[0].output != str(out / "x")
    assert run(plan(clip_file, out).pending)[0]["output"] == str(out / "x")


def test_a_pipe_is_never_already_done_nor_a_moved_clip(clip_file, tmp_path, monkeypatch):
    monkeypatch.setattr(running, "open_clip", lambda path, **_: open_clip(clip_file))
    pipe, out = tmp_path / "pipe", tmp_path / "out"
    os.mkfifo(pipe)  # with no writer, so that opening it would block
    assert run(plan(pipe, out).pending)[0]["status"] == "done"
    assert [job.output for job in plan(pipe, out).pending] == [str(out / "x")]
    assert plan(pipe.rename(tmp_path / "other"), out).pending[0].output != str(out / "x")


@pytest.fixture
def dataset(tmp_path):
    (tmp_path / "in").mkdir()
    return encode(tmp_path / "in" / "x.mp4", filmed()[1][:5]), tmp_path / "out"


def done_here(clip, out, write=("alignment",)):
    """The records of a dataset's run, without its worker processes."""
    settings = Settings(Config(), write, "cpu")
    for job in make_plan([Listed(str(clip), "x")], str(out), settings).pending:
        Manifest(str(out)).append([run_here(job, settings)])
    return preprocess(clip.parent, out, write=write)


def test_the_manifest_follows_a_clip_that_was_replaced_and_aligned_alone(dataset):
    clip, out = dataset
    done_here(clip, out)
    encode(clip, filmed()[1][:9])
    run(plan(clip, out).pending)
    assert preprocess(clip.parent, out)[0]["frames"] == Manifest(str(out)).read()[str(clip)]["frames"] == 9


@pytest.mark.parametrize("name", ["alignment.npz", "background.png", "panorama.mp4", "masks/000003.png"])
@pytest.mark.parametrize("kept", [0, 0.9])
def test_an_empty_or_truncated_output_is_made_again(dataset, name, kept):
    clip, out = dataset
    write, path = ("alignment", name.split(".")[0].split("/")[0]), out / "x" / name
    done_here(clip, out, write)
    whole = path.stat().st_size
    os.truncate(path, int(kept * whole))
    (record,) = done_here(clip, out, write)
    assert path.stat().st_size == whole and "is made again" in record["warnings"][0]


@pytest.mark.parametrize("text", ["", "{", "[]", '{"input": "x", "outputs": [[]]}', '{"input": "x", "outputs": "csv"}'])
def test_a_damaged_stamp_moves_the_clip_with_a_warning_and_loses_nothing(dataset, text):
    clip, out = dataset
    done_here(clip, out)
    (out / "x" / folders.STAMP).write_text(text)
    with pytest.warns(TrgmcWarning, match="has no readable .trgmc.json.*the results go to .*x-"):
        done_here(clip, out)
    assert len(list(out.glob("*/alignment.npz"))) == 2 and plan(clip, out).finished


@pytest.mark.parametrize("key", ["output", "status", "segments", "measured", "warnings", "summary"])
@pytest.mark.parametrize("stamp_too", [False, True])
def test_records_that_lack_a_key_are_mended(dataset, key, stamp_too):
    clip, out = dataset
    (record,) = done_here(clip, out)
    lacking = {name: value for name, value in record.items() if name != key}
    (out / "manifest.jsonl").write_text(json.dumps(lacking) + "\n")
    if stamp_too:
        stamp = out / "x" / folders.STAMP
        stamp.write_text(json.dumps(json.loads(stamp.read_text()) | {"record": lacking}))
    if key in ("output", "status"):
        with pytest.raises(InputError, match="manifest.jsonl: the line for"):
            ClipDataset(out)
    assert done_here(clip, out) == list(Manifest(str(out)).read().values())
    assert Manifest(str(out)).read()[str(clip)].keys() == record.keys()


def test_an_empty_boxes_file_gets_a_warning(tmp_path):
    (tmp_path / "boxes.txt").write_text("\n")
    with pytest.warns(TrgmcWarning, match="boxes.txt: holds no boxes"):
        IgnoredRegions(Settings(Config(), (), boxes=str(tmp_path / "boxes.txt")))


def test_an_output_that_the_user_has_made_smaller_is_kept(dataset):
    clip, out = dataset
    done_here(clip, out, ("alignment", "background"))
    Image.new("L", (2, 2)).save(out / "x" / "background.png")
    assert not done_here(clip, out, ("alignment", "background"))[0]["warnings"]
    assert (out / "x" / "background.png").stat().st_size < 100


def test_a_dataset_warns_of_a_line_that_is_no_record(dataset):
    clip, out = dataset
    done_here(clip, out)
    with open(out / "manifest.jsonl", "a") as file:
        file.write('\n{"input": "b.mp4",}\n')
    with pytest.warns(TrgmcWarning, match="line 3 is no record"):
        assert len(ClipDataset(out, classes=["in"])) == 1
