import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests.support import blobs, decoded, encode
from trgmc_gpu import Alignment, ClipDataset, Compensate, TrgmcError, preprocess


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
