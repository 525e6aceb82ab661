"""Seeing two views blend: in a dissolve, each block grows brighter or darker at a steady pace."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import kernels
from ..features.filters import blur
from ..features.flow import Flow
from ..features.raster import Raster
from ..geometry import identities

_BLOCK_RADIUS = 2  # pixels of the thumbnail, over which a block's brightness is taken
_REPEAT = 0.25  # of the change in a step beside it; with less, a frame is the one before, encoded again


def relighting(thumbnails: Tensor, flow: Flow, raster: Raster) -> Tensor:  # [B + 1, h, w] -> [B, N]
    """Grey levels by which each block has changed, beyond what exposure explains; NaN where it was not found."""
    means, pitch = blur(thumbnails, _BLOCK_RADIUS), raster.pitch(raster.top_level)
    unmoved = identities(len(flow.source), 1, like=means)
    before = torch.where(flow.found, kernels.sample(means[:-1], flow.source, unmoved, pitch)[:, 0], torch.nan)
    change = kernels.sample(means[1:], flow.target, unmoved, pitch)[:, 0] - before
    centred = before - before.nanmean(1, True)
    gain = (change * centred).nanmean(1, True) / centred.square().nanmean(1, True).clamp(min=1)
    return change - change.nanmean(1, True) - gain * centred


def blending(relit: Tensor, change: Tensor) -> Tensor:  # [B, N] and [B] -> [B]
    """Grey levels by which the blocks go on changing as they did in the step before. Noise and flicker do not."""
    is_repeat = change < _REPEAT * torch.maximum(change.roll(1), change.roll(-1))
    latest = torch.arange(len(change), device=change.device).masked_fill(is_repeat, 0).cummax(0).values
    before = latest[(latest - 1).clamp(min=0)]
    persistence = relit[latest] * relit[before] * (latest > before)[:, None]
    pace = persistence.nanmedian(1).values.clamp(min=0).sqrt()
    balance = (persistence.sign() + 0 * persistence).nanmean(1)  # `sign` would make NaN count as 0
    return (pace * balance).nan_to_num(0.0)
