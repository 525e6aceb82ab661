"""Where the picture moves as one, work is spared. A surprise in such a stretch must still be measured."""

import numpy as np
import pytest
import torch

from tests.support import SIZE, blobs, gap, other_place
from trgmc_gpu import OnlineAligner, align
from trgmc_gpu.features.flow import Blocks, measure_flow
from trgmc_gpu.features.pyramid import build_pyramid
from trgmc_gpu.features.raster import Raster
from trgmc_gpu.geometry import translations
from trgmc_gpu.registration import neighbours
from trgmc_gpu.stages.steps import StepMeter
from trgmc_gpu.video.memory import to_grey


def panned(offsets):
    wide = blobs(1, SIZE[1], SIZE[0] + max(offsets))
    return np.stack([wide[:, offset : offset + SIZE[0]] for offset in offsets])


def true_steps(offsets):
    return translations(torch.tensor([[-move, 0.0] for move in np.diff(offsets)], dtype=torch.float64))


@pytest.fixture
def compared(monkeypatch):
    """The frames whose step was measured in full."""
    real, frames = neighbours._compare, []

    def compare(keymap, window, blocks, pairs, *, as_one):
        frames.extend([] if as_one else window.frame[pairs + 1].tolist())
        return real(keymap, window, blocks, pairs, as_one=as_one)

    monkeypatch.setattr(neighbours, "_compare", compare)
    return frames


def test_only_the_probes_of_a_plain_pan_are_compared_in_full(compared, device):
    offsets = [2 * time + 5 * (time % 3) for time in range(40)]
    assert gap(align(panned(offsets), device=device).steps[1:], true_steps(offsets)) < 0.1
    assert compared == [9, 33]


def test_a_subject_and_a_cut_between_two_probes_are_compared_in_full(compared):
    frames = other_place(40)
    for time in range(13, 18):
        frames[time, 20:170, 10 * time - 100 : 10 * time + 20] = blobs(5, 150, 120)
    frames[25:] = frames[25:, ::-1].copy()
    alignment = align(frames, device="cpu")
    assert {14, 15, 16, 17, 25} <= set(compared) and alignment.shots.tolist() == [0] * 25 + [1] * 15
    assert gap(alignment.steps[1:25], true_steps(range(0, 50, 2))) < 0.2


def test_live_steps_are_predicted_until_the_camera_jolts(monkeypatch, compared, device):
    measured, measure = [], StepMeter.measure
    monkeypatch.setattr(StepMeter, "measure", lambda *a, **k: measured.append(a[1].frame[-1]) or measure(*a, **k))
    offsets = [2 * time + 9 * (time >= 14) for time in range(20)]
    live, steps = OnlineAligner(device=device), []
    for frame in panned(offsets):
        live.update(frame)
        steps.append(live.step)
    assert gap(torch.stack(steps[1:]), true_steps(offsets)) < 0.1
    assert 14 in measured and not set(range(5, 14)) & set(measured)
    assert compared == [1]


@pytest.mark.parametrize(("period", "is_trusted"), [(24, False), (400, True)])
def test_one_shift_is_not_trusted_on_a_pattern_that_matches_a_period_on(period, is_trusted, device):
    tiles, raster = np.tile(blobs(1, period, period)[..., 0], (8, 16)), Raster(*SIZE)
    frames = torch.from_numpy(np.stack([tiles[: SIZE[1], left : left + SIZE[0]] for left in (0, 2)])).to(device)
    flow = measure_flow(build_pyramid(frames, raster.top_level), Blocks.below_thumbnail(raster), as_one=True)
    assert bool(flow.found.any()) == is_trusted


def test_luma_in_whole_numbers_is_that_of_floats():
    frames = torch.randint(256, (2, 3, 30, 40), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
    frames[0, :, 0], frames[0, :, 1] = 255, 0
    assert (to_grey(frames, (40, 30)) - to_grey(frames.float(), (40, 30))).abs().max() < 1.1
