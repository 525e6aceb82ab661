"""Congealing keyframes in one solve that keeps the 8x8 blocks between frames, with a fixed or a free lens."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...geometry import invert, normalise
from ...geometry.camera import PINHOLE, Camera
from ...geometry.lens import Lens
from ...kernels import cauchy_divisor, increment, pair_products, pair_rows
from ...kernels.links import Links
from .fitting import PARAMETERS, adjoint, widen

LOSS_WIDTHS = (40.0, 10.0, 4.0, 3.0)  # standard deviations; wide at first, so that a drifted loop can close
DAMPING = 100.0  # an update of 0.1 units costs as much as one link's typical error
MAX_UPDATE = 0.3  # units; the linearisation does not reach further

_POSE, _TERMS = slice(0, 8), slice(8, 10)  # columns of a bordered Jacobian; the residuals come last
_LOSS_WIDTHS = (40.0, 20.0, 10.0, 6.0, 4.0, 3.0, 3.0)  # standard deviations; a fisheye takes several steps
_NEAR_STEPS = 3  # the last of them, for a lens that needs only refining
_TRIAL_WIDTHS = (12.0, 4.0)  # wide enough at first for the links near the edges, which show a lens best
_TERM_SIGMA = 0.3  # the prior on a change in either term; it only keeps those that nothing shows in place
_HALVINGS = 4  # of a step that leads to no possible lens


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
    widths: Sequence[float] = LOSS_WIDTHS,
) -> Tensor:  # [C, K, 3, 3]
    """Solve by Gauss-Newton under a narrowing Cauchy loss. With `backward`, references precede their frames."""
    free_count, free = references.shape[1], PARAMETERS[model]
    pairs = links.as_pairs()
    weight = torch.where(pairs.mask, pairs.weight, 0)[:, 0]
    for width in widths:
        relative = relative_poses(poses, references)
        # Residuals are measured in the frame, where shrinking the common coordinates gains nothing.
        rows = pair_rows(pairs, relative.view(-1, 1, 3, 3).to(weight.dtype), camera, PINHOLE)
        products = pair_products(rows, rows[:, -1], weight, width).unflatten(0, references.shape)
        blocks = PairBlocks(products[..., free, free], products[..., free, -1:], adjoint(relative)[..., free, free])
        _, update = solve_jointly(blocks, references, backward=backward)
        update = update.reshape(len(poses), free_count, -1).nan_to_num(0.0, 0.0, 0.0).clamp(-MAX_UPDATE, MAX_UPDATE)
        moved = normalise(poses[:, :free_count] @ increment(widen(update, model)))
        poses = torch.cat([moved, poses[:, free_count:]], 1)
    return poses


def relative_poses(poses: Tensor, references: Tensor) -> Tensor:  # [C, K, 3, 3], [C, F, P] -> [C, F, P, 3, 3]
    """Return the homography from each reference to its frame."""
    clip = torch.arange(len(poses), device=poses.device)[:, None, None]
    return invert(poses[:, : references.shape[1], None]) @ poses[clip, references]


def solve_jointly(blocks: PairBlocks, references: Tensor, *, backward: bool) -> tuple[Tensor, Tensor]:  # [C, F, P]
    """Return the joint system's right-hand sides and their solutions, `[C, F * n, m]` each.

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


class Trial(NamedTuple):
    """Each of E edges' robust cost, with its homography free."""

    as_it_is: Tensor  # [E]
    held_out: Tensor  # [E] with the lens that the other half of its group's edges asks for


def try_another_lens(
    links: Links,  # [E, 1, L]
    homographies: Tensor,  # [E, 1, 3, 3]
    camera: Camera,
    lens: Lens,
    others: Tensor,  # [E, E] 1 on the edges that each edge's lens is fitted to, which must not include itself
) -> Trial:
    """Score another lens on held-out edges. One linearisation serves, so a clip that needs none pays little."""
    rows = pair_rows(links, homographies, camera, lens)
    weight = torch.where(links.mask, links.weight, 0)[:, 0]
    (wide, narrow), errors, jacobian = _TRIAL_WIDTHS, rows[:, -1], rows[:, :-1].flatten(2)

    def left_by(products: Tensor, fitted_to: Tensor | None) -> Tensor:  # [E, 2, L]
        return errors + (_update_each_edge(products, fitted_to).mT.to(rows.dtype) @ jacobian).view_as(errors)

    first, costs = pair_products(rows, errors, weight, wide), []
    for fitted_to in (None, others):
        residuals = left_by(pair_products(rows, left_by(first, fitted_to), weight, narrow), fitted_to)
        costs.append((weight * (1 - 1 / cauchy_divisor(residuals, narrow))).sum(-1))
    return Trial(*costs)


def calibrate(
    links: Links,  # [F, P, L] for F free keyframes
    references: Tensor,  # [1, F, P] indices into `poses`
    poses: Tensor,  # [1, K, 3, 3] float64; those after the first F stay fixed
    lens: Lens,
    *,
    is_near: bool = False,
) -> Lens:
    """Solve for the poses and the lens by Gauss-Newton, reducing the joint system to the lens's terms.

    Where the lens `is_near` to the answer already, the wide losses are left out.
    """
    free_count, pairs = references.shape[1], links.as_pairs()
    weight = torch.where(pairs.mask, pairs.weight, 0)[:, 0]
    for width in _LOSS_WIDTHS[-_NEAR_STEPS:] if is_near else _LOSS_WIDTHS:
        relative = relative_poses(poses, references)
        rows = pair_rows(pairs, relative.view(-1, 1, 3, 3).to(weight.dtype), lens, lens)
        products = pair_products(rows, rows[:, -1], weight, width).unflatten(0, references.shape)
        blocks = PairBlocks(products[..., _POSE, _POSE], products[..., _POSE, _TERMS.start :], adjoint(relative))
        border, responses = solve_jointly(blocks, references, backward=False)  # [1, F * 8, 3] each
        reduced = products[..., _TERMS, _TERMS.start :].sum((1, 2)) - border[..., :2].mT @ responses
        change = _change_in_terms(reduced)[0]
        lens, share = _changed(lens, *change[:, 0].tolist())
        update = share * (responses[..., :2] @ change + responses[..., 2:]).view(1, free_count, 8)
        update = update.nan_to_num(0.0, 0.0, 0.0).clamp(-MAX_UPDATE, MAX_UPDATE)
        poses = torch.cat([normalise(poses[:, :free_count] @ increment(update)), poses[:, free_count:]], 1)
    return lens


def _update_each_edge(products: Tensor, fitted_to: Tensor | None) -> Tensor:  # [E, 11, 11] and [E, E] -> [E, 10, 1]
    """Solve for the lens from the edges that it is `fitted_to`, if any, and then for each edge's own update."""
    border = products[:, _POSE, _TERMS.start :]
    damping = DAMPING * torch.eye(8, dtype=products.dtype, device=products.device)
    responses = invert(products[:, _POSE, _POSE] + damping) @ border
    if fitted_to is None:
        return pad(-responses[..., 2:], (0, 0, 0, 2))
    reduced = (products[:, _TERMS, _TERMS.start :] - border[..., :2].mT @ responses).nan_to_num(0.0, 0.0, 0.0)
    change = _change_in_terms((fitted_to @ reduced.flatten(1)).view_as(reduced))
    return torch.cat([-(responses[..., :2] @ change + responses[..., 2:]), change], 1)


def _change_in_terms(reduced: Tensor) -> Tensor:  # [B, 2, 3] a Hessian beside its gradient -> [B, 2, 1]
    prior = torch.eye(2, dtype=reduced.dtype, device=reduced.device) / _TERM_SIGMA**2
    return -(invert(reduced[..., :2] + prior) @ reduced[..., 2:]).nan_to_num(0.0, 0.0, 0.0)


def _changed(lens: Lens, by_k1: float, by_k2: float) -> tuple[Lens, float]:
    """Apply as much of the change as leaves a possible lens, and return that share too."""
    for halvings in range(_HALVINGS):
        share = 0.5**halvings
        changed = replace(lens, k1=lens.k1 + share * by_k1, k2=lens.k2 + share * by_k2)
        if changed.is_possible:
            return changed, share
    return lens, 0.0
