"""Small filters on `[..., H, W]`, by shifted views: on the CPU these beat pooling and convolution."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import interpolate


def _window(images: Tensor, radius: int, combine: Callable[..., Tensor]) -> Tensor:
    """Combine over a square, with the border repeated."""
    for dim in (-1, -2):
        length = images.shape[dim]
        first, last = images.narrow(dim, 0, 1), images.narrow(dim, length - 1, 1)
        padded = torch.cat([first] * radius + [images] + [last] * radius, dim)
        images = combine(padded.narrow(dim, 0, length), padded.narrow(dim, 1, length))
        for offset in range(2, 2 * radius + 1):
            combine(images, padded.narrow(dim, offset, length), out=images)
    return images


def dilate(images: Tensor, radius: int) -> Tensor:
    return _window(images, radius, torch.maximum)


def erode(images: Tensor, radius: int) -> Tensor:
    return _window(images, radius, torch.minimum)


def blur(images: Tensor, radius: int) -> Tensor:
    return _window(images, radius, torch.add).mul_((2 * radius + 1) ** -2)


def shrink(images: Tensor, factor: int) -> Tensor:  # [B, C, H, W] float
    """Near enough to the mean of each square for smooth fields; exact for a factor of 2."""
    return interpolate(images, [max(1, side // factor) for side in images.shape[-2:]], mode="bilinear")


def enlarge(images: Tensor, like: Tensor) -> Tensor:  # [B, C, h, w] to the height and width of `like`
    return interpolate(images, like.shape[-2:], mode="bilinear")
