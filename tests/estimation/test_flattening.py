from dataclasses import replace

import pytest
import torch

from tests.support import turning
from trgmc_gpu.estimation.congealing.cameras import plain_poses
from trgmc_gpu.estimation.congealing.fitting import refit
from trgmc_gpu.estimation.features.raster import Raster
from trgmc_gpu.geometry import identities, invert, project, rotations, translations
from trgmc_gpu.geometry.camera import PINHOLE
from trgmc_gpu.geometry.lens import Lens

SIZE = 640, 360
RASTER = Raster(*SIZE)
BARREL = replace(Lens.straight(SIZE), k1=-0.15, k2=-0.02).rescaled(RASTER.to_unit())
TIME = torch.linspace(0, 1, 121, dtype=torch.float64)


def pan(degrees):
    return RASTER.to_unit() @ turning(degrees, SIZE, 470) @ invert(RASTER.to_unit())


def zoom(factors):
    return torch.diag_embed(torch.stack([factors, factors, torch.ones_like(factors)], -1))


def apart(poses, lag):
    return invert(poses[lag:]) @ poses[:-lag]


def errors(plain, ideal):
    """Each pair's mean over its overlap, in pixels."""
    probes = RASTER.probes(9)
    exact = BARREL.transfer(ideal, probes)
    shared = RASTER.contains(exact)
    return ((project(plain, probes) - exact).norm(dim=-1) * shared).sum(1) / shared.sum(1) * RASTER.unit


@pytest.mark.parametrize(
    "ideal",
    [pan(45 * (6.3 * TIME).sin()), pan(200 * TIME), zoom((-2 * TIME).exp()), pan(3 * TIME) @ rotations(TIME)],
    ids=["to and fro", "wide", "zoom", "roll"],
)
def test_near_and_far_pairs_come_close_to_their_own_best_homography(ideal):
    plain = plain_poses(ideal, BARREL, RASTER)
    for lag in (1, 15):
        motion = apart(ideal, lag)
        found, best = errors(apart(plain, lag), motion), errors(refit(motion, BARREL, PINHOLE, RASTER), motion)
        assert found.mean() < 2 * best.mean() and found.max() < 3 * best.max()


def test_a_view_that_comes_back_gets_its_matrix_again():
    plain = plain_poses(pan(90 * torch.minimum(TIME, 1 - TIME)), BARREL, RASTER)
    assert torch.equal(plain[0], identities())
    torch.testing.assert_close(plain, plain.flip(0), atol=1e-5, rtol=0)


def test_a_full_turn_closes():
    ideal = pan(360 * TIME)
    plain = plain_poses(ideal, BARREL, RASTER)
    assert errors(apart(plain, 119), apart(ideal, 119)).max() < 4


def test_a_long_scan_stays_well_conditioned():
    ideal = translations(torch.arange(2000).double()[:, None] * torch.tensor([0.05, 0]))
    assert errors(apart(plain_poses(ideal, BARREL, RASTER), 1), apart(ideal, 1)).max() < 2


@pytest.mark.parametrize("count", [1, 2, 9])
def test_a_still_camera_stays_exactly_still(count):
    assert torch.equal(plain_poses(identities(count), BARREL, RASTER), identities(count))
