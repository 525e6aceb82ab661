"""Image pyramids and sampling. Pixels that must not be used are NaN, which spreads to whatever touches them."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ..runtime.devices import upload
from .raster import Raster

Pyramid = list[Tensor]  # level n is [B, h / 2**n, w / 2**n], and holds sums of 4**n pixels


def halve(images: Tensor) -> Tensor:  # [..., h, w]
    """Sums of 2x2 pixels; on the CPU this is over twice as fast as `avg_pool2d`.

    Kornia's `pyrdown`, which blurs first, takes 70 times as long or more.
    """
    rows = images[..., 0::2, :] + images[..., 1::2, :]
    return rows[..., 0::2] + rows[..., 1::2]


def build_pyramid(images: Tensor, top_level: int) -> Pyramid:  # [B, h, w] float32 or uint8
    """Level 0 keeps the type of `images`; the others are float32."""
    pyramid = [images]
    if images.dtype == torch.uint8 and top_level > 0:
        # Read as wider integers, neighbours add without strided access, and the full frame never becomes floats.
        pairs = images.view(torch.int16)
        columns = (pairs >> 8).bitwise_and_(255).add_(pairs & 255)
        sums = columns[:, 0::2] + columns[:, 1::2]
        pyramid.append(sums.float())
        if top_level > 1:
            rows = (sums[:, 0::2] + sums[:, 1::2]).view(torch.int32)
            pyramid.append((rows >> 16).add_(rows & 65535).float())
    while len(pyramid) <= top_level:
        pyramid.append(halve(pyramid[-1]))
    return pyramid


def smooth(images: Tensor) -> Tensor:  # [..., h, w] -> [..., h - 2, w - 2], 16 times as bright
    """A 3x3 binomial filter. On the CPU, Kornia's `gaussian_blur2d` takes 2.7 to 25 times as long, by version."""
    rows = (images[..., :-2, :] + images[..., 2:, :]).add_(images[..., 1:-1, :], alpha=2)
    return (rows[..., :-2] + rows[..., 2:]).add_(rows[..., 1:-1], alpha=2)


def gradients(images: Tensor) -> tuple[Tensor, Tensor]:  # [..., h, w] -> twice [..., h - 2, w - 2]
    """Differences across two pixels, in x and in y. On the CPU, Kornia's `spatial_gradient` takes 30 times as long."""
    return images[..., 1:-1, 2:] - images[..., 1:-1, :-2], images[..., 2:, 1:-1] - images[..., :-2, 1:-1]


def sample(images: Tensor, grid: Tensor, padding: str = "border") -> Tensor:  # [B, h, w], [B, m, n, 2] -> [B, m, n]
    return grid_sample(images[:, None], grid, padding_mode=padding, align_corners=False)[:, 0]


def sample_patches(
    images: Tensor,  # [B, h, w] any level
    frames: Tensor,  # [B, ..., 6, N] each patch's centre x, y and its 2x2 axes by rows, in units
    raster: Raster,
    *,
    side: int,
    pitch: float,
) -> Tensor:  # [B, ..., N, side * side]
    """Grids cost more than sampling, so one wide product makes them, straight in `grid_sample`'s coordinates."""
    grid = frames.mT.reshape(-1, 6) @ _grid_basis(raster, side, pitch, images.device)
    patches = sample(images.float(), grid.view(len(images), -1, side * side, 2))
    return patches.view(*frames.shape[:-2], frames.shape[-1], side * side)


def crop_patches(images: Tensor, corners: Tensor, side: int) -> Tensor:  # [B, h, w], [B, ..., 2, N] whole pixels
    """Squares `[B, ..., N, side * side]`, moved inside where they are not. Copying rows beats sampling by far."""
    count, height, width = images.shape
    limits, offsets = _crop_tables(count, height, width, side, images.device)
    x, y = corners.long().clamp_(min=0).minimum(limits).unbind(-2)
    starts = x.add(y, alpha=width).view(count, -1, 1) + offsets
    return images.reshape(-1).unfold(0, side, 1).index_select(0, starts.view(-1)).view(*x.shape, -1).float()


def shift_patches(images: Tensor, corners: Tensor, side: int) -> Tensor:  # [B, h, w], [B, ..., 2, N] pixels
    """The same between pixels. Upright patches share their bilinear weights, so two blends of whole rows do it."""
    whole = corners.floor()
    right, down = (corners - whole)[..., None].unbind(-3)
    flat = crop_patches(images, whole.nan_to_num_(), side + 1)
    flat = torch.lerp(flat[..., :-1], flat[..., 1:], right)
    flat = torch.lerp(flat[..., : -side - 1], flat[..., side + 1 :], down)
    return flat.unfold(-1, side, side + 1).flatten(-2)


@lru_cache(maxsize=256)
def _crop_tables(count: int, height: int, width: int, side: int, device: torch.device) -> tuple[Tensor, Tensor]:
    offsets = width * (height * torch.arange(count)[:, None, None] + torch.arange(side))
    return upload(torch.tensor([[width - side], [height - side]]), device), upload(offsets, device)


@lru_cache(maxsize=128)
def _grid_basis(raster: Raster, side: int, pitch: float, device: torch.device) -> Tensor:  # [6, side * side * 2]
    steps = (torch.arange(side) - (side - 1) / 2) * pitch
    x, y = (offsets.flatten() for offsets in torch.meshgrid(steps, steps, indexing="xy"))
    basis = torch.zeros(6, side * side, 2)
    basis[0, :, 0], basis[2, :, 0], basis[3, :, 0] = 1, x, y
    basis[1, :, 1], basis[4, :, 1], basis[5, :, 1] = 1, x, y
    return upload((basis / torch.tensor(raster.extent)).flatten(1), device)
