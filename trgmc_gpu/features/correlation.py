"""The coarse shift between thumbnails, by FFT correlation."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..camera import Camera
from ..geometry import invert, lattice, translations
from ..runtime.devices import upload
from .pyramid import Pyramid, sample
from .raster import Raster

_HALF_CONTRAST = 4  # grey levels of Laplacian that count half as much as the strongest edge
_MIN_PADDING = 12  # thumbnail pixels of zeros, so that ordinary shifts do not wrap around
_COST_PER_PIXEL = 0.06  # of correlation; a fence matches as well one period on, but the shorter step is likelier
_PEAK_RADIUS = 2  # pixels, which are still its own flanks
_MAX_RUNNER_UP = 0.6  # of the peak; photographs mostly give under 0.3, and bricks over 0.65
_FFT_MULTIPLE = 16  # sizes with small factors transform fastest


class _SearchSpace(NamedTuple):
    shape: tuple[int, int]  # of the FFT
    pixels: Tensor  # [cells, 2] int64: the shift that each cell stands for
    shifts: Tensor  # [cells, 2] the same in units
    preference: Tensor  # [cells] a mild one, for small shifts
    preference_between_neighbours: Tensor  # [cells] a firm one
    beside: Tensor  # [cells, 2, 2] int64: the cells before and after each, in x and in y


class Peaks(NamedTuple):
    main: Tensor  # [B, 2] int64 pixels: the shift that correlates best
    other: Tensor  # [B, 2] the best that is not near it


class FinePeak(NamedTuple):
    shift: Tensor  # [B, 2] pixels
    is_alone: Tensor  # [B] bool: no other shift correlates nearly as well


def thumbnails(pyramid: Pyramid, raster: Raster) -> Tensor:  # [B, h, w] in -1 to 1
    """Local contrast, squashed so that faint ground counts nearly as much as a bright shirt."""
    images = pyramid[raster.top_level]
    around = images[:, 2:-2, 4:] + images[:, 2:-2, :-4] + images[:, 4:, 2:-2] + images[:, :-4, 2:-2]
    contrast = around.sub_(images[:, 2:-2, 2:-2], alpha=4)
    squashed = contrast / (contrast.abs() + _HALF_CONTRAST * 4**raster.top_level)
    return pad(squashed.nan_to_num_(0.0), (2, 2, 2, 2))


def warp_level(
    images: Tensor,  # [B, h, w] any level of a pyramid
    homographies: Tensor,  # [B, 3, 3]
    raster: Raster,
    camera: Camera,
) -> Tensor:  # [B, h, w]; 0 where the homographies leave it uncovered
    level = (raster.width // images.shape[-1]).bit_length() - 1
    centres = _pixel_centres(raster, level, images.device)
    x, y = camera.transfer(invert(homographies), centres).unbind(-1)
    grid = torch.stack(
        [x / raster.extent[0], y / raster.extent[1]], -1
    )  # faster than `contiguous` on so short a last axis
    return sample(images, grid.view(*images.shape, 2), "zeros")


def find_shift(
    expected: Tensor,  # [B, h, w]
    seen: Tensor,  # [B, h, w]
    raster: Raster,
) -> Tensor:  # [B, 3, 3] the translation that takes `expected` to `seen`
    best = _scores(expected, seen, raster).argmax(-1)
    return translations(_search_space(raster, seen.device).shifts[best])


def best_correlation(expected: Tensor, seen: Tensor, raster: Raster) -> Tensor:  # [B, h, w] twice -> [B] in -1 to 1
    norms = expected.norm(dim=(1, 2)) * seen.norm(dim=(1, 2))
    return _scores(expected, seen, raster).amax(-1) / norms.clamp(min=1e-6)


def correlation_peaks(images: Tensor, raster: Raster, apart: int) -> Peaks:  # [B + 1, h, w] thumbnails
    """From each to the next, which is its neighbour in time. The other peak is over `apart` pixels from the main."""
    space = _search_space(raster, images.device)
    scores = _scores_of_neighbours(images, space)
    main = space.pixels[scores.max(1).indices]
    return Peaks(main, space.pixels[_clear_around(scores, main, apart, space).max(1).indices])


def fine_peak(images: Tensor, raster: Raster) -> FinePeak:  # [B + 1, h, w] thumbnails
    """The main one of `correlation_peaks`, moved to the top of a parabola along each axis."""
    space = _search_space(raster, images.device)
    scores = _scores_of_neighbours(images, space)
    peak, best = scores.max(1)
    before, after = scores.gather(1, space.beside[best].flatten(1)).view(-1, 2, 2).unbind(1)
    curvature = (2 * peak[:, None] - before - after).clamp(min=1e-6)
    main = space.pixels[best]
    runner_up = _clear_around(scores, main, _PEAK_RADIUS, space).amax(1)
    return FinePeak(main + (after - before) / (2 * curvature), runner_up < _MAX_RUNNER_UP * peak)


def _clear_around(scores: Tensor, peak: Tensor, radius: int, space: _SearchSpace) -> Tensor:  # [B, cells] and [B, 2]
    columns = space.shape[1]
    near_x = (space.pixels[:columns, 0] - peak[:, :1]).abs() <= radius
    near_y = (space.pixels[::columns, 1] - peak[:, 1:]).abs() <= radius
    return scores.masked_fill_((near_y[:, :, None] & near_x[:, None]).flatten(1), -torch.inf)


def _scores_of_neighbours(images: Tensor, space: _SearchSpace) -> Tensor:  # [B + 1, h, w] -> [B, cells]
    spectra = torch.fft.rfft2(images, space.shape)
    scores = torch.fft.irfft2(spectra[1:] * spectra[:-1].conj(), space.shape).flatten(1)
    return scores.mul_(space.preference_between_neighbours)


def _scores(expected: Tensor, seen: Tensor, raster: Raster) -> Tensor:  # [B, cells]
    space = _search_space(raster, seen.device)
    spectrum = torch.fft.rfft2(seen, space.shape) * torch.fft.rfft2(expected, space.shape).conj()
    return torch.fft.irfft2(spectrum, space.shape).flatten(1) * space.preference


@lru_cache(maxsize=32)
def _pixel_centres(raster: Raster, level: int, device: torch.device) -> Tensor:  # [h * w, 2] units
    x, y = (edge - raster.pitch(level) / 2 for edge in raster.extent)
    centres = lattice((-x, -y), (x, y), raster.width >> level, raster.height >> level)
    return upload(centres.T.contiguous(), device, torch.float32).T


@lru_cache(maxsize=32)
def _search_space(raster: Raster, device: torch.device) -> _SearchSpace:
    padded = ((side >> raster.top_level) + _MIN_PADDING for side in (raster.height, raster.width))
    rows, columns = (side + -side % _FFT_MULTIPLE for side in padded)
    ys, xs = (torch.fft.fftfreq(side, 1 / side).round() for side in (rows, columns))
    pixels = torch.stack(torch.meshgrid(xs, ys, indexing="xy"), -1).view(-1, 2)
    shifts = pixels * raster.pitch(raster.top_level)
    preference = 1 / (1 + shifts.square().sum(-1))
    between_neighbours = 1 / (1 + _COST_PER_PIXEL * pixels.norm(dim=-1))
    cells = torch.arange(rows * columns).view(rows, columns)
    beside = torch.stack([cells.roll(by, axis) for by in (1, -1) for axis in (1, 0)], -1).view(-1, 2, 2)
    tables = pixels.long(), shifts, preference, between_neighbours, beside
    return _SearchSpace((rows, columns), *(upload(table, device) for table in tables))
