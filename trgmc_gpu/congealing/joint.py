"""Congealing keyframes in one solve that keeps the 8x8 blocks which couple two frames."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..geometry import invert, normalise
from .equations import PARAMETERS, adjoint, increment, linearise, normal_equations, softness, widen
from .links import Links

KERNELS = (40.0, 10.0, 4.0, 3.0)  # standard deviations; wide at first, so that a drifted loop can close
_DAMPING = 100.0  # a step of 0.1 units costs as much as one link's typical error


def congeal(
    links: Links,  # [C * F, P, L] for the F free keyframes of each of C clips
    partners: Tensor,  # [C, F, P] numbers within the clip
    poses: Tensor,  # [C, K, 3, 3] float64, frame to common; those after the first F stay fixed
    *,
    model: str,
    backward: bool = False,
    kernels: Sequence[float] = KERNELS,
) -> Tensor:  # [C, K, 3, 3]
    """Gauss-Newton under a Cauchy kernel that narrows. With `backward`, partners must come before their frames."""
    clips, free, _ = partners.shape
    pairs = links.as_pairs()
    weight = torch.where(pairs.mask, pairs.weight, 0)
    incidence = (partners[..., None] == torch.arange(free, device=poses.device)).double()
    for kernel in kernels:
        relative = relative_poses(poses, partners)
        # Residuals are measured in the frame, where shrinking the common coordinates gains nothing.
        rows = linearise(pairs, relative.flatten(0, 2)[:, None].to(weight.dtype))
        blocks = normal_equations(rows, weight / softness(rows[:, 8], kernel)).double().view(*partners.shape, 9, 9)
        step = _joint_step(blocks, adjoint(relative), incidence, model, backward)
        poses = torch.cat([normalise(poses[:, :free] @ increment(step)), poses[:, free:]], 1)
    return poses


def relative_poses(poses: Tensor, partners: Tensor) -> Tensor:  # [C, K, 3, 3], [C, F, P] -> [C, F, P, 3, 3]
    """From each partner to its frame."""
    clip = torch.arange(len(poses), device=poses.device)[:, None, None]
    return invert(poses[:, : partners.shape[1], None]) @ poses[clip, partners]


def _joint_step(
    blocks: Tensor,  # [C, F, P, 9, 9] each pair's normal equations
    carry: Tensor,  # [C, F, P, 8, 8] from a partner's step to the pair's
    incidence: Tensor,  # [C, F, P, F] 1 at the partner, if it is free
    model: str,
    backward: bool,
) -> Tensor:  # [C, F, 8]
    """A pair's step is `carry @ partner's step - frame's step`.

    Blocks are summed by products with `incidence`, since a scatter of floats does not repeat exactly on CUDA.
    """
    free = PARAMETERS[model]
    hessian, gradient, carry = blocks[..., free, free], blocks[..., free, 8:], carry[..., free, free]
    size, frames = hessian.shape[-1], incidence.shape[1]
    carried = hessian @ carry
    coupling = -(incidence.mT @ carried.flatten(-2)).unflatten(-1, (size, size))  # [C, F, F, n, n]
    diagonal = hessian.sum(2) + _DAMPING * torch.eye(size, dtype=blocks.dtype, device=blocks.device)
    pull = gradient.sum(2)
    if backward:
        inverse = invert(diagonal)
        system = (inverse[:, :, None] @ coupling).transpose(2, 3).flatten(3).flatten(1, 2)
        step = torch.linalg.solve_triangular(system, (inverse @ pull).flatten(1, 2), upper=False, unitriangular=True)
    else:
        to_partners = incidence.flatten(1, 2).mT
        diagonal = diagonal + (to_partners @ (carry.mT @ carried).flatten(-2).flatten(1, 2)).view(diagonal.shape)
        pull = pull - (to_partners @ (carry.mT @ gradient).flatten(-2).flatten(1, 2)).view(pull.shape)
        coupling.diagonal(dim1=1, dim2=2).add_(diagonal.permute(0, 2, 3, 1), alpha=0.5)
        half = coupling.transpose(2, 3).flatten(3).flatten(1, 2)
        factor, failed = torch.linalg.cholesky_ex(half + half.mT)
        step = torch.linalg.solve_triangular(factor, pull.flatten(1, 2), upper=False)
        step = torch.where(failed[:, None, None] == 0, torch.linalg.solve_triangular(factor.mT, step, upper=True), 0)
    return widen(step.reshape(-1, frames, size).nan_to_num(0.0, 0.0, 0.0).clamp(-0.3, 0.3), model)
