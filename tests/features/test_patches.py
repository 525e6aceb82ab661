import pytest
import torch
from torch.nn.functional import avg_pool2d
from torch.testing import assert_close

from tests.support import SIZE, blobs
from trgmc_gpu.camera import PINHOLE
from trgmc_gpu.features.patches import align_patches
from trgmc_gpu.features.pyramid import build_pyramid, shift_patches
from trgmc_gpu.features.raster import Cells, Raster
from trgmc_gpu.features.templates import Templates, make_templates, pick_points
from trgmc_gpu.geometry import invert, project
from trgmc_gpu.render.warping import resample

RASTER = Raster(*SIZE)


@pytest.fixture
def image(device):
    return torch.from_numpy(blobs(0, SIZE[1], SIZE[0], 4)[None, :, :, 0].copy()).to(device)


def test_the_integer_pyramid_holds_plain_sums(image):
    for level, sums in enumerate(build_pyramid(image, 3)):
        assert_close(sums.float(), avg_pool2d(image.float(), 2**level) * 4**level)


def test_shifted_patches_match_a_loop(image):
    corners = torch.tensor([[[3.25, 100.5], [7.75, 20.0]]], device=image.device)
    for number, (x, y) in enumerate(corners[0].T.tolist()):
        crop, right, down = image[0, int(y) :, int(x) :].float(), x % 1, y % 1
        rows = (1 - right) * crop[:9, :8] + right * crop[:9, 1:9]
        assert_close(shift_patches(image, corners, 8)[0, number], ((1 - down) * rows[:8] + down * rows[1:]).flatten())


@pytest.mark.parametrize("upright", [False, True])
def test_patches_are_found_whatever_their_gain_and_bias(image, upright):
    truth = torch.tensor([[[1.05, -0.06, 0.02], [0.06, 1.05, -0.01], [0, 0, 1]]], dtype=torch.float64)
    in_pixels = invert(RASTER.to_unit()) @ truth @ RASTER.to_unit()
    moved = (
        0.6 * resample(image[None].float(), PINHOLE.warp_maps(invert(in_pixels), SIZE, SIZE, image.device), "bicubic")
        + 30
    )
    points = pick_points(build_pyramid(image, 1), Cells.about(100, RASTER))
    templates = Templates(*(field[None] for field in make_templates(image, points, RASTER, 0)))
    guess = truth.float().to(image.device)
    expected = project(guess, points)
    guess[:, :2, 2] += 0.6 / RASTER.unit
    found = align_patches(
        moved[0], templates, points[None], guess[None], RASTER, PINHOLE, 0, iterations=3, upright=upright
    )
    assert found.found.float().mean() > 0.7
    assert ((found.target - expected).norm(dim=-1)[found.found] * RASTER.unit).median() < 0.05
