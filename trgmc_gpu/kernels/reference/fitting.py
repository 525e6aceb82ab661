"""Fitting each frame to references that stay fixed: one reweighted 8x8 solve per frame."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...geometry import invert, project
from ..types import LinkTensors, Solution
from .equations import cauchy_divisor, increment, linearise, normal_equations


def fit(
    links: LinkTensors,
    homographies: Tensor,  # [F, P, 3, 3] reference to frame
    kernels: Sequence[float],
    damping: Tensor,  # [8, 8] positive definite
    is_free: Tensor,  # [8] bool: the entries of an update that may change
) -> Solution:
    """Linearise once, and solve under a Geman-McClure kernel of each width in turn (in standard deviations)."""
    source, target, sqrt_information, weight, mask = links
    is_used = mask & (weight != 0)
    linearisation = linearise(project(homographies, source), target, sqrt_information, is_used)
    weight = torch.where(is_used, weight, 0)
    both_free = is_free[:, None] & is_free
    prior = torch.where(both_free, damping, torch.eye(8, dtype=damping.dtype, device=damping.device))
    update = None
    for kernel in kernels:
        residuals = linearisation.residuals if update is None else linearisation.residuals_after(update)
        equations = normal_equations(linearisation, weight / cauchy_divisor(residuals, kernel).square())
        covariance = invert(torch.addcmul(prior, equations.hessian, both_free)) * both_free
        update = -(covariance @ equations.gradient)[..., 0].nan_to_num(0.0, 0.0, 0.0)

    assert update is not None
    fitted = increment(update)[:, None] @ homographies
    return Solution(
        fitted, covariance, torch.where(mask, deviations(project(fitted, source), target, sqrt_information), torch.inf)
    )


def deviations(expected: Tensor, target: Tensor, sqrt_information: Tensor) -> Tensor:  # [..., 2], [..., 4] -> [...]
    """Each link's error in its own standard deviations."""
    x, y = (expected - target).unbind(-1)
    a, b, c, d = sqrt_information.unbind(-1)
    return torch.hypot((a * x).addcmul_(b, y), (c * x).addcmul_(d, y))
