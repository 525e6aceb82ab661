"""Evening out exposure and white balance, by one gain per frame and channel."""

from __future__ import annotations

import torch
from torch import Tensor

_DARK = 4.0  # keeps the logarithm of dark pixels from being all noise
_WIDTHS = (1.0, 0.3, 0.1, 0.05)  # of the robust kernel, in log brightness


def joint_gains(images: Tensor, weights: Tensor) -> Tensor:  # [S, 3, h, w] on one canvas, [S, 1, h, w] -> [S, 3, 1, 1]
    """The gains that make all frames agree where they overlap, and that stay near 1 overall."""
    logs = images.flatten(2).clamp(min=_DARK).log().double()
    seen = weight = (weights * _unclipped(images)).flatten(1).double()
    for width in _WIDTHS:
        # With each pixel's true value eliminated, the gains solve one small linear system.
        share = weight / weight.sum(0).clamp(min=1e-9)
        system = torch.diag(weight.sum(1) * 1.0005 + 1e-3) - weight @ share.T
        departures = logs - (share[:, None] * logs).sum(0)
        gains = torch.linalg.solve_ex(system, -(weight[:, None] * departures).sum(-1)).result
        evened = logs + gains[..., None]
        weight = seen / (1 + (evened - (share[:, None] * evened).sum(0)).square().mean(1) / width**2).square()
    return gains.exp().clamp(0.25, 4).float()[..., None, None]


def matching_gains(images: Tensor, reference: Tensor, usable: Tensor) -> Tensor:  # [B, 3, h, w] -> [B, 3, 1, 1]
    """The gains that bring `images` to `reference`, from most of the `usable` `[B, 1, h, w]` pixels."""
    stride = max(1, max(images.shape[-2:]) // 80)
    images, reference, usable = (values[..., ::stride, ::stride] for values in (images, reference, usable))
    ratios = (reference.clamp(min=_DARK) / images.clamp(min=_DARK)).log()
    gains, seen = torch.zeros_like(ratios[..., :1, :1]), usable * _unclipped(images) * _unclipped(reference)
    for width in _WIDTHS:
        weight = seen / (1 + (ratios - gains).square().mean(1, True) / width**2).square()
        gains = (weight * ratios).sum((2, 3), True) / (weight.sum((2, 3), True) + 1e-3)
    return gains.exp().clamp(0.25, 4)


def _unclipped(images: Tensor) -> Tensor:
    return (images.amax(1, True) < 250) & (images.amax(1, True) > 10)
