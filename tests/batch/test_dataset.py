import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests.support import blobs, decoded, encode
from trgmc_gpu import Alignment, ClipDataset, Compensate, TrgmcError, TrgmcWarning, preprocess


def pan(seed, length):
    wide = blobs(seed, 72, 96 + 2 * length)
    return np.stack([wide[:, 2 * time : 2 * time + 96] for time in range(length)])


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    root = tmp_path_factory.mktemp("made")
    videos = {"golf/a": pan(0, 20), "golf/group/cut": np.concatenate([pan(1, 9), pan(2, 14)]), "run/short": pan(3, 5)}
    for name, frames in videos.items():
        (root / "in/train" / name).parent.mkdir(parents=True, exist_ok=True)
        encode(root / "in/train" / f"{name}.mp4", frames)
    (root / "in/train/dive").mkdir()
    (root / "in/train/dive/bad.mp4").write_text("no video")
    preprocess(root / "in", root / "out")
    return root


@pytest.fixture
def moved(made, tmp_path):
    """A copy, with the originals out of sight."""
    shutil.copytree(made, tmp_path / "copy")
    made.rename(made.with_suffix(".away"))
    yield tmp_path / "copy"
    made.with_suffix(".away").rename(made)


def test_labels_come_from_the_folders_and_failed_clips_are_left_out(made):
    dataset = ClipDataset(made / "out", 4, 2, train=False)
    assert dataset.classes == ["dive", "golf", "run"] and [item["label"] for item in dataset] == [1, 1, 2]
    item = dataset[0]
    assert item["alignment"].frames.tolist() == [6, 8, 10, 12] and item["video"].dtype == torch.uint8
    assert np.array_equal(item["video"].permute(0, 2, 3, 1), decoded(made / "in/train/golf/a.mp4")[0][6:13:2])


def test_clips_lie_within_one_shot_and_follow_torch_s_seed(made):
    dataset = ClipDataset(made / "out", 8)

    def starts():
        torch.manual_seed(1)
        return [int(dataset[1]["alignment"].frames[0]) for _ in range(50)]

    assert starts() == starts() and set(starts()) == {0, 1, *range(9, 16)}


def test_a_short_clip_repeats_its_last_frame(made):
    item = ClipDataset(made / "out", 5, 3, Compensate())[2]
    assert item["alignment"].frames.tolist() == [0, 3, 3, 3, 3] and item["video"].shape == (5, 3, 72, 96)
    assert item["video"].float().std(0)[..., 10:-10].mean() < 4


def test_seeking_gives_the_same_frames(made, monkeypatch):
    expected = ClipDataset(made / "out", 4, train=False)[1]["video"]
    monkeypatch.setattr("trgmc_gpu.batch.dataset._SEEK_FROM", 1)
    assert torch.equal(ClipDataset(made / "out", 4, train=False)[1]["video"], expected)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_batches_come_from_workers_with_their_alignments(made, method):
    dataset = ClipDataset(made / "out", 4, train=False)
    (batch,) = DataLoader(dataset, 3, num_workers=1, multiprocessing_context=method, timeout=120)
    assert batch["video"].shape == (3, 4, 3, 72, 96) and batch["label"].tolist() == [1, 1, 2]
    first = batch["alignment"][0]
    assert isinstance(first, Alignment) and not first.steps.is_shared()
    assert torch.equal(first.steps, dataset[0]["alignment"].steps) and replace(first)._motion_field is not None


def test_folders_that_have_moved(moved):
    assert ClipDataset(moved / "out").samples[0] == (str(moved / "in/train/golf/a.mp4"), 1)
    (moved / "in").rename(moved / "elsewhere")
    with pytest.raises(TrgmcError, match="give their folder as root="):
        ClipDataset(moved / "out")
    dataset = ClipDataset(moved / "out", root=moved / "elsewhere")
    assert len(dataset) == 3 and dataset.classes == ["dive", "golf", "run"] and dataset[0]["video"].shape[0] == 16
    preprocess(moved / "elsewhere", moved / "out")
    assert ClipDataset(moved / "out").samples == dataset.samples


@pytest.mark.parametrize("fault", ["emptied", "shorter", "resized", "alignment"])
def test_a_file_that_has_gone_bad_is_named(moved, fault):
    dataset, video = ClipDataset(moved / "out", 4, train=False), moved / "in/train/golf/a.mp4"
    if fault in ("shorter", "resized"):
        encode(video, pan(0, 6) if fault == "shorter" else pan(0, 20)[:, :64])
    else:
        (video if fault == "emptied" else moved / "out/train/golf/a/alignment.npz").write_bytes(b"")
    with pytest.raises(TrgmcError, match="golf/a"):
        dataset[0]


def test_a_wrong_call_is_refused(made, tmp_path):
    with pytest.raises(TrgmcError, match="has no manifest"):
        ClipDataset(made / "in")
    with pytest.raises(TrgmcError, match="stride must be"):
        ClipDataset(made / "out", stride=0)
    preprocess(made / "in/train/run", tmp_path, write="csv")
    with pytest.raises(TrgmcError, match="--write alignment"):
        ClipDataset(tmp_path)


def test_filtered_samples_keep_their_own_alignments(made):
    dataset = ClipDataset(made / "out", 4, train=False)
    expected = dataset[2]
    dataset.samples = dataset.samples[:0:-1]
    assert len(dataset) == 2 and dataset[0]["label"] == 2 and torch.equal(dataset[0]["video"], expected["video"])
    assert torch.equal(dataset[0]["alignment"].homographies, expected["alignment"].homographies)


def test_views_are_spread_over_the_video_and_name_their_sample(made):
    dataset = ClipDataset(made / "out", 4, train=False, views=3)
    starts = [(item["index"], int(item["alignment"].frames[0])) for item in dataset]
    assert starts == [(0, 0), (0, 8), (0, 16), (1, 0), (1, 11), (1, 19), (2, 0), (2, 0), (2, 1)]
    assert list(ClipDataset(made / "out", 4, views=3)[2]) == ["video", "alignment", "label"]


def test_a_split_picks_videos_and_keeps_the_classes(made, tmp_path):
    (tmp_path / "test.txt").write_text("run/short.mp4\r\n")
    video = made / "in/train/run/short.mp4"
    for split in (tmp_path / "test.txt", [video], video.parent, ["short.mp4"]):
        assert ClipDataset(made / "out", split=split).samples == [(str(video), 2)]
    assert ClipDataset(made / "out", split=[video], classes=["x", "run"]).samples == [(str(video), 1)]
    with pytest.raises(TrgmcError, match="'golf' is not in classes"):
        ClipDataset(made / "out", classes=["run"])
    with pytest.warns(TrgmcWarning, match="such as other.mp4"):
        assert len(ClipDataset(made / "out", split=[video, "other.mp4"])) == 1


def test_a_deleted_video_is_named_and_keeps_its_class(moved):
    (moved / "in/train/golf/a.mp4").unlink()
    (moved / "in/train/golf/group/cut.mp4").unlink()
    with pytest.warns(TrgmcWarning, match="golf/a.mp4: no such file"):
        dataset = ClipDataset(moved / "out")
    assert dataset.classes == ["dive", "golf", "run"] and [item["label"] for item in dataset] == [2]


def test_a_video_is_judged_by_its_content(moved):
    video = moved / "in/train/golf/a.mp4"
    os.utime(video, (1e9, 1e9))
    (moved / "in/train/dive/bad.mp4").unlink()
    written = (moved / "out/train/golf/a/alignment.npz").stat().st_mtime_ns
    assert len(preprocess(moved / "in", moved / "out")) == 3 and ClipDataset(moved / "out")[0]["label"] == 1
    assert (moved / "out/train/golf/a/alignment.npz").stat().st_mtime_ns == written
    video.write_bytes(video.read_bytes()[:-20].ljust(video.stat().st_size))
    os.utime(video, (1e9, 1e9))
    with pytest.raises(TrgmcError, match="a.mp4: has changed"):
        ClipDataset(moved / "out")[0]
    encode(video, pan(7, 30))
    with pytest.warns(TrgmcWarning, match="a.mp4: has changed"):
        assert len(ClipDataset(moved / "out")) == 2
