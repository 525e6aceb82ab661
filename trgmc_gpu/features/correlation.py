"""The coarse shift between thumbnails, by FFT correlation."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import upload
from ..geometry import homogeneous, invert, lattice, translations
from .pyramid import Pyramid, sample
from .raster import Raster


def thumbnails(pyramid: Pyramid, raster: Raster) -> Tensor:  # [B, h, w] in -1 to 1
    """Local contrast, squashed so that faint ground counts nearly as much as a bright shirt."""
    images = pyramid[raster.top_level]
    around = images[:, 2:-2, 4:] + images[:, 2:-2, :-4] + images[:, 4:, 2:-2] + images[:, :-4, 2:-2]
    contrast = around.sub_(images[:, 2:-2, 2:-2], alpha=4)
    return pad((contrast / (contrast.abs() + 4 * 4**raster.top_level)).nan_to_num_(0.0), (2, 2, 2, 2))


def warp_level(images: Tensor, homographies: Tensor, raster: Raster) -> Tensor:  # [B, h, w] and [B, 3, 3]
    """Warp any level of a pyramid; what the homographies leave uncovered is 0."""
    pixels, to_grid = _pixel_centres(raster, (raster.width // images.shape[-1]).bit_length() - 1, images.device)
    plane, depth = ((invert(homographies) * to_grid) @ pixels).split_with_sizes([2, 1], 1)
    grid = torch.stack((plane / depth.clamp(min=1e-6)).unbind(1), -1)
    return sample(images, grid.view(*images.shape, 2), "zeros")


def find_shift(
    expected: Tensor,  # [B, h, w]
    seen: Tensor,  # [B, h, w]
    raster: Raster,
) -> Tensor:  # [B, 3, 3] the translation that takes `expected` to `seen`
    return translations(_search_space(raster, seen.device)[1][_scores(expected, seen, raster).argmax(-1)])


def best_correlation(expected: Tensor, seen: Tensor, raster: Raster) -> Tensor:  # [B, h, w] twice -> [B] in -1 to 1
    norms = expected.norm(dim=(1, 2)) * seen.norm(dim=(1, 2))
    return _scores(expected, seen, raster).amax(-1) / norms.clamp(min=1e-6)


def _scores(expected: Tensor, seen: Tensor, raster: Raster) -> Tensor:  # [B, shifts]
    shape, _, preference = _search_space(raster, seen.device)
    spectrum = torch.fft.rfft2(seen, shape) * torch.fft.rfft2(expected, shape).conj()
    return torch.fft.irfft2(spectrum, shape).flatten(1) * preference


@lru_cache(maxsize=32)
def _pixel_centres(raster: Raster, level: int, device: torch.device) -> tuple[Tensor, Tensor]:  # [3, h * w] and [3, 1]
    x, y = (edge - raster.pitch(level) / 2 for edge in raster.extent)
    centres = lattice((-x, -y), (x, y), raster.width >> level, raster.height >> level)
    to_grid = 1 / torch.tensor([*raster.extent, 1.0])[:, None]
    return upload(homogeneous(centres), device, torch.float32), upload(to_grid, device)


@lru_cache(maxsize=32)
def _search_space(raster: Raster, device: torch.device) -> tuple[tuple[int, int], Tensor, Tensor]:
    """The FFT's shape, the shift that each of its cells stands for, and a mild preference for small ones."""
    rows, columns = (16 * (((side >> raster.top_level) + 27) // 16) for side in (raster.height, raster.width))
    ys, xs = (torch.fft.fftfreq(side, 1 / side).round() for side in (rows, columns))
    shifts = torch.stack(torch.meshgrid(xs, ys, indexing="xy"), -1).view(-1, 2) * raster.pitch(raster.top_level)
    return (rows, columns), upload(shifts, device), upload(1 / (1 + shifts.square().sum(-1)), device)
