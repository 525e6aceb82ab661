"""Weighted residuals, 8x8 normal equations and steps, which every solver shares.

A step has the eight entries of the paper's p, and is composed at the identity: H <- (I + step) H.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry import identities, invert, project
from .links import Links

PARAMETERS = {"translation": slice(2, 6, 3), "affine": slice(0, 6), "homography": slice(0, 8)}


def linearise(
    links: Links,  # [F, P, L]
    homographies: Tensor,  # [F, P, 3, 3] partner to frame
) -> Tensor:  # [F, 9, P, 2, L]
    """Both rows of each link's Jacobian, with the residual as a ninth column, in standard deviations."""
    mask = links.mask.unsqueeze(-2)
    # Select rather than multiply: padding may hold NaN.
    warped = torch.where(mask, project(homographies, links.source).mT, 0)
    error_x, error_y = torch.where(mask, warped - links.target.mT, 0).chunk(2, -2)
    a, b = torch.where(mask, links.sharpness.mT, 0).contiguous().unflatten(-2, (2, 2)).unbind(-2)
    x, y = warped.contiguous().chunk(2, -2)
    ax, by = a * x, b * y
    depth = (ax + by).neg_()
    return torch.stack([ax, a * y, a, b * x, by, b, depth * x, depth * y, torch.addcmul(a * error_x, b, error_y)], 1)


def softness(residuals: Tensor, kernel: float) -> Tensor:  # [F, P, 2, L] -> [F, P, L]
    """1 + (error / kernel)^2. Dividing a weight by it gives Cauchy's kernel, and by its square Geman-McClure's."""
    first, second = residuals.unbind(-2)
    return torch.ones_like(first).addcmul_(first, first, value=kernel**-2).addcmul_(second, second, value=kernel**-2)


def normal_equations(
    rows: Tensor,  # [F, 9, P, 2, L]
    weight: Tensor,  # [F, P, L]
) -> Tensor:  # [F, 9, 9] holds J'WJ in [:8, :8] and J'We in [:8, 8]
    return torch.bmm((rows * weight.unsqueeze(1).unsqueeze(3)).flatten(2), rows.flatten(2).mT)


def solve_step(
    system: Tensor,  # [F, 9, 9]
    damping: Tensor,  # [8, 8]
    model: str,
) -> Tensor:  # [F, 8]; zero for a frame whose system is singular
    free = PARAMETERS[model]
    hessian, gradient = system.narrow(1, 0, 8).split_with_sizes([8, 1], 2)
    hessian = hessian + damping
    if model != "homography":
        hessian, gradient = hessian[:, free, free], gradient[:, free]
    return widen(torch.linalg.solve_ex(hessian, gradient).result.squeeze(2).nan_to_num(0.0, 0.0, 0.0).neg_(), model)


def widen(parameters: Tensor, model: str) -> Tensor:  # [..., 2, 6 or 8] -> [..., 8]
    if model == "homography":
        return parameters
    step = parameters.new_zeros((*parameters.shape[:-1], 8))
    step[..., PARAMETERS[model]] = parameters
    return step


def increment(step: Tensor) -> Tensor:  # [..., 8] -> [..., 3, 3]
    return pad(step, (0, 1)).unflatten(-1, (3, 3)) + identities(like=step)


def adjoint(homographies: Tensor) -> Tensor:  # [..., 3, 3] -> [..., 8, 8]
    """The matrix A for which H (I + step) = (I + A step) H, to first order and up to scale."""
    outer = homographies[..., :, None, :, None] * invert(homographies).mT[..., None, :, None, :]
    full = outer.flatten(-4, -3).flatten(-2)[..., :8]
    return full[..., :8, :] - identities(like=full).flatten()[:8, None] * full[..., 8:, :]
