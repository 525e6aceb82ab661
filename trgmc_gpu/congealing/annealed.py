"""The paper's solver: one regularised 8x8 system per frame, in pixels, under weights that rise to 1."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..devices import Batcher
from ..geometry import determinant, identities, invert, normalise, project
from .equations import PARAMETERS, increment, linearise, normal_equations, solve_step
from .links import Links

RATE = 0.7  # r
KEYFRAME_ITERATIONS, KEYFRAME_TOLERANCE = 300, 5e-4  # T1 and tau1
FRAME_ITERATIONS, FRAME_TOLERANCE = 50, 1e-4  # T2 and tau2
_JACOBI_DAMPING = 0.8  # at 1, frames that all move at once swap places for ever
_WARM_UP_ITERATIONS = 100
_CHECK_EVERY = 10  # iterations between waits for the device


class KeyframeLinks(NamedTuple):
    """For each of K keyframes and P partners, at most one link from each of the keyframe's M keypoints."""

    points: Tensor  # [K, M, 2] float64 pixels
    ends: Tensor  # [K, P, M] into the flattened points
    scales: Tensor  # [K, P, M] s_k, in 0 to 1; 0 where there is no link


def annealed_weights(base: Tensor, iteration: int) -> Tensor:
    """`base ** (r ** q)`. A base of 0 stays 0, even once the exponent has underflowed."""
    return torch.where(base > 0, base.clamp(min=1e-12).pow(RATE**iteration), 0)


def regulariser(size: tuple[int, int], like: Tensor) -> Tensor:  # [8, 8]
    """Gamma times the indicator matrix, which leaves translation free."""
    bends = torch.arange(8, device=like.device) % 3 != 2
    return torch.diag(bends.to(like.dtype) * (0.1 * size[0] * size[1]) + 1e-9)


def delta_p(links: Links, poses: Tensor, damping: Tensor, model: str) -> Tensor:  # [F, P, L], [F, 3, 3] -> [F, 8]
    """The step of each frame; its links' targets are in common coordinates."""
    rows = linearise(links, poses[:, None])
    return solve_step(normal_equations(rows, torch.where(links.mask, links.weight, 0)), damping, model)


def keyframe_steps(table: KeyframeLinks, poses: Tensor, iteration: int, damping: Tensor, model: str) -> Tensor:
    """Every keyframe's step `[K, 8]` against where the others are now.

    The links of one keypoint share a Jacobian, so they act as one link to their weighted mean.
    """
    common = project(poses, table.points).flatten(0, 1).T.contiguous()

    def work(part: slice) -> tuple[Tensor]:
        weight = annealed_weights(table.scales[part], iteration).double()
        total = weight.sum(1, keepdim=True)
        pull = torch.stack([(axis[table.ends[part]] * weight).sum(1, keepdim=True) for axis in common], -1)
        links = Links.isotropic(table.points[part, None], pull / total[..., None], total, total > 0)
        return (delta_p(links, poses[part], damping, model),)

    return Batcher(poses.device).run(work, len(poses), 40 * table.ends[0].numel())[0]


def congeal_keyframes(
    table: KeyframeLinks,
    poses: Tensor,  # [K, 3, 3]
    references: Tensor,  # [K] the keyframe whose pose fixes each one's gauge
    size: tuple[int, int],
    model: str,
) -> Tensor:  # [K, 3, 3]
    """Free the parameters in stages: far from the answer, a homography's step folds frames over."""
    damping = regulariser(size, poses)

    def advance(stage: str, poses: Tensor, iteration: int) -> tuple[Tensor, Tensor]:
        step = keyframe_steps(table, poses, iteration, damping, stage)
        moved = _composed(_JACOBI_DAMPING * step, poses)
        # Shrinking everything lowers the cost, so undo whatever moved the reference.
        moved = (poses @ invert(moved))[references] @ moved
        return moved, step.square().sum(-1).mean() < KEYFRAME_TOLERANCE

    stages = list(PARAMETERS)
    for stage in stages[: stages.index(model)]:
        poses = _iterate(partial(advance, stage), poses, _WARM_UP_ITERATIONS)
    return _iterate(partial(advance, model), poses, KEYFRAME_ITERATIONS)


def align_frames(
    links: Links,  # [F, P, L] from each frame to common coordinates, weighted by reliability
    poses: Tensor,  # [F, 3, 3]
    size: tuple[int, int],
    model: str,
) -> Tensor:  # [F, 3, 3]
    damping = regulariser(size, poses)

    def advance(poses: Tensor, iteration: int) -> tuple[Tensor, Tensor]:
        step = delta_p(links._replace(weight=annealed_weights(links.weight, iteration)), poses, damping, model)
        return _composed(step, poses), step.square().sum(-1) < FRAME_TOLERANCE

    return _iterate(advance, poses, FRAME_ITERATIONS)


def _composed(step: Tensor, poses: Tensor) -> Tensor:
    """A step that would mirror or collapse its frame is not taken."""
    change = increment(step)
    sane = determinant(change).log().abs() < 2
    return normalise(torch.where(sane[:, None, None], change, identities(like=change)) @ poses)


def _iterate(advance: Callable[[Tensor, int], tuple[Tensor, Tensor]], poses: Tensor, limit: int) -> Tensor:
    """Stop at the limit or at a small step. What has stopped is frozen, so the rare checks change no result."""
    stopped = poses.new_zeros(len(poses), dtype=torch.bool)
    for iteration in range(1, limit + 1):
        moved, small = advance(poses, iteration)
        poses, stopped = torch.where(stopped[:, None, None], poses, moved), stopped | small
        if iteration % _CHECK_EVERY == 0 and stopped.all():
            break
    return poses
