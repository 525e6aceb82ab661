"""Fitting pictures of one shape into another."""

from __future__ import annotations

from torch import Tensor
from torch.nn.functional import pad

from ..camera import Size


def fitted(size: Size, bounds: Size) -> Size:
    """The largest size of this shape within `bounds`."""
    scale = min(bounds[0] / size[0], bounds[1] / size[1])
    width, height = (max(1, min(bound, round(side * scale))) for side, bound in zip(size, bounds, strict=True))
    return width, height


def letterboxed(frames: Tensor, size: Size) -> Tensor:  # [n, C, h, w], centred on black
    wide, tall = size[0] - frames.shape[-1], size[1] - frames.shape[-2]
    return pad(frames, (wide // 2, wide - wide // 2, tall // 2, tall - tall // 2)) if wide or tall else frames
