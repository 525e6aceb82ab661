"""Congealing keyframes in one solve that keeps the 8x8 blocks which couple two frames."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry import invert, normalise
from ...geometry.camera import Camera
from ...kernels import cauchy_divisor, increment, normal_equations
from .fitting import PARAMETERS, adjoint, linearise_links, widen
from .links import Links

KERNELS = (40.0, 10.0, 4.0, 3.0)  # standard deviations; wide at first, so that a drifted loop can close
DAMPING = 100.0  # an update of 0.1 units costs as much as one link's typical error
MAX_UPDATE = 0.3  # units; the linearisation does not reach further


class PairBlocks(NamedTuple):
    """Each pair's normal equations, in the n parameters of the model. Its update is A Δp(reference) - Δp(frame)."""

    hessian: Tensor  # [C, F, P, n, n]
    gradient: Tensor  # [C, F, P, n, m] one column for each right-hand side
    adjoint: Tensor  # [C, F, P, n, n] A


def congeal(
    links: Links,  # [C * F, P, L] for the F free keyframes of each of C clips
    references: Tensor,  # [C, F, P] indices into `poses`
    poses: Tensor,  # [C, K, 3, 3] float64, frame to common; those after the first F stay fixed
    camera: Camera,
    *,
    model: str,
    backward: bool = False,
    kernels: Sequence[float] = KERNELS,
) -> Tensor:  # [C, K, 3, 3]
    """Gauss-Newton under a Cauchy kernel that narrows. With `backward`, references must come before their frames."""
    free_count, free = references.shape[1], PARAMETERS[model]
    pairs = links.as_pairs().by_coordinate()
    weight = torch.where(pairs.mask, pairs.weight, 0)
    for kernel in kernels:
        relative = relative_poses(poses, references)
        # Residuals are measured in the frame, where shrinking the common coordinates gains nothing.
        linearisation = linearise_links(pairs, relative.flatten(0, 2)[:, None].to(weight.dtype), camera)
        equations = normal_equations(linearisation, weight / cauchy_divisor(linearisation.residuals, kernel))
        blocks = PairBlocks(
            hessian=equations.hessian.double().unflatten(0, references.shape)[..., free, free],
            gradient=equations.gradient.double().unflatten(0, references.shape)[..., free, :],
            adjoint=adjoint(relative)[..., free, free],
        )
        _, update = solve_jointly(blocks, references, backward=backward)
        update = update.reshape(len(poses), free_count, -1).nan_to_num(0.0, 0.0, 0.0).clamp(-MAX_UPDATE, MAX_UPDATE)
        moved = normalise(poses[:, :free_count] @ increment(widen(update, model)))
        poses = torch.cat([moved, poses[:, free_count:]], 1)
    return poses


def relative_poses(poses: Tensor, references: Tensor) -> Tensor:  # [C, K, 3, 3], [C, F, P] -> [C, F, P, 3, 3]
    """From each reference to its frame."""
    clip = torch.arange(len(poses), device=poses.device)[:, None, None]
    return invert(poses[:, : references.shape[1], None]) @ poses[clip, references]


def solve_jointly(blocks: PairBlocks, references: Tensor, *, backward: bool) -> tuple[Tensor, Tensor]:  # [C, F, P]
    """The joint system's right-hand sides and their solutions, `[C, F * n, m]` each.

    Blocks are summed by products with an incidence matrix, since a scatter of floats does not repeat exactly on CUDA.
    """
    size, free_count = blocks.hessian.shape[-1], references.shape[1]
    incidence = (references[..., None] == torch.arange(free_count, device=references.device)).double()  # [C, F, P, F]
    carried = blocks.hessian @ blocks.adjoint
    coupling = -(incidence.mT @ carried.flatten(-2)).unflatten(-1, (size, size))  # [C, F, F, n, n]
    diagonal = blocks.hessian.sum(2) + DAMPING * torch.eye(size, dtype=carried.dtype, device=carried.device)
    gradient = blocks.gradient.sum(2)
    if backward:  # no frame pulls on its references, so the system is triangular
        inverse = invert(diagonal)
        system = _as_matrix(inverse[:, :, None] @ coupling)
        scaled = (inverse @ gradient).flatten(1, 2)
        update = torch.linalg.solve_triangular(system, scaled, upper=False, unitriangular=True)
    else:
        to_references = incidence.flatten(1, 2).mT

        def summed_on_references(per_pair: Tensor) -> Tensor:  # [C, F, P, n, m] -> [C, F, n, m]
            return (to_references @ per_pair.flatten(-2).flatten(1, 2)).unflatten(-1, per_pair.shape[-2:])

        diagonal = diagonal + summed_on_references(blocks.adjoint.mT @ carried)
        gradient = gradient - summed_on_references(blocks.adjoint.mT @ blocks.gradient)
        coupling.diagonal(dim1=1, dim2=2).add_(diagonal.permute(0, 2, 3, 1), alpha=0.5)
        half = _as_matrix(coupling)
        update = _solve_positive_definite(half + half.mT, gradient.flatten(1, 2))
    return gradient.flatten(1, 2), update


def _as_matrix(blocks: Tensor) -> Tensor:  # [C, F, F, n, n] -> [C, F * n, F * n]
    return blocks.transpose(2, 3).flatten(3).flatten(1, 2)


def _solve_positive_definite(system: Tensor, right: Tensor) -> Tensor:  # [C, k, k], [C, k, m]; zero where it is not
    factor, failed = torch.linalg.cholesky_ex(system)
    halfway = torch.linalg.solve_triangular(factor, right, upper=False)
    solution = torch.linalg.solve_triangular(factor.mT, halfway, upper=True)
    return torch.where(failed[:, None, None] == 0, solution, 0)
