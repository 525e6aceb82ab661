import pytest
import torch
from torch.testing import assert_close

from trgmc_gpu.estimation.paper.links import ratio_matches, vector_field_consensus
from trgmc_gpu.estimation.paper.solver import Gaussians, reliability_at, reliability_maps
from trgmc_gpu.geometry import lattice


@pytest.fixture
def draw(device):
    generator = torch.Generator().manual_seed(1)
    return lambda *shape: torch.rand(*shape, generator=generator).to(device)


def test_vector_field_consensus_keeps_the_smooth_field(draw):
    source, true = 300 * draw(3, 200, 2).double(), draw(3, 200) < 0.6
    target = torch.where(true[..., None], 1.1 * source + 15 + 0.3 * draw(3, 200, 2), 330 * draw(3, 200, 2))
    mask = torch.ones_like(true)
    inliers, scatter = vector_field_consensus(source, target, mask)
    assert (inliers != true).float().mean() < 0.01 and scatter.max() < 0.5
    padded = [torch.cat([values[1:2], values[1:2] * torch.nan], 1) for values in (source, target)]
    alone = vector_field_consensus(*padded, torch.cat([mask[:1], ~mask[:1]], 1))[0]
    assert torch.equal(alone[0], torch.cat([inliers[1], ~mask[0]]))


def test_reliability_is_the_clamped_sum_of_gaussians(device):
    points = torch.tensor([[[5.0, 4, 2], [6, 4, 1], [0, 0, 0]]]).to(device)
    pixels = lattice((0, 0), (15, 9), 16, 10).float().to(device)
    expected = sum(torch.exp(-(pixels - p[:2]).square().sum(-1) / (2 * p[2] ** 2)) for p in points[0, :2]).clamp(0.1, 1)
    assert_close(reliability_maps(points, (16, 10)).flatten(), expected)
    assert_close(
        reliability_at(pixels[None], Gaussians(points[..., :2], points[..., 2], points[..., 2] > 0))[0], expected
    )


def test_ratio_test_matches_a_loop(device):
    generator = torch.Generator().manual_seed(0)
    first = torch.nn.functional.normalize(torch.rand(40, 16, generator=generator), dim=1)
    second = torch.nn.functional.normalize(first + 0.25 * torch.rand(40, 16, generator=generator), dim=1).flip(0)
    best = {}
    for number, row in enumerate(torch.cdist(first, second)):
        (nearest, runner_up), (match, _) = row.topk(2, largest=False)
        if nearest < 0.8 * runner_up:
            best[int(match)] = min(best.get(int(match), (9, 0)), (float(nearest), number))
    nearest, passed = ratio_matches(first[None].to(device), second[None].to(device))
    assert {int(nearest[0, n]): n for n in passed[0].nonzero()[:, 0].tolist()} == {m: n for m, (_, n) in best.items()}
    assert 10 < len(best) < 40
