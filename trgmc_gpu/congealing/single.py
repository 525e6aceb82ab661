"""Fitting each frame to partners that stay fixed: one robust 8x8 solve per frame."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import upload
from .equations import increment, linearise, normal_equations, softness, solve_step
from .links import Links


def fit_frames(
    links: Links,  # [F, P, L]
    homographies: Tensor,  # [F, P, 3, 3] partner to frame
    *,
    model: str,
    kernels: Sequence[float],
    freedom: float,
) -> Tensor:  # [F, P, 3, 3]
    """Reweighted least squares, under a Geman-McClure kernel of each width in turn (in standard deviations).

    `freedom` is the shear and perspective, in units, that the fit may add without evidence against the cost of one
    link. It keeps a few dots, or one row of points, from bending the frame.
    """
    rows = linearise(links, homographies)
    weight, residuals = torch.where(links.mask, links.weight, 0), rows[:, 8]
    damping = _damping(freedom, rows.dtype, rows.device)
    for number, kernel in enumerate(kernels):
        step = solve_step(normal_equations(rows, weight / softness(residuals, kernel).square_()), damping, model)
        if number < len(kernels) - 1:
            residuals = torch.bmm(pad(step, (0, 1), value=1.0).unsqueeze(1), rows.flatten(2)).view(residuals.shape)
    return increment(step)[:, None] @ homographies


@lru_cache(maxsize=32)
def _damping(freedom: float, dtype: torch.dtype, device: torch.device) -> Tensor:  # [8, 8]
    basis = torch.eye(8)
    bends = torch.stack([basis[0] - basis[4], basis[1] + basis[3], basis[6], basis[7]])
    return upload((bends.T @ bends + 0.02 * basis) / freedom**2, device, dtype)
