"""The coarse shift between thumbnails, by FFT correlation."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...geometry import translations
from ...kernels import correlate, spectra_of
from ...kernels.types import Pyramid
from ...runtime.devices import upload
from .raster import Raster

_HALF_CONTRAST = 4  # grey levels of Laplacian that count half as much as the strongest edge
_MIN_PADDING = 12  # thumbnail pixels of zeros, so that ordinary shifts do not wrap around
_COST_PER_PIXEL = 0.04  # of correlation; a fence matches as well one period on, but the shorter step is likelier
_FFT_MULTIPLE = 16  # sizes with small factors transform fastest


class _SearchSpace(NamedTuple):
    shape: tuple[int, int]  # of the FFT
    shifts: Tensor  # [cells, 2] units: what each cell stands for
    preference: Tensor  # [cells] a mild one, for small shifts
    preference_between_neighbours: Tensor  # [rows, columns] a firm one


def thumbnails(pyramid: Pyramid, raster: Raster) -> Tensor:  # [B, h, w] in -1 to 1
    """Local contrast, squashed so that faint ground counts nearly as much as a bright shirt."""
    images = pyramid[raster.top_level]
    around = images[:, 2:-2, 4:] + images[:, 2:-2, :-4] + images[:, 4:, 2:-2] + images[:, :-4, 2:-2]
    contrast = around.sub_(images[:, 2:-2, 2:-2], alpha=4)
    squashed = contrast / (contrast.abs() + _HALF_CONTRAST)
    return pad(squashed.nan_to_num_(0.0), (2, 2, 2, 2))


def find_shift(
    expected: Tensor,  # [B, h, w]
    seen: Tensor,  # [B, h, w]
    raster: Raster,
) -> Tensor:  # [B, 3, 3] the translation that takes `expected` to `seen`
    space = _search_space(raster, seen.device)
    correlation = correlate(spectra_of(expected, space.shape), spectra_of(seen, space.shape), space.shape)
    scores = correlation[: len(seen)].flatten(1) * space.preference
    return translations(space.shifts[scores.argmax(-1)])


def preference_between_neighbours(raster: Raster, device: torch.device) -> Tensor:  # [m, n]
    """What a correlation counts for at each shift, in the order of an FFT."""
    return _search_space(raster, device).preference_between_neighbours


@lru_cache(maxsize=32)
def _search_space(raster: Raster, device: torch.device) -> _SearchSpace:
    padded = ((side >> raster.top_level) + _MIN_PADDING for side in (raster.height, raster.width))
    rows, columns = (side + -side % _FFT_MULTIPLE for side in padded)
    ys, xs = (torch.fft.fftfreq(side, 1 / side).round() for side in (rows, columns))
    pixels = torch.stack(torch.meshgrid(xs, ys, indexing="xy"), -1).view(-1, 2)
    shifts = pixels * raster.pitch(raster.top_level)
    preference = 1 / (1 + shifts.square().sum(-1))
    between_neighbours = 1 / (1 + _COST_PER_PIXEL * pixels.norm(dim=-1))
    tables = shifts, preference, between_neighbours.view(rows, columns)
    return _SearchSpace((rows, columns), *(upload(table, device) for table in tables))
