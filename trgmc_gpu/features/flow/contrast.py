"""Preparing frames for the flow, so that faint ground counts as much as a bright subject."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..pyramid import smooth

RIM = 3  # pixels that the contrast and the smoothing take off each edge
_BAR_LEVEL = 24  # grey levels; video's black is 16, and a codec's ringing adds a few
_SAMPLED = slice(None, None, 4)  # of rows and of columns; a sixteenth of the pixels shows the typical contrast


class Contrast(NamedTuple):
    images: Tensor  # [B, h - 6, w - 6] in -1 to 1, smoothed
    typical: Tensor  # [B, 1] the grey levels that became a half


def without_bars(images: Tensor, level: int) -> Tensor:  # [B, h, w] -> a copy
    """Black bars at the frame's edges never move, so they are made unknown."""
    known = images.nan_to_num(0.0)
    bars = []
    for along, across in ((1, 2), (2, 1)):
        is_lit = known.amax(along, True) > _BAR_LEVEL * 4**level
        lit_so_far = is_lit.cumsum(across)
        lit_in_all = lit_so_far.amax(across, True)
        is_outside = (lit_so_far == 0) | (lit_so_far == lit_in_all)
        bars.append(torch.where(is_outside & ~is_lit & (lit_in_all > 0), torch.nan, 0.0))
    return torch.add(images, bars[0], out=known).add_(bars[1])


def even_contrast(images: Tensor, level: int, floor: float) -> Contrast:  # [B, h, w]
    """Each pixel against its surroundings, squashed at the frame's typical contrast, so exposure does not matter.

    The surroundings are the median of four neighbours, so that a speck marks only its own place. The typical
    contrast is taken to be at least `floor` grey levels.
    """
    left, right, above, below = _neighbours(images)
    upper_middle = torch.maximum(left, right).clamp_(max=torch.maximum(above, below))
    lower_middle = torch.minimum(left, right).clamp_(min=torch.minimum(above, below))
    contrast = lower_middle.add_(upper_middle).sub_(images[:, 2:-2, 2:-2], alpha=2)

    grey_level, size = 2 * 4**level, contrast.abs()
    geometric_mean = (size[:, _SAMPLED, _SAMPLED] + grey_level / 4).log_().nanmean((1, 2), True).exp_()
    typical = geometric_mean.clamp_(min=floor * grey_level)
    evened = contrast.div_(size.add_(typical))
    return Contrast(smooth(evened).mul_(1 / 16), typical[:, 0] / grey_level)


def _neighbours(images: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:  # [B, h, w] -> [B, h - 4, w - 4] each
    """Two pixels to the left, to the right, above and below, which passes over the finest noise."""
    return images[:, 2:-2, :-4], images[:, 2:-2, 4:], images[:, :-4, 2:-2], images[:, 4:, 2:-2]
