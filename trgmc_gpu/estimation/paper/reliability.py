"""Equation 11, the reliability maps: a Gaussian on every keypoint whose links agree, clamped to eta and 1."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry import invert
from ...geometry.camera import PINHOLE, Size
from ...runtime.batching import Batcher
from .links import MIN_LINKS, KeyframeLinks

TAU = 1.0  # pixels, summed over x and y
SIGMA_PER_SCALE = 20.0  # the paper's c
ETA = 0.1
MAX_ERROR = 10.0  # pixels; a frame that ends further than this from its links has not been aligned


class Gaussians(NamedTuple):
    centres: Tensor  # [K, M, 2] float64 pixels: the keypoints
    sigmas: Tensor  # [K, M]
    counts: Tensor  # [K, M] the reliable links that start at each centre


def reliable_points(table: KeyframeLinks, poses: Tensor, scales: Tensor) -> tuple[Gaussians, Tensor]:
    """The keyframes' Gaussians, from their keypoints' `scales` `[K, M]`; and each one's typical error `[K]`."""
    common = PINHOLE.transfer(poses, table.points)

    def work(part: slice) -> tuple[Tensor, Tensor]:
        ends, mask = common.flatten(0, 1)[table.ends[part]], table.scales[part] > 0
        is_reliable = mask & ((ends - common[part, None]).abs().sum(-1) < TAU)
        return is_reliable.sum(1), typical_error(table.points[part, None], ends, mask, poses[part])

    counts, errors = Batcher(poses.device).run(work, len(poses), 100 * table.ends[0].numel())
    sigmas = SIGMA_PER_SCALE * scales / scales.amax().clamp(min=1e-6)
    return Gaussians(table.points, sigmas, counts), errors


def typical_error(
    points: Tensor,  # [F, P, L, 2] in each frame
    ends: Tensor,  # [F, P, L, 2] of their links, in common coordinates
    mask: Tensor,  # [F, P, L]
    poses: Tensor,  # [F, 3, 3]
) -> Tensor:  # [F] in the frame's own pixels; NaN without enough links
    distances = (PINHOLE.transfer(invert(poses[:, None]), ends) - points).norm(dim=-1)
    total = torch.where(mask, distances.clamp(max=2 * MAX_ERROR), 0).sum((1, 2))
    count = mask.sum((1, 2))
    return torch.where(count >= MIN_LINKS, total / count, torch.nan)


def reliability_at(queries: Tensor, gaussians: Gaussians) -> Tensor:  # [K, Q, 2] -> [K, Q]
    x, y = queries[:, :, None].unbind(-1)
    centre_x, centre_y = gaussians.centres.to(queries.dtype)[:, None].unbind(-1)
    squared_distances = (x - centre_x).square() + (y - centre_y).square()
    exponents = squared_distances / (-2 * gaussians.sigmas.square().clamp(min=1e-6))[:, None]
    bells = exponents.clamp(min=-50).exp()  # subnormal numbers are slow
    return (bells * gaussians.counts[:, None]).sum(-1).clamp(ETA, 1)


def reliability_maps(
    points: Tensor,  # [B, N, 3] x, y and sigma, which is 0 on padding
    size: Size,
) -> Tensor:  # [B, H, W]
    """The same at every pixel. Gaussians are separable, so their sum is one matrix product."""
    x, y, sigma = points[..., None].unbind(-2)

    def bells(side: int, centres: Tensor) -> Tensor:  # [B, N, side]
        deviations = (torch.arange(side, device=points.device) - centres) / sigma.clamp(min=1e-3)
        return torch.exp((-0.5 * deviations.square()).clamp(min=-30))

    across, down = bells(size[0], x), bells(size[1], y)
    return ((down * (sigma > 0)).mT @ across).clamp(ETA, 1)
