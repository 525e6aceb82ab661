"""What the pixels themselves say of a motion between neighbours, apart from the blocks that it was fitted to."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor

from ..camera import Camera
from ..features.filters import blur
from ..features.flow import Blocks, Flow
from ..features.pyramid import sample
from ..features.raster import R2_STEPS, Raster
from ..runtime.devices import upload

_PIXELS = 768  # asked of each pair; a layer on a tenth of the view still gets dozens
_NOISE, _MAX_DIFFERENCE = 1.0, 8.0  # grey levels; less says nothing, and more only says that something else is there
_BLOCK_RADIUS = 2  # pixels of the thumbnail, over which a block's brightness is taken


def explained_area(
    images: Tensor,  # [B + 1, h, w] on the blocks' level
    homographies: Tensor,  # [B, H, 3, 3] from each to the next
    blocks: Blocks,
    camera: Camera,
) -> Tensor:  # [B, H]
    """The grey levels a pixel that each motion explains better than the others do, over the whole picture."""
    raster = blocks.raster
    points = _pixel_sample(raster, images.device)
    moved = camera.transfer(homographies, points)
    before = _read(images[:-1], points.expand(len(moved), 1, -1, -1), raster)
    differences = (_read(images[1:], moved, raster) - before).mul_(4**-blocks.level)
    differences = torch.where(raster.contains(moved).all(1, True), differences, torch.nan)
    exposure = differences.clamp(-_MAX_DIFFERENCE, _MAX_DIFFERENCE).nanmean(2, True)
    errors = (differences - exposure).abs_().clamp_(_NOISE, _MAX_DIFFERENCE)
    return (errors.amax(1, True) - errors).nanmean(2).nan_to_num_(0.0)


def relighting(thumbnails: Tensor, flow: Flow, raster: Raster) -> Tensor:  # [B + 1, h, w] -> [B, N]
    """Grey levels by which each block has changed, beyond what exposure explains; NaN where it was not found."""
    means = blur(thumbnails, _BLOCK_RADIUS).mul_(4**-raster.top_level)
    before = torch.where(flow.found, _read(means[:-1], flow.source[:, None], raster)[:, 0], torch.nan)
    change = _read(means[1:], flow.target[:, None], raster)[:, 0] - before
    centred = before - before.nanmean(1, True)
    gain = (change * centred).nanmean(1, True) / centred.square().nanmean(1, True).clamp(min=1)
    return change - change.nanmean(1, True) - gain * centred


def _read(images: Tensor, points: Tensor, raster: Raster) -> Tensor:  # [B, h, w] and [B, H, M, 2] units -> [B, H, M]
    x, y = points.unbind(-1)
    return sample(images, torch.stack([x / raster.extent[0], y / raster.extent[1]], -1))


@lru_cache(maxsize=32)
def _pixel_sample(raster: Raster, device: torch.device) -> Tensor:  # [M, 2] units
    """Evenly scattered, on no lattice that a pattern could share, and between pixels as any warped point is."""
    fractions = (torch.arange(_PIXELS)[:, None] * torch.tensor(R2_STEPS, dtype=torch.float64)) % 1
    return upload((2 * fractions - 1) * torch.tensor(raster.extent), device, torch.float32)
