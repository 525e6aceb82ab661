from dataclasses import replace

import pytest
import torch
from torch.func import jacfwd
from torch.testing import assert_close

from trgmc_gpu.estimation.congealing.fitting import probe_links, refit
from trgmc_gpu.estimation.congealing.joint import calibrate
from trgmc_gpu.estimation.features.raster import Raster
from trgmc_gpu.geometry import identities, invert, lattice
from trgmc_gpu.geometry.camera import PINHOLE
from trgmc_gpu.geometry.lens import Lens
from trgmc_gpu.kernels import pair_rows
from trgmc_gpu.kernels.links import Links
from trgmc_gpu.kernels.reference.fitting import increment

RASTER = Raster(640, 360)
STRAIGHT = Lens(0.0, 0.0, centre=(0.01, -0.02), unit=(1.15, 1.1))
FISHEYE = replace(STRAIGHT, k1=-0.45, k2=-0.05)


def turned(yaws, pitch=0.05):
    about = torch.zeros(len(yaws), 3, 3, dtype=torch.float64)
    about[:, 0, 2], about[:, 1, 2] = torch.tensor(yaws), pitch * torch.tensor(yaws).mul(9).sin()
    return torch.linalg.matrix_exp(about - about.mT)


@pytest.mark.parametrize("terms", [(-0.45, -0.05), (-0.7, 0.1), (0.2, -0.05), (0.04, 0.0)])
def test_distort_undoes_undistort_even_far_outside_the_frame(terms):
    lens, points = replace(STRAIGHT, k1=terms[0], k2=terms[1]), lattice((-4, -4), (4, 4), 61, 61)
    assert lens.is_possible
    assert_close(lens.distort(lens.undistort(points)), points)


@pytest.mark.parametrize("terms", [(-1.0, 0.0), (0.9, 0.0), (float("nan"), 0.0)])
def test_a_lens_that_folds_the_picture_is_not_possible(terms):
    assert not replace(STRAIGHT, k1=terms[0], k2=terms[1]).is_possible


@pytest.mark.parametrize(("camera", "lens"), [(FISHEYE, FISHEYE), (PINHOLE, STRAIGHT)])
def test_the_bordered_jacobian_matches_autodiff(camera, lens, no_stand_in):
    generator = torch.Generator().manual_seed(0)
    source, target = torch.rand(2, 1, 1, 20, 2, generator=generator).double() - 0.5
    whitening = torch.randn(1, 1, 20, 4, generator=generator).double()
    links = Links(source, target, whitening, torch.ones(1, 1, 20), torch.ones(1, 1, 20, dtype=torch.bool))
    homography = turned([0.2])[None]

    def undistort(points, k1, k2):
        centre, unit = points.new_tensor(lens.centre), points.new_tensor(lens.unit)
        squared = ((points - centre) / unit).square().sum(-1, True)
        return centre + (points - centre) / (1 + k1 * squared + k2 * squared**2)

    def residuals(change):
        terms = lens.k1 + change[8], lens.k2 + change[9]
        ideal = PINHOLE.transfer(increment(change[:8]) @ homography, undistort(source, *terms))
        recorded = ideal
        for _ in range(60):  # a fixed point, which owes nothing to `Lens.distort`
            recorded = recorded + 0.6 * (ideal - undistort(recorded, *terms))
        return (whitening.unflatten(-1, (2, 2)) @ (recorded - target)[..., None])[0, 0, :, :, 0].T

    rows, zero = pair_rows(links, homography, camera, lens)[0], torch.zeros(10, dtype=torch.float64)
    assert_close(rows[-1], residuals(zero))
    assert_close(rows[:-1], jacfwd(residuals)(zero).permute(2, 0, 1))


def test_a_fisheye_is_found_from_a_pinhole_and_its_poses():
    poses = turned([0.15, 0.3, 0.45, 0.6, 0.0])
    references = torch.tensor([[[4, 4], [0, 4], [1, 4], [2, 0]]])
    links = probe_links(invert(poses[:4, None]) @ poses[references[0]], FISHEYE, RASTER)
    links = links._replace(sqrt_information=links.sqrt_information * 500, mask=RASTER.contains(links.target))
    found = calibrate(links, references, refit(poses, FISHEYE, PINHOLE, RASTER)[None], STRAIGHT)
    assert (found.k1, found.k2) == pytest.approx((FISHEYE.k1, FISHEYE.k2), abs=0.002)


def test_refitting_there_and_back_keeps_a_step():
    steps = torch.cat([turned([0.03]), identities(1)])
    back = refit(refit(steps, FISHEYE, PINHOLE, RASTER), PINHOLE, FISHEYE, RASTER)
    points = RASTER.probes(5)
    assert (FISHEYE.transfer(back, points) - FISHEYE.transfer(steps, points)).abs().max() * RASTER.unit < 0.3
    assert torch.equal(back[1], identities())
