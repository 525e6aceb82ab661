"""Summaries of frames, from which thresholds follow, so that none needs tuning to a clip."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..warping import every

CONTEXT = 8  # frames on each side of one that have a say in its mask
_SAMPLES = 1500  # pixels of a frame that a quantile is taken of


def frame_quantiles(values: Tensor, share: float, counted: Tensor | None = None) -> Tensor:
    """`[n, 1, 1, 1]` of images `[n, 1, h, w]`, over the pixels where `counted` is above 0. Without any, it is 0."""
    stride = max(1, round(math.sqrt(values[0].numel() / _SAMPLES)))
    sampled = every(stride, values)
    if counted is not None:
        sampled = torch.where(every(stride, counted) > 0, sampled, torch.inf)
    ranked = sampled.flatten(1).sort(1).values
    ranks = (share * (ranked.isfinite().sum(1, True) - 1)).long().clamp_(min=0)
    return ranked.gather(1, ranks).nan_to_num_(0.0, 0.0).view(-1, 1, 1, 1)


def over_time(values: Tensor) -> Tensor:  # [n, ...] of frames in order
    """The mean over the frames within `CONTEXT` of each."""
    times = torch.arange(len(values), device=values.device)
    is_near = ((times - times[:, None]).abs() <= CONTEXT).float()
    return ((is_near / is_near.sum(1, True)) @ values.flatten(1)).view_as(values)
