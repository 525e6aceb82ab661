"""What a GPU would be asked to do on the shared clips, with the Triton forms."""

import numpy as np
import pytest
import torch

from tests.counting import on_the_stand_in
from tests.kernels.support import BUILDS, needs_triton
from tests.support import BENCH, needs_bench
from trgmc_gpu import Compensate, align
from trgmc_gpu.evaluation.methods import images
from trgmc_gpu.evaluation.stand_in import STAND_IN

pytestmark = [needs_bench, needs_triton, pytest.mark.skipif(not BUILDS, reason="the kernels are not compiled")]


def test_aligning_a_pan():
    counts = on_the_stand_in(lambda: align(BENCH / "scenes" / "pan.mp4", device=STAND_IN))
    print(counts)
    assert counts["launches"] <= 3000 and counts["MB moved"] <= 11_000


def test_compensating_32_action_clips():
    clips = [np.stack(list(images(path, "rgb24"))[:32:2]) for path in sorted(BENCH.glob("actions/*/*.avi"))[::7]]
    batch = torch.from_numpy(np.stack([clip for clip in clips if clip.shape == (16, 240, 320, 3)][:32]))
    counts = on_the_stand_in(lambda: Compensate()(batch.permute(0, 1, 4, 2, 3).to(STAND_IN)))
    print(counts)
    assert len(batch) == 32 and counts["launches"] <= 6000 and counts["MB held"] <= 2000
