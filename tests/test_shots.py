"""`Alignment.describe`, on exact motion and on rendered clips, and where its results go."""

import csv
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.support import BENCH, SIZE, alignment_of, blobs, encode, filmed, needs_bench, other_place, turning, write_tar
from trgmc_gpu import Alignment, ClipDataset, TrgmcError, align, preprocess, read_shots
from trgmc_gpu.cli import main
from trgmc_gpu.geometry import identities, invert, project, rotations, scale_and_shift
from trgmc_gpu.geometry.motion_field import as_fields, mesh_shape, mesh_vertices

FOCAL = 300.0
RAMP = torch.linspace(0, 1, 60, dtype=torch.float64)
CENTRED = scale_and_shift(FOCAL, FOCAL, (SIZE[0] - 1) / 2, (SIZE[1] - 1) / 2)


def described(poses, **fields):
    (shot,) = alignment_of(poses, **fields).describe()
    return shot


def pan(degrees, focal=FOCAL):
    return turning(degrees, SIZE, focal)


def zoom(factors):
    return CENTRED @ torch.diag_embed(torch.stack([1 / factors, 1 / factors, factors**0], 1)) @ invert(CENTRED)


def travelling(move, poses):
    """Over ground that is nearer low in the frame, with the parallax in the motion field."""
    shape = mesh_shape(SIZE)
    rays = project(invert(CENTRED), mesh_vertices(SIZE, shape))
    nearness = rays[:, 1:].clamp(min=0) + 0.1 * (9 * rays[:, :1]).cos().clamp(min=0)
    right, up, forward = move
    flow = FOCAL * nearness * (forward * rays - torch.tensor([right, -up])) / len(poses)
    fields = as_fields(flow.expand(len(poses), -1, -1), shape, SIZE)
    return replace(alignment_of(poses, measured=torch.zeros(len(poses), dtype=torch.bool)), _motion_field=fields)


def test_a_pan_gives_its_angle_and_the_field_of_view():
    shot = described(pan(20 * RAMP))
    assert (shot.start, shot.stop, shot.seconds, shot.labels) == (0, 60, pytest.approx(2), ("pan_right",))
    assert (shot.pan, shot.tilt, shot.roll, shot.zoom) == pytest.approx((20, 0, 0, 1), abs=0.05)
    assert shot.field_of_view == pytest.approx(math.degrees(2 * math.atan(160 / FOCAL)), abs=0.2)
    assert shot.travel == (0, 0, 0) and shot.shake < 0.001 and math.isnan(shot.subject_motion)


@pytest.mark.parametrize(
    ("poses", "labels"),
    [
        (identities(60), ("static",)),
        (pan(1 * RAMP), ("static",)),
        (pan(1 * RAMP, focal=5000), ("pan_right",)),
        (pan(15 * (RAMP * math.pi).sin()), ("pan_right", "pan_left")),
        (pan(0.4 * (RAMP * 60).sin()), ("shaky",)),
        (pan(30 * RAMP[torch.arange(60) - (torch.arange(60) % 5 == 4).int()]), ("pan_right",)),  # repeated frames
        (CENTRED @ rotations(0.2 * RAMP) @ invert(CENTRED), ("roll_clockwise",)),
        (pan(-20 * RAMP) @ zoom(1 + RAMP / 2), ("pan_left", "zoom_in")),
    ],
)
def test_labels_are_what_a_viewer_would_say(poses, labels):
    assert described(poses).labels == labels


def test_a_camera_that_looks_down_pans_without_rolling():
    down = CENTRED @ rotations(torch.tensor(0.5).double())[[2, 0, 1]][:, [2, 0, 1]] @ invert(CENTRED)
    shot = described(pan(40 * RAMP) @ down)
    assert shot.labels == ("pan_right",) and (shot.pan, shot.roll) == pytest.approx((40, 0), abs=0.2)


def test_a_shift_with_no_perspective_has_no_angle():
    shot = described(torch.stack([scale_and_shift(1, 1, 0, -time) for time in range(60)]))
    assert shot.labels == ("tilt_up",) and math.isnan(shot.tilt) and math.isnan(shot.field_of_view)


@pytest.mark.parametrize(
    ("move", "label"), [((0, 0, 2), "move_forward"), ((-1, 0, 0), "move_left"), ((0, 1, 0), "move_up")]
)
def test_travel_is_told_from_a_turn_where_only_steps_were_found(move, label):
    (shot,) = travelling(move, pan(15 * RAMP)).describe()
    assert shot.labels == ("pan_right", label) and shot.zoom == 1
    assert np.dot(shot.travel, move) / np.linalg.norm(move) > 0.97


def test_each_shot_is_described_alone_and_an_unmeasured_one_says_nothing():
    poses = torch.cat([pan(20 * RAMP), identities(1), identities(60), zoom(1 - RAMP / 3)])
    labels = torch.tensor([0] * 60 + [1] + [2] * 60 + [3] * 60)
    whole = alignment_of(poses, segments=labels, measured=labels != 2)
    assert [shot.labels for shot in whole.describe()] == [("pan_right",), (), (), ("zoom_out",)]
    assert whole.describe()[3].zoom == pytest.approx(2 / 3, abs=0.001) and math.isnan(whole.describe()[2].pan)
    assert whole[:60:3].describe()[0].pan == pytest.approx(20 * 57 / 59, abs=0.05) and whole[:0].describe() == []
    assert whole[list(range(59, -1, -1))].describe()[0].labels == ("pan_left",)


def test_only_a_subject_counts_as_subject_motion(tmp_path):
    photograph = other_place(24)
    captioned, walked = photograph.copy(), photograph.copy()
    captioned[:, 150:175, 40:280] = blobs(2, 25, 240, 2) // 128 * 255
    for time, frame in enumerate(walked):
        frame[60:130, 100 + time : 150 + time] = blobs(3, 70, 50)
    noisy = (photograph + np.random.default_rng(0).normal(0, 6, photograph.shape)).clip(0, 255).astype(np.uint8)
    assert [align(clip).describe()[0].subject_motion for clip in (photograph, captioned, noisy)] == [0, 0, 0]
    align(walked).save(tmp_path / "a.npz")
    stored = Alignment.load(tmp_path / "a.npz")
    for alignment in (stored, stored[::2]):  # it covers 6% of the frame, at the greatest speed that counts
        assert alignment.describe()[0].subject_motion == pytest.approx(0.06 * 0.25, rel=0.4)


def test_shots_reach_the_summary_the_table_the_manifest_and_the_dataset(tmp_path, capsys):
    still = np.stack([blobs(5, *SIZE[::-1])] * 20)
    for name, frames in {
        "golf/a": np.concatenate([still, other_place(20)]),
        "run/b": filmed()[1][:1].repeat(9, 0),
    }.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True)
        encode(tmp_path / "in" / f"{name}.mp4", frames)
    assert main(["-o", str(tmp_path / "one"), "--write", "shots", str(tmp_path / "in/golf/a.mp4")]) == 0
    assert "The camera in frames 0-19: static.\n  The camera in frames 20-39: pan right" in capsys.readouterr().out
    table = list(csv.DictReader((tmp_path / "one/a/shots.csv").read_text().splitlines()))
    assert [(row["stop"], row["labels"], row["field_of_view"]) for row in table] == [
        ("20", "static", ""),
        ("40", "pan_right", ""),
    ]

    out = tmp_path / "out"
    preprocess(tmp_path / "in", out)
    records = [
        json.loads(line, parse_constant=pytest.fail) for line in (out / "manifest.jsonl").read_text().splitlines()
    ]
    for _ in ("from the records", "from the alignments, as for a release's folder"):
        shots = [(Path(shot["input"]).stem, shot["start"], shot["labels"]) for shot in read_shots(out)]
        assert shots == [("a", 0, ("static",)), ("a", 20, ("pan_right",)), ("b", 0, ("static",))]
        dataset = ClipDataset(out, 8, where=lambda shot: "pan_right" in shot.labels)
        assert dataset.classes == ["golf", "run"] and len(dataset) == 1
        assert min(int(dataset[0]["alignment"].frames[0]) for _ in range(10)) >= 20
        for stamp in out.rglob(".trgmc.json"):
            stamp.write_text(stamp.read_text().replace('"moves"', '"unknown"'))
    with pytest.raises(TrgmcError, match="none of its shots"):
        ClipDataset(out, where=lambda shot: shot.seconds > 9)
    assert [len(record["moves"]) for record in records] == [2, 1]
    assert main(["-o", str(out / "golf"), "--end", "0.3", "--write", "alignment", str(tmp_path / "in/golf/a.mp4")]) == 0
    preprocess(write_tar(tmp_path / "c.tar", {"c.mp4": (tmp_path / "in/run/b.mp4").read_bytes()}), out)
    assert [shot["stop"] for shot in read_shots(out)] == [9, 9, 9]


@needs_bench
@pytest.mark.slow
def test_a_car_s_turn_agrees_with_kitti_s_own_measurement():
    (shot,) = align(BENCH / "real_moves/kitti_turn.mp4").describe()
    assert shot.labels == ("pan_right", "move_forward") and shot.pan == pytest.approx(97.9, abs=3)
