"""Each video gets the label that its list or its folder gives it."""

import shutil

import pytest

from tests.batch.test_dataset import pan
from tests.support import encode
from trgmc_gpu import ClipDataset, TrgmcError, TrgmcWarning, preprocess
from trgmc_gpu.batch.preprocessing import run_here


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    return encode(tmp_path_factory.mktemp("video") / "a.mp4", pan(0, 3))


@pytest.fixture
def put(video, tmp_path, monkeypatch):
    """Give a function that puts videos into the current folder. They are aligned without starting a worker."""
    monkeypatch.chdir(tmp_path)
    results = "trgmc_gpu.batch.preprocessing._results"
    monkeypatch.setattr(results, lambda jobs, out, settings, **_: (run_here(job, settings) for job in jobs))

    def put(*names):
        for name in names:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(video, tmp_path / name)

    return put


def labels(folder="out", **options):
    dataset = ClipDataset(folder, **options)
    return dataset.classes, [label for _, label in dataset.samples]


def run_list(text, name="list.csv", out="out", **options):
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)
    return preprocess(name, out, **options)


@pytest.mark.parametrize(
    "text",
    [
        "label,youtube_id,time_start,time_end,split\nsky diving,a,1,11,train\ngolf,b,1,11,train\n",
        "path,label\na.mp4,sky diving\nb.mp4,golf\n",
        "My videos\n\nSplit;Class;Video\ntrain;sky diving;a.mp4\ntrain;golf;b.mp4\n",
        ",path,label\n0,a.mp4,sky diving\n1,b.mp4,golf\n",
        "# path, label\na.mp4, sky diving\nb.mp4, golf\n",
        "List of videos\na.mp4 sky diving\nb.mp4 golf\n",
        "0,a.mp4,sky diving\n1,b.mp4,golf\n",
        "a.mp4,sky\xa0diving,train\nb.mp4,golf,train\n",
        '"sky diving"\ta.mp4\ngolf\tb.mp4\n',
        "| file | class |\n|--|--|\n| `a.mp4` | sky diving |\n| b.mp4 | golf |\n",
    ],
)
def test_a_list_gives_the_labels(put, text):
    put("v/a.mp4", "v/b.mp4")
    assert [record["label"] for record in run_list(text, root="v")] == ["sky diving", "golf"]
    assert labels() == (["golf", "sky diving"], [1, 0])


@pytest.mark.parametrize("text", ["a.mp4 10\nb.mp4 2\n", "a.mp4 300 10\nb.mp4 250 2\n", "a.mp4,10.0\nb.mp4,02\n"])
def test_a_list_s_numbers_stay_as_they_are(put, text):
    put("a.mp4", "b.mp4")
    run_list(text)
    assert labels() == (list(map(str, range(11))), [10, 2])


def test_labels_can_come_after_the_alignments_and_then_stay(put, tmp_path):
    put("v/a.mp4", "v/b.mp4")
    run_list("path,caption\na.mp4,a dog\nb.mp4,a cat\n", root="v")
    with pytest.warns(TrgmcWarning, match="one class 'v'"):
        assert labels() == (["v"], [0, 0])
    (tmp_path / "split.txt").write_text("a.mp4 run\nb.mp4 golf\n")
    assert labels(split="split.txt") == (["golf", "run"], [1, 0])
    preprocess("split.txt", "out")
    preprocess("v", "out", write="alignment,csv")
    assert labels() == (["golf", "run"], [1, 0])


@pytest.mark.parametrize("runs", [[["v/golf/a.mp4", "v/run/a.mp4"]], ["v/run", "v/golf"], ["v/run", "v"]])
def test_the_class_is_the_video_s_own_folder_however_it_was_named(put, runs):
    put("v/golf/a.mp4", "v/run/a.mp4")
    for inputs in runs:
        preprocess(inputs, "out")
    dataset = ClipDataset("out")
    assert dataset.classes == ["golf", "run"] and len(dataset) == 2
    assert all(f"/{dataset.classes[label]}/" in path for path, label in dataset.samples)


def test_ucf101_s_lists_share_a_folder_and_their_labels(put):
    put("UCF/Dive/a.avi", "UCF/Golf/a.avi", "UCF/Golf/b.avi")
    run_list("Dive/a.avi 1\r\nGolf/a.avi 2\r\n", "train.txt")
    run_list("Golf/b.avi\r\n", "test.txt")
    assert labels(split="train.txt") == (["Dive", "Golf"], [0, 1])
    assert labels(split="test.txt") == (["Dive", "Golf"], [1])
    with pytest.warns(TrgmcWarning, match="test.txt and .*train.txt as one dataset"):
        ClipDataset("out")


def test_a_class_that_one_split_lacks_renumbers_no_other(put, tmp_path):
    put(*(f"{folder}/a.mp4" for folder in "v/train/dive v/train/golf v/train/run v/val/dive v/val/run".split()))
    preprocess("v/val", "out")
    with pytest.warns(TrgmcWarning, match="no video of the class golf"):
        ClipDataset("out")
    assert labels(classes=["dive", "golf", "run"])[1] == [0, 2]
    (tmp_path / "v/val/golf").mkdir()
    assert labels() == (["dive", "golf", "run"], [0, 2])
    preprocess("v", "both")
    assert labels("both", split="v/val") == (["dive", "golf", "run"], [0, 2])
    with pytest.warns(TrgmcWarning, match="train and val as one dataset"):
        ClipDataset("both")


def test_a_video_without_a_label_gets_no_class_of_another(put):
    put("a.mp4", "b.mp4", "c.mp4")
    run_list("a.mp4,golf\nb.mp4,run\nc.mp4,\n")
    with pytest.warns(TrgmcWarning, match="c.mp4: has no label"):
        assert labels() == (["golf", "run"], [0, 1, -1])


def test_a_wrong_root_gives_no_file_two_labels(put):
    put("v/golf/a.mp4", "v/run/a.mp4")
    preprocess("v", "out")
    with pytest.raises(TrgmcError, match="would stand for both"):
        ClipDataset("out", root="v/golf")


def test_a_list_whose_paths_exist_twice_goes_by_its_name_or_is_refused(put):
    put("train/golf/1.mp4", "val/golf/1.mp4")
    assert "/val/" in run_list("golf/1.mp4 0\n", "val.txt")[0]["input"]
    with pytest.raises(TrgmcError, match="exist below both"):
        run_list("golf/1.mp4 0\n", "other.txt")


def test_splits_that_bring_their_own_labels_agree_or_say_so(put, tmp_path):
    put("v/dive/a.mp4", "v/golf/b.mp4", "v/run/c.mp4", "flat/a.mp4", "flat/b.mp4", "flat/c.mp4")
    preprocess("v", "out")
    for text, expected in (("golf/b.mp4 0\nrun/c.mp4 1\n", [0, 1]), ("golf/b.mp4 2\n", [1])):
        (tmp_path / "split.txt").write_text(text)
        assert labels(split="split.txt")[1] == expected
    preprocess("flat", "flat_out")
    (tmp_path / "split.txt").write_text("b.mp4 cat\nc.mp4 dog\n")
    with pytest.warns(TrgmcWarning, match="pass classes="):
        ClipDataset("flat_out", split="split.txt")
