import csv
import io

import numpy as np
import pytest
import torch
from PIL import Image

from tests.support import SIZE, alignment_of, blobs, filmed, other_place
from trgmc_gpu import Alignment, TrgmcError
from trgmc_gpu.cli import main
from trgmc_gpu.geometry import translations
from trgmc_gpu.trackers import BoxMotCMC, NorfairMotionEstimator, UltralyticsGMC
from trgmc_gpu.trackers.files import csv_text, gmc_text, read_tracks

LEFT_BY_TWO = [[1, 0, -2], [0, 1, 0]]


@pytest.mark.parametrize(
    ("adapter", "detections", "dtype"),
    [
        (UltralyticsGMC, [np.array([20, 5, 300, 150])], np.float64),
        (BoxMotCMC, np.array([[20, 5, 300, 150]]), np.float32),
        (BoxMotCMC, np.array([[160, 77, 146, 282, np.pi / 2]]), np.float32),
    ],
)
def test_steps_ignore_detections_and_restart_at_cuts(device, adapter, detections, dtype):
    frames, compensator = other_place(6), adapter(device=device)
    frames[:, 5:150, 20:300] = blobs(7, 145, 280)
    steps = [compensator.apply(frame, detections) for frame in frames]
    assert steps[1].dtype == dtype and np.array_equal(steps[0], np.eye(2, 3))
    assert np.abs(np.array(steps[1:]) - LEFT_BY_TWO).max() < 0.1
    for frame in (filmed()[1][0], frames[0, :100]):
        assert np.array_equal(compensator.apply(frame, []), np.eye(2, 3))


@pytest.mark.parametrize(("detections", "total"), [(None, -16), ([[0, 0, 9, 9]], -12)])
def test_steps_coast_through_a_gap_and_catch_up_unless_the_tracker_has(detections, total):
    frames, compensator = other_place(9)[[0, 1, 2, 3, 3, 3, 8]], UltralyticsGMC()
    frames[4:6] = 0
    shifts = [compensator.apply(frame, detections)[0, 2] for frame in frames]
    assert shifts[4] == pytest.approx(-2, abs=0.1) and sum(shifts) == pytest.approx(total, abs=0.3)


def test_norfair_coordinates_are_cumulative(device):
    frames, estimator, use = other_place(6), NorfairMotionEstimator(device=device), np.ones(SIZE[::-1], np.uint8)
    frames[:, 5:150, 20:300], use[5:150, 20:300] = blobs(7, 145, 280), 0
    motion = [estimator.update(frame, use) for frame in frames][-1]
    assert motion.rel_to_abs(np.array([50, 60])) == pytest.approx([60, 60], abs=0.1)
    assert motion.abs_to_rel(np.array([[60, 60]])) == pytest.approx(np.array([[50, 60]]), abs=0.1)


def test_exports():
    poses = translations(torch.tensor([[0.0, 0], [2, 0], [9, 9]], dtype=torch.float64))
    flags = {"segments": torch.tensor([0, 0, 1]), "errors": torch.tensor([0.5, torch.nan, 0]).double()}
    alignment = alignment_of(poses, measured=torch.tensor([True, False, True]), **flags)
    assert gmc_text(alignment) == "0\t1\t0\t0\t0\t1\t0\n1\t1\t0\t-2\t0\t1\t0\n2\t1\t0\t0\t0\t1\t0\n"
    row = list(csv.DictReader(io.StringIO(csv_text(alignment))))[1]
    assert [row[key] for key in ("frame", "time", "measured", "error", "h13")] == ["1", "0.033333", "0", "", "2.0"]


@pytest.mark.parametrize(
    "text",
    [
        "2,7,11.5,21,30,40",
        "\ufeffframe, id, left, top, width, height\r\n2, 7, 11.5, 21, 30, 40, 1, -1, -1, -1\r\n\r\n",
        "# boxes\n2 7 11.5 21 30 40 0.9",
        "2;7;11,5;21;30;40;;",
        '"2.0"\t"7"\t"1.15e1"\t"21"\t"30"\t"40"',
    ],
)
def test_mot_files_as_people_save_them(tmp_path, text):
    (tmp_path / "gt.txt").write_text(text, encoding="utf-8")
    tracks = read_tracks(tmp_path / "gt.txt")
    assert (tracks.frames.tolist(), tracks.ids.tolist(), tracks.boxes.tolist()) == ([1], [7], [[10.5, 20, 40.5, 60]])


@pytest.mark.parametrize("text", ["0,1,2,3,4,5", "1,2,3,4", "1,1,2,3,x,5", "1,1,2,3,nan,5", "1,1,2,3,-4,5"])
def test_a_wrong_mot_row_is_named(tmp_path, text):
    (tmp_path / "gt.txt").write_text("1,1,2,3,4,5\n" + text)
    with pytest.raises(TrgmcError, match="gt.txt: line 2"):
        read_tracks(tmp_path / "gt.txt")


def test_a_sequence_folder_with_boxes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "seq/img1").mkdir(parents=True)
    (tmp_path / "seq/seqinfo.ini").write_text("[Sequence]\nname=seq\nimDir=img1\nframeRate=25\n")
    for number, frame in enumerate(other_place(6), 1):
        Image.fromarray(frame).save(f"seq/img1/{number:06d}.png")
    (tmp_path / "gt.txt").write_text("".join(f"{n + 1},4,{100 - 2 * n},50,20,30,1,1,0.5\n" for n in range(6)))
    assert main(["-q", "--boxes", "gt.txt", "--write", "alignment,gmc", "seq"]) == 0
    rows = np.loadtxt("trgmc_out/seq/tracks.txt", delimiter=",")
    assert np.abs(rows - [[n + 1, 4, 100, 50, 20, 30, 1, 1, 0.5] for n in range(6)]).max() < 0.1
    assert Alignment.load("trgmc_out/seq/alignment.npz").times[1] == 0.04
    assert Image.open("trgmc_out/seq/tracks.png").width > SIZE[0] and (tmp_path / "trgmc_out/seq/GMC-seq.txt").exists()
