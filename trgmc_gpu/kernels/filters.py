"""Filters over the last two axes of any images, with the border repeated."""

import torch
from torch import Tensor

from .forms import kernel
from .reference import images as reference
from .types import Statistic

window = kernel(reference.window)
square_sums = kernel(reference.square_sums)
stretch = kernel(reference.stretch)
known_means = kernel(reference.known_means)
run_sums = kernel(reference.run_sums)


def known_mean(values: Tensor, axes: int = 1) -> Tensor:
    """Return the mean over that many last axes, without what is NaN."""
    return known_means(values.reshape(-1, values.shape[-axes:].numel())).view(values.shape[:-axes])


def blur(images: Tensor, radius: int) -> Tensor:
    return window(images, radius, Statistic.MEAN)


def dilate(images: Tensor, radius: int) -> Tensor:
    return _extreme(images, radius, Statistic.LARGEST)


def erode(images: Tensor, radius: int) -> Tensor:
    return _extreme(images, radius, Statistic.LEAST)


def halved(images: Tensor) -> Tensor:  # [..., 2 h, 2 w] float -> [..., h, w]
    return square_sums(images, 0.25)


def regridded(fields: Tensor, shape: tuple[int, int]) -> Tensor:  # [B, C, m, n] -> [B, C, *shape]
    """Return smooth fields on another even lattice between the same corners."""
    return stretch(fields, shape, True)


def _extreme(images: Tensor, radius: int, statistic: Statistic) -> Tensor:
    if images.dtype == torch.bool:
        return window(images.view(torch.uint8), radius, statistic).view(torch.bool)
    return window(images, radius, statistic)
