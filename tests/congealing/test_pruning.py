from itertools import product

import pytest
import torch
from torch.testing import assert_close

from trgmc_gpu.congealing import layers
from trgmc_gpu.congealing.consensus import rival_motions
from trgmc_gpu.congealing.reliability import reliability_at, reliability_maps
from trgmc_gpu.congealing.vfc import vector_field_consensus
from trgmc_gpu.geometry import lattice


@pytest.fixture
def draw(device):
    generator = torch.Generator().manual_seed(1)
    return lambda *shape: torch.rand(*shape, generator=generator).to(device)


def test_consensus_finds_two_motions_among_outliers(draw):
    source, kind = 2 * draw(3, 150, 2) - 1, draw(3, 150, 1)
    target = torch.where(kind < 0.45, source + 0.2, torch.where(kind < 0.7, source - 0.1, 2 * draw(3, 150, 2) - 1))
    mask = torch.ones_like(kind[..., 0], dtype=torch.bool)
    found = rival_motions(source, target, mask, model="homography", rivals=2)
    assert_close(found[..., :2, 2], found.new_tensor([[0.2], [-0.1]]).expand(3, 2, 2), atol=0.002, rtol=0)
    padded = [torch.cat([values[1:2], values[1:2] * torch.nan], 1) for values in (source, target)]
    alone = rival_motions(*padded, torch.cat([mask[:1], ~mask[:1]], 1), model="homography", rivals=2)
    assert_close(alone[0], found[1])


def test_vector_field_consensus_keeps_the_smooth_field(draw):
    source, true = 300 * draw(3, 200, 2).double(), draw(3, 200) < 0.6
    target = torch.where(true[..., None], 1.1 * source + 15 + 0.3 * draw(3, 200, 2), 330 * draw(3, 200, 2))
    mask = torch.ones_like(true)
    inliers, scatter = vector_field_consensus(source, target, mask)
    assert (inliers != true).float().mean() < 0.01 and scatter.max() < 0.5
    padded = [torch.cat([values[1:2], values[1:2] * torch.nan], 1) for values in (source, target)]
    alone = vector_field_consensus(*padded, torch.cat([mask[:1], ~mask[:1]], 1))[0]
    assert torch.equal(alone[0], torch.cat([inliers[1], ~mask[0]]))


def test_the_chosen_layers_are_the_best_path(draw):
    scores, layer = 5 * draw(6, 3), draw(6, 3).argsort(1)
    holds = layer[..., None] == torch.arange(12, device=layer.device) % 3
    cells = torch.stack([holds, torch.ones_like(holds)], 2)
    follows = torch.tensor([False, True, True, False, True, True], device=layer.device)

    def worth(path):
        changes = sum(bool(follows[n] and layer[n, path[n]] != layer[n - 1, path[n - 1]]) for n in range(6))
        return sum(float(scores[n, rival]) for n, rival in enumerate(path)) - layers._SWITCH_COST * changes

    assert tuple(layers.choose_layers(scores, cells, cells, follows)[0].tolist()) == max(
        product(range(3), repeat=6), key=worth
    )


def test_reliability_is_the_clamped_sum_of_gaussians(device):
    points = torch.tensor([[[5.0, 4, 2], [6, 4, 1], [0, 0, 0]]], device=device)
    pixels = lattice((0, 0), (15, 9), 16, 10).float().to(device)
    expected = sum(torch.exp(-(pixels - p[:2]).square().sum(-1) / (2 * p[2] ** 2)) for p in points[0, :2]).clamp(0.1, 1)
    assert_close(reliability_maps(points, (16, 10)).flatten(), expected)
    assert_close(reliability_at(pixels[None], points[..., :2], points[..., 2], points[..., 2] > 0)[0], expected)
