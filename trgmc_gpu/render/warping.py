"""Resampling frames through Kornia, with the coverage that its own warps do not report."""

from __future__ import annotations

import torch
from torch import Tensor

from ..camera import Maps, Size


def resample(images: Tensor, maps: Maps, mode: str = "bilinear", padding: str = "border") -> Tensor:
    """`images` `[B or 1, C, H, W]` at `maps`. Repeating the border keeps edges from darkening."""
    from kornia.geometry.transform import remap

    images = images.expand(len(maps[0]), -1, -1, -1)
    return remap(images, *maps, mode=mode, padding_mode=padding, align_corners=False, normalized_coordinates=True)


def inset(maps: Maps, source_size: Size) -> Tensor:  # [B, 1, h, w]
    """How far inside the source's edge each sample lies, in its pixels; negative outside."""
    x, y = ((1 - values.abs()) * (side / 2) for values, side in zip(maps, source_size, strict=True))
    return torch.minimum(x, y)[:, None]


def as_bytes(images: Tensor) -> Tensor:  # float in 0 to 255, which it overwrites
    return images.add_(0.5).clamp_(0, 255).to(torch.uint8)
