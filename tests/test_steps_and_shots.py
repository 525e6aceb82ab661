"""`Alignment.steps` and `Alignment.shots`, and what is told of them."""

import copy
import json
import pickle
import re
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from tests.support import alignment_of, encode, filmed
from trgmc_gpu import Alignment, TrgmcError, preprocess
from trgmc_gpu.cli import main
from trgmc_gpu.cli.command import describe_dataset
from trgmc_gpu.geometry import identities, normalise, rotations, scale_and_shift, translations
from trgmc_gpu.render.summary import summarise

SEGMENTS = torch.tensor([0, 0, 0, 1, 1, 1, 2, 2])
SHOTS = torch.tensor([0, 0, 0, 0, 0, 0, 1, 1])
TIMES = torch.arange(8).double()
POSES = translations(torch.stack([TIMES**2, -TIMES], 1))
STEPS = translations(torch.stack([TIMES + 1, -TIMES], 1)) @ rotations(0.1 * TIMES)  # they do not commute


@pytest.fixture
def walk():
    """A new segment at frame 3, a cut at frame 6, and steps that the poses do not give."""
    return alignment_of(POSES, segments=SEGMENTS, shots=SHOTS, steps=STEPS)


def test_without_stored_values_they_follow_from_the_segments_and_the_homographies():
    alignment = alignment_of(POSES, segments=SEGMENTS)
    assert torch.equal(alignment.shots, SEGMENTS)
    assert torch.equal(alignment.steps[[0, 3, 6]], identities(3))
    for frame in (1, 2, 4, 5, 7):
        assert_close(alignment.steps[frame], scale_and_shift(1, 1, 1 - 2 * frame, 1))


def test_the_step_is_the_identity_where_a_shot_starts_but_not_where_a_segment_does(walk):
    assert torch.equal(walk.steps[[0, 6]], identities(2))
    assert torch.equal(walk.steps[[1, 2, 3, 4, 5, 7]], STEPS[[1, 2, 3, 4, 5, 7]])


def test_in_a_slice_steps_lead_from_one_kept_frame_to_the_next(walk):
    part = walk[[1, 4, 4, 5, 2, 7]]
    back = (STEPS[5] @ STEPS[4] @ STEPS[3]).inverse()
    expected = [identities(), STEPS[4] @ STEPS[3] @ STEPS[2], identities(), STEPS[5], back, identities()]
    assert_close(part.steps, torch.stack(expected))
    assert part.shots.tolist() == [0, 0, 0, 0, 0, 1]
    assert_close(walk[1:][::2].steps, walk[1::2].steps)
    assert walk[:0].steps.shape == (0, 3, 3) and torch.equal(walk[4].steps, identities(1))


def test_a_slice_late_in_a_long_drive_keeps_its_precision():
    step = normalise(scale_and_shift(1.05, 1.05, -8, -4))
    drive = alignment_of(identities(5000), steps=step.expand(5000, 3, 3))
    assert_close(drive[[0, 4990, 4993]].steps[2], step @ step @ step)


def test_replace_keeps_them_unless_what_they_follow_is_replaced(walk):
    later = replace(walk, times=walk.times + 1)
    assert torch.equal(later.steps, walk.steps) and torch.equal(later.shots, SHOTS)
    still = replace(walk, homographies=identities(8))
    assert torch.equal(still.steps, identities(8)) and torch.equal(still.shots, SHOTS)
    joined = replace(walk, segments=torch.zeros_like(SEGMENTS))
    assert not joined.shots.any()
    assert_close(joined.steps[6], joined.between(5, 6))
    both = replace(walk, homographies=identities(8), steps=STEPS.flip(0))
    assert torch.equal(both.steps[1], STEPS[6])


def test_they_survive_a_file_a_pickle_and_a_copy(walk, tmp_path):
    walk.save(tmp_path / "walk.npz")
    for again in (Alignment.load(tmp_path / "walk.npz"), pickle.loads(pickle.dumps(walk)), copy.deepcopy(walk)):
        assert torch.equal(again.steps, walk.steps) and torch.equal(again.shots, SHOTS)
        assert torch.equal(replace(again, homographies=identities(8)).steps, identities(8))


@pytest.mark.parametrize(("name", "value"), [("shots", SHOTS[:3]), ("steps", STEPS[:, :2])])
def test_a_wrong_shape_is_refused(name, value):
    with pytest.raises(TrgmcError, match=f"{name} has shape"):
        alignment_of(POSES, **{name: value})


def test_the_summary_tells_a_cut_from_a_new_segment(walk):
    cut, restart = summarise(walk).remarks
    assert cut == "2 shots: a cut or a fade comes at frame 6."
    assert restart.startswith("A new segment") and "starts at frame 3 although there is no cut" in restart
    assert summarise(walk[:6]).remarks == [restart] and summarise(walk[3:]).remarks == [cut]


def test_so_do_the_report_and_the_manifest(walk, tmp_path):
    clip, out = encode(tmp_path / "walk.mp4", filmed()[1][:8]), tmp_path / "out"
    assert main(["-q", "--write", "alignment", "-o", str(out), str(clip)]) == 0
    walk.save(out / "walk/alignment.npz")
    assert main(["-q", "--write", "alignment,report", "-o", str(out), str(clip)]) == 0

    page = (out / "walk/report.html").read_text("utf-8")
    cut, restart = (float(re.search(rf'class="{kind}" d="M([\d.]+) 0V\d+"', page)[1]) for kind in ("cut", "restart"))
    assert cut / restart == pytest.approx(6 / 3) and all(remark in page for remark in summarise(walk).remarks)

    preprocess(clip, out)
    record = json.loads((out / "manifest.jsonl").read_text())
    assert (record["shots"], record["segments"]) == (2, 3)
    records = [record, record | {"shots": 1}, record | {"shots": 1, "segments": 1}]
    lines = describe_dataset(records, "out", aligned=3, already_done=0, failed=0)
    assert "With cuts: 1. With a new segment inside a shot: 2." in lines
