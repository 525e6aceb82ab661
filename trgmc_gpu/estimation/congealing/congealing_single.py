"""Fitting each frame to references that stay fixed: one robust 8x8 solve per frame."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from ...geometry.camera import Camera
from ...kernels import fit
from ...kernels.types import Solution
from ...runtime.devices import upload
from .congealing_equations import PARAMETERS
from .links import Links

NARROW_KERNELS = (5, 3)  # standard deviations, down to the inliers' limit; two layers then do not blend
_BEND_SIGMA = 0.01  # units of shear and perspective that a guess may lack
_RIGID_DAMPING = 0.02  # of that on shear and perspective: only enough to keep the system solvable


def fit_frames(
    links: Links,  # [F, P, L]
    homographies: Tensor,  # [F, P, 3, 3] reference to frame
    camera: Camera,
    *,
    model: str = "homography",
    kernels: Sequence[float] = NARROW_KERNELS,
    bend_sigma: float = _BEND_SIGMA,
) -> Solution:
    """Reweighted least squares, under a Geman-McClure kernel of each width in turn (in standard deviations).

    `bend_sigma` is the prior on the shear and perspective that the fit adds, in units. It keeps a few dots, or one
    row of points, from bending the frame.
    """
    links = links.straightened(camera)._replace(source=camera.undistort(links.source))
    damping = _damping(bend_sigma, homographies.dtype, homographies.device)
    return fit(links, homographies, kernels, damping, _free_parameters(model, homographies.device))


@lru_cache(maxsize=32)
def _free_parameters(model: str, device: torch.device) -> Tensor:  # [8] bool
    is_free = torch.zeros(8, dtype=torch.bool)
    is_free[PARAMETERS[model]] = True
    return upload(is_free, device)


@lru_cache(maxsize=32)
def _damping(bend_sigma: float, dtype: torch.dtype, device: torch.device) -> Tensor:  # [8, 8]
    basis = torch.eye(8)
    xx, xy, _, yx, yy, _, tilt_x, tilt_y = basis
    bends = torch.stack([xx - yy, xy + yx, tilt_x, tilt_y])
    return upload((bends.T @ bends + _RIGID_DAMPING * basis) / bend_sigma**2, device, dtype)
