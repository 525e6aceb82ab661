"""The paper's solver, with one regularised 8x8 system per frame, and the reliability maps of its equation 11."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry import determinant, identities, invert, normalise
from ...geometry.camera import PINHOLE, Size
from ...kernels import NormalEquations, increment, linearise, normal_equations
from ...kernels.links import Links
from ...runtime.devices import Batcher
from ..congealing.fitting import PARAMETERS, widen
from .links import MIN_LINKS, KeyframeLinks

TAU = 1.0  # pixels, summed over x and y
SIGMA_PER_SCALE = 20.0  # the paper's c
ETA = 0.1
MAX_ERROR = 10.0  # pixels; a frame that ends further than this from its links has not been aligned

RATE = 0.7  # r
GAMMA_PER_PIXEL = 0.1  # gamma = 0.1 w h
KEYFRAME_ITERATIONS, KEYFRAME_TOLERANCE = 300, 5e-4  # T1 and tau1
FRAME_ITERATIONS, FRAME_TOLERANCE = 50, 1e-4  # T2 and tau2
_JACOBI_DAMPING = 0.8  # at 1, frames that all move at once swap places for ever
_WARM_UP_ITERATIONS = 100  # for each simpler model; it only has to come near
_MAX_LOG_AREA = 2  # an update that changes a frame's area more than e^2 times is folding it
_CHECK_EVERY = 10  # iterations between waits for the device
_Iteration = Callable[[Tensor, int], tuple[Tensor, Tensor]]  # poses and a count -> moved poses, and which have settled


class Gaussians(NamedTuple):
    centres: Tensor  # [K, M, 2] float64 pixels: the keypoints
    sigmas: Tensor  # [K, M]
    counts: Tensor  # [K, M] the reliable links that start at each centre


def reliable_points(table: KeyframeLinks, poses: Tensor, scales: Tensor) -> tuple[Gaussians, Tensor]:
    """Return the keyframes' Gaussians, from their keypoints' `scales` `[K, M]`; and each one's typical error `[K]`."""
    common = PINHOLE.transfer(poses, table.points)

    def work(part: slice) -> tuple[Tensor, Tensor]:
        ends, mask = common.flatten(0, 1)[table.ends[part]], table.scales[part] > 0
        is_reliable = mask & ((ends - common[part, None]).abs().sum(-1) < TAU)
        return is_reliable.sum(1), typical_error(table.points[part, None], ends, mask, poses[part])

    counts, errors = Batcher(poses.device).run(work, len(poses), 100 * table.ends[0].numel())
    sigmas = SIGMA_PER_SCALE * scales / scales.amax().clamp(min=1e-6)
    return Gaussians(table.points, sigmas, counts), errors


def typical_error(
    points: Tensor,  # [F, P, L, 2] in each frame
    ends: Tensor,  # [F, P, L, 2] of their links, in common coordinates
    mask: Tensor,  # [F, P, L]
    poses: Tensor,  # [F, 3, 3]
) -> Tensor:  # [F] in the frame's own pixels; NaN without enough links
    distances = (PINHOLE.transfer(invert(poses[:, None]), ends) - points).norm(dim=-1)
    total = torch.where(mask, distances.clamp(max=2 * MAX_ERROR), 0).sum((1, 2))
    count = mask.sum((1, 2))
    return torch.where(count >= MIN_LINKS, total / count, torch.nan)


def reliability_at(queries: Tensor, gaussians: Gaussians) -> Tensor:  # [K, Q, 2] -> [K, Q]
    x, y = queries[:, :, None].unbind(-1)
    centre_x, centre_y = gaussians.centres.to(queries.dtype)[:, None].unbind(-1)
    squared_distances = (x - centre_x).square() + (y - centre_y).square()
    exponents = squared_distances / (-2 * gaussians.sigmas.square().clamp(min=1e-6))[:, None]
    bells = exponents.clamp(min=-50).exp()  # subnormal numbers are slow
    return (bells * gaussians.counts[:, None]).sum(-1).clamp(ETA, 1)


def reliability_maps(
    points: Tensor,  # [B, N, 3] x, y and sigma, which is 0 on padding
    size: Size,
) -> Tensor:  # [B, H, W]
    """Evaluate the reliability at every pixel. Gaussians are separable, so their sum is one matrix product."""
    x, y, sigma = points[..., None].unbind(-2)

    def bells(side: int, centres: Tensor) -> Tensor:  # [B, N, side]
        deviations = (torch.arange(side, device=points.device) - centres) / sigma.clamp(min=1e-3)
        return torch.exp((-0.5 * deviations.square()).clamp(min=-30))

    across, down = bells(size[0], x), bells(size[1], y)
    return ((down * (sigma > 0)).mT @ across).clamp(ETA, 1)


def annealed_weights(base: Tensor, iteration: int) -> Tensor:
    """Apply equation 10, `base ** (r ** q)`. A base of 0 stays 0, even once the exponent has underflowed."""
    return torch.where(base > 0, base.clamp(min=1e-12).pow(RATE**iteration), 0)


def regulariser(size: Size, like: Tensor) -> Tensor:  # [8, 8]
    """Return gamma times the indicator matrix, which leaves translation free."""
    is_not_translation = torch.arange(8, device=like.device) % 3 != 2
    return torch.diag(is_not_translation.to(like.dtype) * (GAMMA_PER_PIXEL * size[0] * size[1]) + 1e-9)


def delta_p(links: Links, poses: Tensor, damping: Tensor, model: str) -> Tensor:  # [F, P, L], [F, 3, 3] -> [F, 8]
    """Solve equations 5 to 7, for frames whose links' targets are in common coordinates."""
    linearisation = linearise(links, poses[:, None])
    return _solve_update(normal_equations(linearisation, torch.where(links.mask, links.weight, 0)), damping, model)


def keyframe_updates(table: KeyframeLinks, poses: Tensor, iteration: int, damping: Tensor, model: str) -> Tensor:
    """Return every keyframe's Δp `[K, 8]` against where the others are now.

    The links of one keypoint share a Jacobian, so they act as one link to their weighted mean.
    """
    common_x_and_y = PINHOLE.transfer(poses, table.points).flatten(0, 1).T.contiguous()

    def work(part: slice) -> Tensor:
        weight = annealed_weights(table.scales[part], iteration).double()
        total = weight.sum(1, keepdim=True)
        sums = [(axis[table.ends[part]] * weight).sum(1, keepdim=True) for axis in common_x_and_y]
        mean_ends = torch.stack(sums, -1) / total[..., None]
        links = Links.isotropic(table.points[part, None], mean_ends, total, total > 0)
        return delta_p(links, poses[part], damping, model)

    return Batcher(poses.device).run(work, len(poses), 40 * table.ends[0].numel())


def congeal_keyframes(
    table: KeyframeLinks,
    poses: Tensor,  # [K, 3, 3]
    gauges: Tensor,  # [K] the keyframe whose pose fixes each one's gauge
    size: Size,
    model: str,
) -> Tensor:  # [K, 3, 3]
    """Congeal, freeing the parameters by stages: far from the answer, a homography's update folds frames over."""
    damping = regulariser(size, poses)

    def advance(stage: str, poses: Tensor, iteration: int) -> tuple[Tensor, Tensor]:
        update = keyframe_updates(table, poses, iteration, damping, stage)
        moved = _composed(_JACOBI_DAMPING * update, poses)
        # Shrinking everything lowers the cost, so undo whatever moved the reference.
        moved = (poses @ invert(moved))[gauges] @ moved
        return moved, update.square().sum(-1).mean() < KEYFRAME_TOLERANCE

    models = list(PARAMETERS)
    for simpler in models[: models.index(model)]:
        poses = _iterate(partial(advance, simpler), poses, _WARM_UP_ITERATIONS)
    return _iterate(partial(advance, model), poses, KEYFRAME_ITERATIONS)


def align_frames(
    links: Links,  # [F, P, L] from each frame to common coordinates, weighted by reliability
    poses: Tensor,  # [F, 3, 3]
    size: Size,
    model: str,
) -> Tensor:  # [F, 3, 3]
    damping = regulariser(size, poses)

    def advance(poses: Tensor, iteration: int) -> tuple[Tensor, Tensor]:
        annealed = links._replace(weight=annealed_weights(links.weight, iteration))
        update = delta_p(annealed, poses, damping, model)
        return _composed(update, poses), update.square().sum(-1) < FRAME_TOLERANCE

    return _iterate(advance, poses, FRAME_ITERATIONS)


def _composed(update: Tensor, poses: Tensor) -> Tensor:
    """Apply the updates, except any that would mirror or collapse its frame."""
    change = increment(update)
    is_sane = determinant(change).log().abs() < _MAX_LOG_AREA
    return normalise(torch.where(is_sane[:, None, None], change, identities(like=change)) @ poses)


def _iterate(advance: _Iteration, poses: Tensor, limit: int) -> Tensor:
    """Iterate until the limit or a small update. What has stopped is frozen, so rare checks change nothing."""
    stopped = poses.new_zeros(len(poses), dtype=torch.bool)
    for iteration in range(1, limit + 1):
        moved, settled = advance(poses, iteration)
        poses = torch.where(stopped[:, None, None], poses, moved)
        stopped = stopped | settled
        if iteration % _CHECK_EVERY == 0 and stopped.all():
            break
    return poses


def _solve_update(
    equations: NormalEquations,  # [F]
    damping: Tensor,  # [8, 8]
    model: str,
) -> Tensor:  # [F, 8]; zero for a frame whose system is singular
    """Solve Δp = -(J'WJ + damping)^-1 J'Wr."""
    hessian, gradient = equations.hessian + damping, equations.gradient
    if model != "homography":
        free = PARAMETERS[model]
        hessian, gradient = hessian[:, free, free], gradient[:, free]
    solution = torch.linalg.solve_ex(hessian, gradient).result.squeeze(2)
    return widen(solution.nan_to_num(0.0, 0.0, 0.0).neg_(), model)
