"""Small filters on `[..., H, W]`, by shifted views: on the CPU these beat pooling and convolution.

With radii of 1 and 3 on one CPU core, Kornia's `box_blur` takes 11 to 16 times as long, and its `dilation` 4 to 45.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .reference.images import gradients

_EDGE = 4.0  # grey levels across two pixels of a shrunk frame; a weaker gradient has no reliable direction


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


def edge_directions(images: Tensor) -> Tensor:  # [B, h, w] -> [B, 2, h - 2, w - 2]; short where flat
    dx, dy = gradients(images)
    scale = (dx * dx).addcmul_(dy, dy).add_(_EDGE**2).rsqrt_()
    return torch.stack([dx.mul_(scale), dy.mul_(scale)], 1).nan_to_num_(0.0)
