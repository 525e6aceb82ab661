"""Weighted residuals and 8x8 normal equations, which every solver shares.

An *update* has the eight entries of the paper's Δp, and is composed at the identity: H <- (I + Δp) H.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...geometry import identities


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
        moved = pad(update, (0, 1), value=1.0)[:, None] @ self.augmented.flatten(2)
        return moved.view(len(update), *self.augmented.shape[2:])


class NormalEquations(NamedTuple):
    hessian: Tensor  # [..., 8, 8] J'WJ
    gradient: Tensor  # [..., 8, 1] J'Wr


def linearise(
    expected: Tensor,  # [F, P, L, 2] where the homographies put each link's source
    target: Tensor,  # [F, P, L, 2]
    sqrt_information: Tensor,  # [F, P, L, 4] a 2x2 by rows
    mask: Tensor,  # [F, P, L] bool
) -> Linearisation:
    fields = torch.cat([expected.mT, (expected - target).mT, sqrt_information.mT], -2)
    fields = torch.where(mask[..., None, :], fields, 0)  # not multiplied, since padding may hold NaN
    x, y, error_x, error_y = fields[..., :4, :].chunk(4, -2)
    a, b = fields[..., 4:, :].unflatten(-2, (2, 2)).unbind(-2)  # what multiplies an error in x, and one in y
    ax, by = a * x, b * y
    depth = -(ax + by)
    residuals = torch.addcmul(a * error_x, b, error_y)
    return Linearisation(torch.stack([ax, a * y, a, b * x, by, b, depth * x, depth * y, residuals], 1))


def cauchy_divisor(residuals: Tensor, kernel: float) -> Tensor:  # [F, P, 2, L] -> [F, P, L]
    """1 + (r / kernel)^2. Dividing a weight by it gives Cauchy's kernel, and by its square Geman-McClure's."""
    first, second = residuals.unbind(-2)
    return torch.rsub(first.square().addcmul_(second, second), 1, alpha=-(kernel**-2))  # one launch scales and adds


def normal_equations(linearisation: Linearisation, weight: Tensor) -> NormalEquations:  # weight [F, P, L] -> [F]
    rows = linearisation.augmented
    weighted = rows * weight[:, None, :, None]
    products = weighted.flatten(2) @ rows.flatten(2).mT
    return NormalEquations(products[:, :8, :8], products[:, :8, 8:])


def increment(update: Tensor) -> Tensor:  # [..., 8] -> [..., 3, 3]
    """I + Δp."""
    return pad(update, (0, 1)).unflatten(-1, (3, 3)) + identities(like=update)
