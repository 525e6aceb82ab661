"""The paper's reliability maps: a Gaussian on every keypoint whose links agree, clamped to eta and 1."""

from __future__ import annotations

import torch
from torch import Tensor

TAU = 1.0  # pixels, summed over x and y
SIGMA_PER_SCALE = 20.0  # the paper's c
ETA = 0.1


def reliability_at(
    queries: Tensor,  # [B, Q, 2]
    centres: Tensor,  # [B, N, 2]
    sigmas: Tensor,  # [B, N]
    counts: Tensor,  # [B, N] the reliable links that start at each centre
) -> Tensor:  # [B, Q]
    (x, y), (u, v) = queries[:, :, None].unbind(-1), centres[:, None].unbind(-1)
    exponents = ((x - u).square() + (y - v).square()) / (-2 * sigmas.square().clamp(min=1e-6))[:, None]
    return (exponents.clamp(min=-50).exp() * counts[:, None]).sum(-1).clamp(ETA, 1)


def reliability_maps(
    points: Tensor,  # [B, N, 3] x, y and sigma, which is 0 on padding
    size: tuple[int, int],
) -> Tensor:  # [B, H, W]
    """The same at every pixel. Gaussians are separable, so their sum is one matrix product."""
    x, y, sigma = points[..., None].unbind(-2)
    across, down = (
        torch.exp(
            (-0.5 * ((torch.arange(side, device=points.device) - centre) / sigma.clamp(min=1e-3)).square()).clamp(
                min=-30
            )
        )
        for side, centre in zip(size, (x, y), strict=True)
    )
    return ((down * (sigma > 0)).mT @ across).clamp(ETA, 1)
