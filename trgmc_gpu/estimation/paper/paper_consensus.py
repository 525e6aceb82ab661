"""Vector field consensus (Ma et al.), in its sparse form and at its authors' defaults, for many pairs at once."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...geometry import lattice
from ...runtime.devices import upload

_BETA = 0.1  # of the Gaussian kernel
_LAMBDA = 3.0  # smoothness
_OUTLIER_AREA = 10.0  # of the uniform cloud, in standardised coordinates
_INLIER_SHARE = 0.9  # at the start
_THRESHOLD = 0.75  # on the posterior
_MIN_POSTERIOR = 1e-5  # keeps the system solvable
_TOLERANCE = 1e-3  # on the change of the variance
_MIN_SHARE, _MAX_SHARE = 0.05, 0.95  # of inliers; at 0 or 1 the estimate could never change again
_MAX_ITERATIONS = 500
_CHECK_EVERY = 20  # iterations between waits for the device


def vector_field_consensus(
    source: Tensor,  # [B, N, 2] float64
    target: Tensor,  # [B, N, 2]
    mask: Tensor,  # [B, N] bool
) -> tuple[Tensor, Tensor]:  # [B, N] the inliers, and [B] their scatter about the field, in the units of `target`
    """Fit a smooth motion field and a uniform cloud of outliers by expectation-maximisation."""
    count = mask.sum(-1, keepdim=True).clamp(min=1).to(source.dtype)
    positions, _ = _standardised(source, mask, count)
    ends, scale = _standardised(target, mask, count)
    motion = ends - positions
    controls = upload(lattice((-1.5, -1.5), (1.5, 1.5), 4, 4), source.device)
    basis, kernel = _gaussian(positions, controls), _gaussian(controls, controls)
    ridge = 1e-11 * torch.eye(len(controls), dtype=source.dtype, device=source.device)

    misfit = motion.square().sum(-1)
    variance = (misfit.sum(-1, keepdim=True) / (2 * count)).clamp(min=1e-8)
    share, active = torch.full_like(variance, _INLIER_SHARE), torch.ones_like(variance, dtype=torch.bool)
    for iteration in range(1, _MAX_ITERATIONS + 1):
        posterior = _posterior(misfit, variance, share).clamp(min=_MIN_POSTERIOR) * mask
        weighted = (basis * posterior[..., None]).mT
        system = weighted @ basis + _LAMBDA * variance[..., None] * kernel + ridge
        coefficients = torch.linalg.solve_ex(system, weighted @ motion).result
        fitted = (motion - basis @ coefficients).square().sum(-1)
        narrower = (posterior * fitted).sum(-1, keepdim=True) / (2 * posterior.sum(-1, keepdim=True))
        narrower = narrower.nan_to_num(1.0).clamp(min=1e-8)
        inliers = ((posterior > _THRESHOLD).sum(-1, keepdim=True) / count).clamp(_MIN_SHARE, _MAX_SHARE)
        settled = (narrower - variance).abs() < _TOLERANCE * variance
        misfit, variance = torch.where(active, fitted, misfit), torch.where(active, narrower, variance)
        share, active = torch.where(active, inliers, share), active & ~settled
        if iteration % _CHECK_EVERY == 0 and not active.any():
            break
    return mask & (_posterior(misfit, variance, share) > _THRESHOLD), (variance.sqrt() * scale)[:, 0]


def _standardised(points: Tensor, mask: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    points = torch.where(mask[..., None], points, 0)
    centred = (points - points.sum(1, keepdim=True) / count[..., None]) * mask[..., None]
    scale = (centred.square().sum((1, 2))[:, None] / count).sqrt().clamp(min=1e-6)
    return centred / scale[..., None], scale


def _gaussian(points: Tensor, controls: Tensor) -> Tensor:  # [..., N, 2] and [M, 2] -> [..., N, M]
    distances = points.square().sum(-1, keepdim=True) - 2 * points @ controls.T + controls.square().sum(-1)
    return torch.exp(-_BETA * distances)


def _posterior(misfit: Tensor, variance: Tensor, share: Tensor) -> Tensor:
    inlier = torch.exp((-misfit / (2 * variance)).clamp(min=-80))
    return inlier / (inlier + 2 * math.pi * variance * (1 - share) / (share * _OUTLIER_AREA))
