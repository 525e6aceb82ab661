"""What a tracker is given where one homography is not the whole story: parallax, and new segments."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from tests.support import SIZE, alignment_of, blobs, encode, other_place
from trgmc_gpu.cli import main
from trgmc_gpu.geometry import identities, scale_and_shift
from trgmc_gpu.trackers import BoxMotCMC, NorfairMotionEstimator, UltralyticsGMC
from trgmc_gpu.trackers.files import csv_text, gmc_text

WIDTH, HEIGHT = SIZE
HORIZON, FAR_SPEED, NEAR_SPEED = 110, 2, 4
FAR_BOXES, NEAR_BOXES = (np.array([[x, y, x + 10, y + 20] for x in (70, 150, 240)]) for y in (40, 140))
BOXES_AND_SPEEDS = pytest.mark.parametrize(("boxes", "speed"), [(FAR_BOXES, FAR_SPEED), (NEAR_BOXES, NEAR_SPEED)])


def driving_past(length):
    """A distant wall, and below it a nearer and smaller one that slides by faster."""
    frames, near = other_place(length), blobs(2, HEIGHT - HORIZON, WIDTH + NEAR_SPEED * length)
    for time, frame in enumerate(frames):
        frame[HORIZON:] = near[:, NEAR_SPEED * time :][:, :WIDTH]
    return frames


def assert_moved_left(similarities, boxes, speed):  # [T, 2, 3] and [K, 4]
    centres = (boxes[:, :2] + boxes[:, 2:]) / 2
    moved = np.c_[centres, np.ones(len(boxes))] @ np.swapaxes(similarities, 1, 2)
    across, down = np.abs(moved - centres - [-speed, 0]).max((0, 1))
    assert across < 0.1 and down < 0.5  # the step takes a little of the parallax for a roll


def gmc_file(folder, frames, boxes, *flags):  # -> [T, 2, 3]
    rows = [
        f"{time + 1},-1,{x + 1},{y + 1},{x2 - x},{y2 - y}\n" for time in range(len(frames)) for x, y, x2, y2 in boxes
    ]
    (folder / "det.txt").write_text("".join(rows))
    clip = encode(folder / "clip.mp4", frames)
    assert main(["-q", "--boxes", str(folder / "det.txt"), "--write", "gmc", "-o", str(folder), *flags, str(clip)]) == 0
    return np.loadtxt(folder / "clip/GMC-clip.txt")[:, 1:].reshape(-1, 2, 3)


@BOXES_AND_SPEEDS
@pytest.mark.parametrize("adapter", [UltralyticsGMC, BoxMotCMC])
def test_an_adapter_follows_the_ground_near_the_boxes(device, adapter, boxes, speed):
    compensator, frame_buffer, steps = adapter(device=device), np.zeros((HEIGHT, WIDTH, 3), np.uint8), []
    for frame_buffer[:] in driving_past(5):
        steps.append(compensator.apply(frame_buffer, boxes))
    assert_moved_left(steps[1:], boxes, speed)


@BOXES_AND_SPEEDS
def test_so_does_the_gmc_file(tmp_path, boxes, speed):
    steps = gmc_file(tmp_path, driving_past(20), boxes)
    assert len(steps) == 20 and np.array_equal(steps[0], np.eye(2, 3))
    assert_moved_left(steps[1:], boxes, speed)


def test_the_gmc_file_follows_neither_what_is_in_a_box_nor_what_is_masked(tmp_path):
    frames, mask, boxes = other_place(6), np.zeros((HEIGHT, WIDTH), np.uint8), np.array([[110, 50, 170, 130]])
    frames[:, 50:130, 110:230], mask[50:130, 170:230] = blobs(7, 80, 120), 255
    Image.fromarray(mask).save(tmp_path / "mask.png")
    assert_moved_left(gmc_file(tmp_path, frames, boxes, "--ignore", str(tmp_path / "mask.png"))[1:], boxes, 2)


def restart_segment(compensator, at_frame):
    """From that frame on, the aligner answers in new coordinates, as it does once a drive has worn out the old."""
    real, answers = compensator.aligner._update, []

    def update(*arguments, **options):
        result = real(*arguments, **options)
        answers.append(result.answer)
        if len(answers) <= at_frame:
            return result
        pose = np.linalg.inv(answers[at_frame].pose) @ result.answer.pose
        return result._replace(answer=result.answer._replace(segment=1, pose=pose))

    compensator.aligner._update = update
    return compensator


@pytest.mark.parametrize("boxes", [None, NEAR_BOXES])
def test_a_new_segment_costs_an_adapter_nothing(boxes):
    compensator = restart_segment(UltralyticsGMC(), at_frame=3)
    assert_moved_left([compensator.apply(frame, boxes) for frame in other_place(6)][1:], NEAR_BOXES, 2)


def test_norfair_coordinates_go_on_through_a_new_segment():
    estimator = restart_segment(NorfairMotionEstimator(), at_frame=3)
    motion = [estimator.update(frame) for frame in other_place(6)][-1]
    assert motion.rel_to_abs(np.array([50, 60])) == pytest.approx([60, 60], abs=0.1)


def test_the_files_tell_a_new_segment_from_a_cut():
    steps = scale_and_shift(1, 1, -2, 0).expand(3, 3, 3)
    alignment = alignment_of(identities(3), segments=torch.arange(3))
    alignment = replace(alignment, shots=torch.tensor([0, 0, 1]), steps=steps)
    assert [row.split("\t")[3] for row in gmc_text(alignment).splitlines()] == ["0", "-2", "0"]
    assert [row.split(",")[-1] for row in csv_text(alignment).splitlines()] == ["shot", "0", "0", "1"]
