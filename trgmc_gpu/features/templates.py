"""Choosing a keyframe's 8x8 patches, and computing once all that aligning them needs."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from ..geometry import lattice
from ..runtime.devices import upload
from .pyramid import Pyramid, crop_patches, gradients, halve
from .raster import CORNER_PITCH, Cells, Raster

SIDE = 8  # pixels of a level
AREA = SIDE * SIDE
_PIXEL_NOISE = 0.5  # grey levels that rounding and compression leave in the cleanest video
_NOISE_GROWTH = 3  # per level; a sum of four pixels has between twice (independent) and four times (alike) their noise
_BLOCK_NOISE = 0.7  # grey levels that a codec freezes in flat blocks, which would vote for no motion
_EDGE_CREDIT = 0.01  # of the gradient energy; where a cell has no corner, its best edge is taken
_ALONG_EDGE_DAMPING = 0.01  # of the strong direction's energy; it keeps a patch from sliding along an edge
_EDGE_MARGIN = 4.9  # pixels of a level: half a patch with its rim, less a rounding error


class Structure(NamedTuple):
    """What each patch's gradients say, with the N patches on the last axis. Energies are relative to the patch's."""

    cos: Tensor  # [..., 1, N] of the direction of strongest gradient
    sin: Tensor  # [..., 1, N]
    energies: Tensor  # [..., 2, N] of the gradient in that direction, and across it
    noise: Tensor  # [..., 1, N] its energy; infinite for a patch that is not wholly known
    distortion_bias: Tensor  # [..., 8, N] how far each entry of a small 2x2 distortion misleads each of the two steps

    @property
    def cornerness(self) -> Tensor:  # [..., 1, N] the smaller eigenvalue of the structure tensor
        return self.energies[..., 1:, :]


class Templates(NamedTuple):
    filters: Tensor  # [..., N, 3, 64] give the step along the strong and the weak direction, and the gain
    packed_structure: Tensor  # [..., N, 13] one row per patch, so that choosing patches is one gather

    def structure(self) -> Structure:
        return Structure(*self.packed_structure.mT.contiguous().split_with_sizes([1, 1, 2, 1, 8], -2))


def pick_points(pyramid: Pyramid, cells: Cells) -> Tensor:  # [B, cells, 2]
    """The centre of the most corner-like patch in each cell, by Noble's measure on level 1."""
    raster = cells.raster
    dx, dy = gradients(pyramid[1][:, 1:-1, 1:-1])
    blocks = halve(torch.stack([dx * dx, dy * dy, dx * dy]))
    rows = blocks[..., :-1, :] + blocks[..., 1:, :]
    xx, yy, xy = rows[..., :-1] + rows[..., 1:]
    trace = xx + yy
    score = ((xx * yy - xy * xy) / (trace + 1) + _EDGE_CREDIT * trace).nan_to_num(-1.0)
    _, index = max_pool2d(score[:, None], cells.side // CORNER_PITCH, ceil_mode=True, return_indices=True)
    index, columns = index.flatten(1), score.shape[-1]
    x = CORNER_PITCH * (index % columns) + (SIDE - raster.width / 2)
    y = CORNER_PITCH * (index // columns) + (SIDE - raster.height / 2)
    return torch.stack([x, y], -1) / raster.unit


def make_templates(images: Tensor, points: Tensor, raster: Raster, level: int) -> Templates:  # [B, h, w], [B, N, 2]
    """The inverse-compositional filters. `pick_points` puts a patch on whole pixels of the first three levels."""
    patches = crop_patches(images, patch_corners(points.mT, raster, level).round() - 1, SIDE + 2)
    to_terms, offsets = _template_terms(images.device)
    terms = ((patches - patches[..., :1]) @ to_terms).nan_to_num_(0.0).unflatten(-1, (3, AREA))  # dx, dy, values
    energy = terms[..., -1, :].square().sum(-1).clamp(min=1e-6)
    terms = terms * energy.rsqrt()[..., None, None]
    dx, dy, values = terms.unbind(-2)
    dx, dy = _without_gain(dx, values), _without_gain(dy, values)

    # The eigenvectors and eigenvalues of the structure tensor.
    xx, yy, xy = (dx * dx).sum(-1), (dy * dy).sum(-1), (dx * dy).sum(-1)
    angle = 0.5 * torch.atan2(2 * xy, xx - yy)
    cos, sin = angle.cos(), angle.sin()
    mean, half_gap = (xx + yy) / 2, torch.hypot((xx - yy) / 2, xy)
    strong, weak = mean + half_gap, (mean - half_gap).clamp(min=0)

    over_strong = 1 / (strong + 1e-3)
    over_weak = 1 / (weak + _ALONG_EDGE_DAMPING * strong + 1e-3)
    strong_filter = torch.addcmul(dx * (cos * over_strong)[..., None], dy, (sin * over_strong)[..., None])
    weak_filter = torch.addcmul(dy * (cos * over_weak)[..., None], dx, (sin * over_weak)[..., None], value=-1)
    filters = torch.stack([strong_filter, weak_filter, values], -2)

    noise = AREA * max(_PIXEL_NOISE * _NOISE_GROWTH**level, _BLOCK_NOISE) ** 2 / energy
    known = raster.contains(points, _EDGE_MARGIN * raster.pitch(level)) & patches.sum(-1).isfinite()
    noise = torch.where(known, noise, torch.inf)
    distortion_bias = ((filters[..., :2, None, :] * terms[..., None, :2, :]) @ offsets).flatten(-3)
    return Templates(filters, torch.cat([torch.stack([cos, sin, strong, weak, noise], -1), distortion_bias], -1))


def patch_corners(centres: Tensor, raster: Raster, level: int) -> Tensor:  # [..., 2, N] units -> pixels of the level
    return torch.add(_corner_at_origin(raster, level, centres.device), centres, alpha=1 / raster.pitch(level))


def _without_gain(gradient: Tensor, values: Tensor) -> Tensor:  # [..., 64] each; `values` has unit length
    """Take out of a gradient what a change of gain could explain."""
    return torch.addcmul(gradient, values, (gradient * values).sum(-1, keepdim=True), value=-1)


@lru_cache(maxsize=128)
def _corner_at_origin(raster: Raster, level: int, device: torch.device) -> Tensor:  # [2, 1]
    return upload(torch.tensor([[raster.width >> level], [raster.height >> level]]) / 2 - SIDE / 2, device)


@lru_cache(maxsize=8)
def _template_terms(device: torch.device) -> tuple[Tensor, Tensor]:  # [100, 3 * 64] and [64, 2]
    """The linear map from a patch with a rim to its two gradients and values, each less its mean; and pixel offsets."""
    impulses = torch.eye((SIDE + 2) ** 2).view(-1, SIDE + 2, SIDE + 2)
    dx, dy = gradients(impulses)
    terms = torch.stack([dx / 2, dy / 2, impulses[:, 1:-1, 1:-1]], 1).flatten(2)
    offsets = lattice((0.5 - SIDE / 2,) * 2, (SIDE / 2 - 0.5,) * 2, SIDE, SIDE).float()
    return upload((terms - terms.mean(-1, keepdim=True)).flatten(1), device), upload(offsets, device)
