"""Fitting pictures of one shape into another."""

from __future__ import annotations

from torch import Tensor
from torch.nn.functional import pad

from ..geometry.camera import Size


def fitted(size: Size, bounds: Size) -> Size:
    """The largest size of this shape within `bounds`."""
    scale = min(bounds[0] / size[0], bounds[1] / size[1])
    width, height = (max(1, min(bound, round(side * scale))) for side, bound in zip(size, bounds, strict=True))
    return width, height


def within(size: Size, side: int) -> Size:
    """Scaled down, if need be, so that neither side is longer than `side`."""
    return size if max(size) <= side else fitted(size, (side, side))


def margins(size: Size, bounds: Size) -> Size:
    """The left and the top one, of a picture in the middle of `bounds`."""
    return (bounds[0] - size[0]) // 2, (bounds[1] - size[1]) // 2


def letterboxed(frames: Tensor, size: Size) -> Tensor:  # [n, C, h, w], centred on black
    wide, tall = size[0] - frames.shape[-1], size[1] - frames.shape[-2]
    left, top = margins((frames.shape[-1], frames.shape[-2]), size)
    return pad(frames, (left, wide - left, top, tall - top)) if wide or tall else frames
