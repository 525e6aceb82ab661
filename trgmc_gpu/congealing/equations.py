"""Weighted residuals, 8x8 normal equations and updates, which every solver shares.

An *update* has the eight entries of the paper's Δp, and is composed at the identity: H <- (I + Δp) H.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..camera import Camera
from ..geometry import identities, invert, project
from ..lens import Lens
from .links import Links

PARAMETERS = {"translation": slice(2, 6, 3), "affine": slice(0, 6), "homography": slice(0, 8)}  # that each model frees


class Linearisation(NamedTuple):
    """The Jacobian J and the residuals r of all links, in standard deviations."""

    augmented: Tensor  # [F, 9, P, 2, L] J and r side by side, so that one product gives both J'WJ and J'Wr

    @property
    def jacobian(self) -> Tensor:  # [F, 8, P, 2, L]
        return self.augmented[:, :-1]

    @property
    def residuals(self) -> Tensor:  # [F, P, 2, L]
        return self.augmented[:, -1]

    def residuals_after(self, update: Tensor) -> Tensor:  # [F, 8] -> [F, P, 2, L]
        """r + J Δp."""
        moved = torch.bmm(pad(update, (0, 1), value=1.0).unsqueeze(1), self.augmented.flatten(2))
        return moved.view(len(update), *self.augmented.shape[2:])


class NormalEquations(NamedTuple):
    hessian: Tensor  # [..., 8, 8] J'WJ
    gradient: Tensor  # [..., 8, 1] J'Wr


def linearise(
    links: Links,  # [F, P, L]
    homographies: Tensor,  # [F, P, 3, 3] partner to frame
    camera: Camera,
) -> Linearisation:
    mask = links.mask.unsqueeze(-2)
    # Select rather than multiply: padding may hold NaN.
    ideal = torch.where(mask, project(homographies, camera.undistort(links.source)).mT, 0)
    recorded = camera.distort(ideal.mT)
    error_x, error_y = torch.where(mask, recorded.mT - links.target.mT, 0).chunk(2, -2)
    sqrt_information = torch.where(mask, links.sqrt_information.mT, 0).contiguous().unflatten(-2, (2, 2))
    a, b = sqrt_information.unbind(-2)  # what multiplies an error in x, and one in y
    residuals = torch.addcmul(a * error_x, b, error_y)
    if isinstance(camera, Lens):  # an update moves ideal points, and errors are measured on recorded ones
        a, b = _through_distortion(a, b, camera, recorded)
    x, y = ideal.contiguous().chunk(2, -2)
    ax, by = a * x, b * y
    depth = (ax + by).neg_()
    return Linearisation(torch.stack([ax, a * y, a, b * x, by, b, depth * x, depth * y, residuals], 1))


def _through_distortion(a: Tensor, b: Tensor, lens: Lens, recorded: Tensor) -> tuple[Tensor, Tensor]:
    """The rows `(a, b)`, `[F, P, 2, L]` each, times the derivative of `distort` where it gives `recorded`."""
    xx, xy, yx, yy = lens.undistort_by_point(recorded.unsqueeze(-3))
    determinant = xx * yy - xy * yx
    return (a * yy - b * yx) / determinant, (b * xx - a * xy) / determinant


def cauchy_divisor(residuals: Tensor, kernel: float) -> Tensor:  # [F, P, 2, L] -> [F, P, L]
    """1 + (r / kernel)^2. Dividing a weight by it gives Cauchy's kernel, and by its square Geman-McClure's."""
    first, second = residuals.unbind(-2)
    return torch.ones_like(first).addcmul_(first, first, value=kernel**-2).addcmul_(second, second, value=kernel**-2)


def normal_equations(linearisation: Linearisation, weight: Tensor) -> NormalEquations:  # weight [F, P, L] -> [F]
    rows = linearisation.augmented
    weighted = rows * weight.unsqueeze(1).unsqueeze(3)
    products = torch.bmm(weighted.flatten(2), rows.flatten(2).mT)
    return NormalEquations(*products.narrow(1, 0, 8).split_with_sizes([8, 1], 2))


def solve_update(
    equations: NormalEquations,  # [F]
    damping: Tensor,  # [8, 8]
    model: str,
) -> Tensor:  # [F, 8]; zero for a frame whose system is singular
    """Δp = -(J'WJ + damping)^-1 J'Wr."""
    hessian, gradient = equations.hessian + damping, equations.gradient
    if model != "homography":
        free = PARAMETERS[model]
        hessian, gradient = hessian[:, free, free], gradient[:, free]
    solution = torch.linalg.solve_ex(hessian, gradient).result.squeeze(2)
    return widen(solution.nan_to_num(0.0, 0.0, 0.0).neg_(), model)


def widen(parameters: Tensor, model: str) -> Tensor:  # [..., 2, 6 or 8] -> [..., 8]
    if model == "homography":
        return parameters
    update = parameters.new_zeros((*parameters.shape[:-1], 8))
    update[..., PARAMETERS[model]] = parameters
    return update


def increment(update: Tensor) -> Tensor:  # [..., 8] -> [..., 3, 3]
    """I + Δp."""
    return pad(update, (0, 1)).unflatten(-1, (3, 3)) + identities(like=update)


def adjoint(homographies: Tensor) -> Tensor:  # [..., 3, 3] -> [..., 8, 8]
    """The matrix A for which H (I + Δp) = (I + A Δp) H, to first order and up to scale."""
    outer = homographies[..., :, None, :, None] * invert(homographies).mT[..., None, :, None, :]
    all_nine = outer.flatten(-4, -3).flatten(-2)[..., :8]
    first_eight, ninth = all_nine.split_with_sizes([8, 1], -2)
    return first_eight - identities(like=all_nine).flatten()[:8, None] * ninth
