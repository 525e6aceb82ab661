"""The labeller on its own, and on the same clips offline and live."""

import numpy as np
import pytest
import torch

from tests.estimation.test_edited_footage import pan
from tests.support import BENCH, decoded, filmed, needs_bench, other_place
from trgmc_gpu import Config, OnlineAligner, align
from trgmc_gpu.estimation.clips import ClipBatch
from trgmc_gpu.estimation.keyframes.graph import NONE
from trgmc_gpu.estimation.stages.labels import LabelTerms, label
from trgmc_gpu.media.sources import open_clip


def labelled(*runs, cuts=()):
    """From runs of a component, a length and a gain: the starts of segments and of shots, and the hidden frames."""
    components, lengths, gains = np.array(runs).T
    component, gain = components.astype(int).repeat(lengths.astype(int)), gains.repeat(lengths.astype(int))
    is_cut = np.isin(np.arange(len(gain)), cuts)
    labels = label(LabelTerms(component, gain, np.where(is_cut, -0.01, 15.0), is_cut))
    return [np.flatnonzero(flags).tolist() for flags in (labels.starts, labels.cuts, ~labels.measured)]


def test_what_passes_is_hidden_and_what_stays_is_a_segment():
    assert labelled((0, 40, 1), (40, 20, 1), (0, 40, 1)) == [[0], [0], list(range(40, 60))]
    assert labelled((0, 40, 1), (40, 50, 1), (0, 40, 1)) == [[0, 40, 90], [0], []]


def test_a_cut_needs_no_long_shot_but_must_part_two_views():
    assert labelled((0, 40, 1), (40, 3, 1), (43, 40, 1), cuts=[40, 43]) == [[0, 40, 43], [0, 40, 43], []]
    assert labelled((0, 40, 1), (NONE, 1, 0), (0, 40, 1), cuts=[40]) == [[0], [0], [40]]


def test_coordinates_do_not_go_on_through_water():
    assert labelled((0, 40, 1), (0, 30, -3), (0, 40, 1)) == [[0, 40], [0], list(range(40, 70))]
    assert labelled((0, 40, 1), (0, 2, -3), (0, 40, 1)) == [[0], [0], []]


def live_shots(frames):
    aligner = OnlineAligner(device="cpu")
    return [(aligner.update(frame), aligner.shot)[1] for frame in frames]


def test_live_finds_a_dissolve_too():
    share = np.clip((np.arange(70) - 30) / 12, 0, 1)[:, None, None, None]
    shots = live_shots((filmed("shake", 90)[1][:70] * (1 - share) + other_place(70) * share).astype(np.uint8))
    assert shots[30] == 0 and shots[55] == shots[-1] == 1


def test_live_a_flash_neither_hides_a_cut_nor_makes_one():
    flash = np.full_like(pan(1, 1), 255)
    assert not any(live_shots(np.concatenate([pan(1, 20), flash, pan(1, 20, start=42)])))
    assert live_shots(np.concatenate([pan(1, 20), flash, pan(1, 1, start=42), pan(3, 20)]))[-12:] == [1] * 12


@needs_bench
@pytest.mark.slow
def test_real_cuts_live():
    shots = live_shots(decoded(BENCH / "hard" / "cuts_bikes.mp4")[0])
    assert (np.flatnonzero(np.diff(shots)) + 1).tolist() == [30, 76, 137, 187, 242]


@needs_bench
@pytest.mark.slow
def test_rippling_water_is_no_dissolve():
    assert not align(BENCH / "davis" / "mallard-water.mp4", device="cpu").shots.any()


@pytest.mark.parametrize("before", [0, 1])
def test_clips_in_a_batch_share_nothing(before):
    """Its neighbour ends on a cut, or is mere noise; it starts with repeated frames, and goes into a dissolve."""
    share = np.clip((np.arange(36) - 12) / 12, 0, 1)[:, None, None]
    own = (pan(1, 36) * (1 - share) + pan(2, 36) * share).astype(np.uint8)[np.r_[0, 0, :36]]
    other = [np.r_[pan(4, 37), pan(5, 1)], np.random.default_rng(0).integers(0, 256, own.shape, np.uint8)][before]
    with ClipBatch(
        [open_clip(clip) for clip in (other, own, other)], Config(), torch.device("cpu"), [None] * 3
    ) as batch:
        together = batch.align()[1]
    alone = align(own, device="cpu")
    assert alone.shots[-1] == 1
    for name in ("shots", "measured", "homographies", "steps", "_motion_field"):
        assert torch.allclose(getattr(together, name).double(), getattr(alone, name).double(), atol=1e-3)
