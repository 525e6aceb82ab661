import pytest
import torch
from torch.testing import assert_close

from trgmc_gpu.estimation.paper import solver
from trgmc_gpu.estimation.paper.links import KeyframeLinks
from trgmc_gpu.geometry import identities, invert, project
from trgmc_gpu.kernels.reference.fitting import increment

LINKS = 30


@pytest.fixture
def draw(device):
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: (2 * torch.rand(*shape, generator=generator, dtype=torch.float64) - 1).to(device)


def paper_problem(draw):
    truth = identities(4, like=draw(1))
    truth[1:, :2] += draw(3, 2, 3) * torch.tensor([0.03, 0.03, 20]).to(truth)
    points = project(invert(truth), 150 + 150 * draw(LINKS, 2)).contiguous()
    others = torch.tensor([[j for j in range(4) if j != i] for i in range(4)]).to(truth.device)
    ends = others[..., None] * LINKS + torch.arange(LINKS, device=truth.device)
    return KeyframeLinks(points, ends, draw(4, 3, LINKS).clamp(min=0).float()), truth


def plain_step(table, poses, frame, iteration):
    """Equations 6 and 7 of the paper, link by link."""
    hessian, gradient = solver.regulariser((300, 300), poses), poses.new_zeros(8)
    common = project(poses, table.points)
    for reference, link in (table.scales[frame] > 0).nonzero().tolist():
        (x, y), end = common[frame, link].tolist(), common.flatten(0, 1)[table.ends[frame, reference, link]]
        rows = [[x, y, 1, 0, 0, 0, -x * x, -x * y], [0, 0, 0, x, y, 1, -x * y, -y * y]]
        rows = torch.tensor(rows, dtype=poses.dtype).to(poses.device)
        weight = float(table.scales[frame, reference, link]) ** (0.7**iteration)
        hessian, gradient = hessian + weight * rows.T @ rows, gradient + weight * rows.T @ (common[frame, link] - end)
    return -torch.linalg.solve(hessian, gradient)


def test_paper_steps_match_a_loop(draw):
    table, truth = paper_problem(draw)
    poses = identities(4, like=truth)
    steps = solver.keyframe_updates(table, poses, 2, solver.regulariser((300, 300), poses), "homography")
    assert_close(steps, torch.stack([plain_step(table, poses, frame, 2) for frame in range(4)]), rtol=1e-4, atol=1e-6)


def test_paper_solver_ends_where_updating_one_frame_at_a_time_does(draw):
    table, truth = paper_problem(draw)
    poses = identities(4, like=truth)
    batched = solver.congeal_keyframes(table, poses, table.ends.new_zeros(4), (300, 300), "homography")
    for iteration in range(1, 30):
        for frame in (1, 2, 3):
            poses[frame] = increment(plain_step(table, poses, frame, iteration)) @ poses[frame]
    for other in (poses, truth):
        assert (project(batched, table.points) - project(other, table.points)).abs().max() < 0.1


def test_a_masked_weight_stays_zero_when_the_exponent_underflows():
    assert solver.annealed_weights(torch.tensor([0.0, 0.2]), 5000).tolist() == [0, 1]
