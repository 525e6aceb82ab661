"""Evening out contrast, so that faint ground counts as much as a bright subject, and exposure does not matter."""

from __future__ import annotations

import torch
from torch import Tensor

from ..types import Contrast
from .images import grey_levels, smooth

SAMPLED_STRIDE = 4  # of rows and of columns; a sixteenth of the pixels shows the typical contrast
LOG_OFFSET = 0.25  # grey levels; it keeps the logarithm of a flat place finite


def even_contrast(images: Tensor, min_contrast: float) -> Contrast:  # [B, h, w]
    """Each pixel against its surroundings, squashed at the frame's typical contrast or at `min_contrast`."""
    contrast = _local_contrast(grey_levels(images))
    size = contrast.abs()
    geometric_mean = (size[:, ::SAMPLED_STRIDE, ::SAMPLED_STRIDE] + LOG_OFFSET).log().nanmean((1, 2)).exp()
    typical = geometric_mean.nan_to_num(0.0).clamp(min=min_contrast)
    return Contrast(smooth(contrast / (size + typical[:, None, None])), typical)


def _local_contrast(images: Tensor) -> Tensor:  # [B, h, w] -> [B, h - 4, w - 4]
    """Against the median of four neighbours, so that a speck marks only its own place.

    They lie two pixels away, which passes over the finest noise.
    """
    left, right = images[:, 2:-2, :-4], images[:, 2:-2, 4:]
    above, below = images[:, :-4, 2:-2], images[:, 4:, 2:-2]
    upper_middle = torch.minimum(torch.maximum(left, right), torch.maximum(above, below))
    lower_middle = torch.maximum(torch.minimum(left, right), torch.minimum(above, below))
    return (upper_middle + lower_middle) / 2 - images[:, 2:-2, 2:-2]
