"""What a GPU would be asked to do, counted on the stand-in device."""

import pytest
import torch

from tests.support import alignment_of, drift, filmed
from trgmc_gpu import align
from trgmc_gpu.evaluation.benchmark import count_output
from trgmc_gpu.evaluation.stand_in import STAND_IN, Counter
from trgmc_gpu.runtime import devices as batching

MAX_LAUNCHES, MAX_WAITS = 80, 0.25  # a frame


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    scene, path = filmed("pan", 96, size=(160, 92))[0], tmp_path_factory.mktemp("clip") / "pan.mp4"
    scene.save(path)
    return path, alignment_of(scene.truth, scene.size)


@pytest.mark.parametrize("kind", ["panorama", "mosaic", "masks", "clean", "detections", "strobe"])
@pytest.mark.slow
def test_a_picture_and_its_background_take_few_launches_and_waits(clip, tmp_path, kind):
    launches, waits = count_output(kind, *clip, tmp_path)
    assert 0 < launches <= MAX_LAUNCHES and 0 < waits <= MAX_WAITS


def test_the_counter_sees_each_kind_of_wait():
    counter = Counter()
    with counter:
        values = torch.arange(4).to(STAND_IN)
        doubled = (2 * values)[values[:2]]
        assert (counter.launches, counter.waits) == (3, 0)
        assert doubled.cpu().tolist() == [0, 2] and int(values.sum()) == 6
        assert len(values[values > 1]) == 2 and len(values.nonzero()) == 3
    assert counter.waits == 4


def test_aligning_holds_no_more_than_its_budget_beside_the_frames(monkeypatch):
    scene, frames = filmed("pan", 30, size=(640, 360))
    monkeypatch.setattr(batching, "_OTHER_DEVICE_BYTES", 32 << 20)
    with Counter() as counter:
        alignment = align(frames.copy(), device=STAND_IN)
    assert drift(alignment, scene.truth) < 0.3
    assert frames[..., 0].size < counter.peak_bytes < (32 << 20) + 3 * frames[..., 0].size
