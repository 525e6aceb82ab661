"""Resampling frames through Kornia, with the coverage that its own warps do not report."""

from __future__ import annotations

import torch
from torch import Tensor

from .devices import upload
from .geometry import scale_and_shift

Size = tuple[int, int]
Maps = tuple[Tensor, Tensor]  # x and y [B, h, w]: -1 and 1 are the outer edges of the image that is sampled


def to_maps(size: Size) -> Tensor:  # [3, 3] from pixels
    return scale_and_shift(2 / size[0], 2 / size[1], 1 / size[0] - 1, 1 / size[1] - 1)


def pixel_rays(matrices: Tensor, size: Size, device: torch.device) -> Tensor:  # [B, 3, 3] -> [B, 3, h, w]
    """`matrices` applied to every pixel of an image of `size`."""
    a, b, c = upload(matrices, device, torch.float32)[..., None, None].unbind(2)
    x, y = (torch.arange(side, device=device, dtype=torch.float32) for side in size)
    return a * x + (b * y[:, None] + c)


def maps_of(rays: Tensor) -> Maps:  # [B, 3, h, w], which it overwrites
    """What lies behind the camera goes far outside, where `warp_perspective` would draw a ghost of it."""
    depth = rays[:, 2:].clamp_(min=1e-9)
    x, y = rays[:, :2].div_(depth).clamp_(-4, 4).unbind(1)
    return x, y


def homography_maps(sources: Tensor, source_size: Size, size: Size, device: torch.device) -> Maps:
    """Maps for `sources` `[B, 3, 3]`, which take each output pixel to its place in the input."""
    return maps_of(pixel_rays(to_maps(source_size) @ sources, size, device))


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
