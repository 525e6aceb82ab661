from itertools import product

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from trgmc_gpu.estimation.congealing.fitting import motion_hypotheses
from trgmc_gpu.estimation.features.keypoints import Matches
from trgmc_gpu.estimation.registration import FOLLOWING
from trgmc_gpu.geometry.camera import PINHOLE
from trgmc_gpu.kernels import following


@pytest.fixture
def draw(device):
    generator = torch.Generator().manual_seed(1)
    return lambda *shape: torch.rand(*shape, generator=generator).to(device)


def test_consensus_finds_two_motions_among_outliers(draw):
    source, kind = 2 * draw(3, 150, 2) - 1, draw(3, 150, 1)
    target = torch.where(kind < 0.45, source + 0.2, torch.where(kind < 0.7, source - 0.1, 2 * draw(3, 150, 2) - 1))
    mask = torch.ones_like(kind[..., 0], dtype=torch.bool)
    found = motion_hypotheses(Matches(source, target, mask), PINHOLE, model="homography", count=2)
    assert_close(found[..., :2, 2], found.new_tensor([[0.2], [-0.1]]).expand(3, 2, 2), atol=0.002, rtol=0)
    padded = [torch.cat([values[1:2], values[1:2] * torch.nan], 1) for values in (source, target)]
    alone = motion_hypotheses(
        Matches(*padded, torch.cat([mask[:1], ~mask[:1]], 1)), PINHOLE, model="homography", count=2
    )
    assert_close(alone[0], found[1])


def test_the_chosen_layers_are_the_best_path():
    rng = np.random.default_rng(1)
    scores, layer = 5 * rng.random((6, 3)), rng.random((6, 3)).argsort(1)
    holds = layer[..., None] == np.arange(12) % 3
    cells = np.concatenate([holds, np.ones_like(holds)], 1).astype(np.float32)
    follows = np.array([False, True, True, False, True, True])

    def worth(path):
        changes = sum(bool(follows[n] and layer[n, path[n]] != layer[n - 1, path[n - 1]]) for n in range(6))
        return sum(scores[n, choice] for n, choice in enumerate(path)) - FOLLOWING.switch_cost * changes

    path, _ = following.best_path(
        scores, following.switch_costs(np.roll(cells, 1, 0), cells, FOLLOWING) * follows[:, None, None]
    )
    assert tuple(path.tolist()) == max(product(range(3), repeat=6), key=worth)
