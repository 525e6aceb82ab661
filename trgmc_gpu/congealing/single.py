"""Fitting each frame to partners that stay fixed: one robust 8x8 solve per frame."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..camera import Camera
from ..runtime.devices import upload
from .equations import cauchy_divisor, increment, linearise, normal_equations, solve_update
from .links import Links

_RIGID_DAMPING = 0.02  # of that on shear and perspective: only enough to keep the system solvable


class Solution(NamedTuple):
    homographies: Tensor  # [F, P, 3, 3]
    information: Tensor  # [F, 8, 8] the inverse covariance of an update, from the inliers and the prior


def fit_frames(
    links: Links,  # [F, P, L]
    homographies: Tensor,  # [F, P, 3, 3] partner to frame
    camera: Camera,
    *,
    model: str,
    kernels: Sequence[float],
    bend_sigma: float,
) -> Solution:
    """Reweighted least squares, under a Geman-McClure kernel of each width in turn (in standard deviations).

    `bend_sigma` is the prior on the shear and perspective that the fit adds, in units. It keeps a few dots, or one
    row of points, from bending the frame.
    """
    linearisation = linearise(links, homographies, camera)
    weight = torch.where(links.mask, links.weight, 0)
    damping = _damping(bend_sigma, weight.dtype, weight.device)
    update = None
    for kernel in kernels:
        residuals = linearisation.residuals if update is None else linearisation.residuals_after(update)
        robust_weight = weight / cauchy_divisor(residuals, kernel).square_()
        equations = normal_equations(linearisation, robust_weight)
        update = solve_update(equations, damping, model)
    assert update is not None
    return Solution(increment(update)[:, None] @ homographies, equations.hessian + damping)


@lru_cache(maxsize=32)
def _damping(bend_sigma: float, dtype: torch.dtype, device: torch.device) -> Tensor:  # [8, 8]
    basis = torch.eye(8)
    xx, xy, _, yx, yy, _, tilt_x, tilt_y = basis
    bends = torch.stack([xx - yy, xy + yx, tilt_x, tilt_y])
    return upload((bends.T @ bends + _RIGID_DAMPING * basis) / bend_sigma**2, device, dtype)
