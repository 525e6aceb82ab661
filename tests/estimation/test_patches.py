import pytest
import torch
from torch.nn.functional import avg_pool2d
from torch.testing import assert_close

from tests.support import SIZE, blobs, maps_of
from trgmc_gpu import kernels
from trgmc_gpu.estimation.features.keypoints import patch_tracking, pick_points
from trgmc_gpu.estimation.features.raster import Cells, Raster
from trgmc_gpu.geometry import invert, project
from trgmc_gpu.geometry.camera import Maps
from trgmc_gpu.render.warping import resample

RASTER = Raster(*SIZE)


@pytest.fixture
def image(device):
    return torch.from_numpy(blobs(0, SIZE[1], SIZE[0], 4)[None, :, :, 0].clip(1)).to(device)


def test_the_pyramid_holds_plain_means_and_spreads_what_is_unknown(image):
    image[0, 50, 70] = 0
    known = torch.where(image == 0, torch.nan, image.float())
    for level, means in enumerate(kernels.pyramid(image, 3)[1:], 1):
        assert_close(means, avg_pool2d(known, 2**level), equal_nan=True)


def test_patches_are_found_whatever_their_gain_and_bias(image):
    truth = torch.tensor([[[1.1, -0.3, 0.02], [0.3, 1.1, -0.01], [0, 0, 1]]], dtype=torch.float64)
    in_pixels = invert(RASTER.to_unit()) @ truth @ RASTER.to_unit()
    maps = Maps(*(axis.to(image.device) for axis in maps_of(invert(in_pixels), SIZE)))
    moved = resample(image[None].float(), maps, "bicubic")
    points = pick_points(kernels.pyramid(image, 1), Cells.about(100, RASTER))
    table = kernels.crop_templates(image, points, RASTER.pitch(0))[0]
    rows = torch.arange(len(table), device=image.device)[None, None]
    guess = truth.float().to(image.device)
    expected = project(guess, points)
    guess[:, :2, 2] += 0.6 / RASTER.unit
    found = kernels.track(
        0.6 * moved[0] + 30, table, rows, points[None], guess[None], RASTER.pitch(0), patch_tracking(0, 3)
    )
    assert found.found.float().mean() > 0.6
    assert ((found.target - expected).norm(dim=-1)[found.found] * RASTER.unit).median() < 0.05
