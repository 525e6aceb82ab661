"""Fitting motions to links: the residuals and 8x8 normal equations that every solver shares, and RANSAC's scoring.

An *update* has the eight entries of the paper's Δp, and is composed at the identity: H <- (I + Δp) H.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...geometry import identities, invert, project
from ..types import Linearisation, LinkTensors, NormalEquations, Similarities, Solution


def linearise(
    expected: Tensor,  # [F, P, L, 2] where the homographies put each link's source
    target: Tensor,  # [F, P, L, 2]
    sqrt_information: Tensor,  # [F, P, L, 4] a 2x2 by rows
    mask: Tensor,  # [F, P, L] bool
) -> Linearisation:
    fields = torch.cat([expected.mT, (expected - target).mT, sqrt_information.mT], -2)
    fields = torch.where(mask[..., None, :], fields, 0)  # not multiplied, since padding may hold NaN
    xy, errors, factors = fields[..., None, :2, :], fields[..., 2:4, :], fields[..., 4:, :].unflatten(-2, (2, 2))
    a, b = factors.unbind(-2)  # what multiplies an error in x, and one in y
    ax, ay, bx, by = (factors[..., None, :] * xy[..., None, :, :]).flatten(-3, -2).unbind(-2)
    perspective = (-(ax + by)[..., None, :] * xy).unbind(-2)
    residuals = torch.addcmul(a * errors[..., :1, :], b, errors[..., 1:, :])
    return Linearisation(torch.stack([ax, ay, a, bx, by, b, *perspective, residuals], 1))


def cauchy_divisor(residuals: Tensor, width: float) -> Tensor:  # [F, P, 2, L] -> [F, P, L]
    """1 + (r / width)^2. Dividing a weight by it gives Cauchy's loss, and by its square Geman-McClure's."""
    first, second = residuals.unbind(-2)
    return torch.rsub(first.square().addcmul_(second, second), 1, alpha=-(width**-2))  # one launch scales and adds


def normal_equations(linearisation: Linearisation, weight: Tensor) -> NormalEquations:  # weight [F, P, L] -> [F]
    rows = linearisation.augmented
    weighted = rows * weight[:, None, :, None]
    products = weighted.flatten(2) @ rows.flatten(2).mT
    return NormalEquations(products[:, :8, :8], products[:, :8, 8:])


def increment(update: Tensor) -> Tensor:  # [..., 8] -> [..., 3, 3]
    """I + Δp."""
    return pad(update, (0, 1)).unflatten(-1, (3, 3)) + identities(like=update)


def fit(
    links: LinkTensors,
    homographies: Tensor,  # [F, P, 3, 3] reference to frame
    widths: Sequence[float],
    damping: Tensor,  # [8, 8] positive definite
    is_free: Tensor,  # [8] bool: the entries of an update that may change
) -> Solution:
    """Linearise once, and solve under a Geman-McClure loss of each width in turn (in standard deviations)."""
    source, target, sqrt_information, weight, mask = links
    weight = torch.where(mask, weight, 0)
    linearisation = linearise(project(homographies, source), target, sqrt_information, weight != 0)
    both_free = is_free[:, None] & is_free
    prior = damping * (is_free[:, None] == is_free)  # the fixed entries keep a block of their own, so it inverts
    update = None
    for width in widths:
        residuals = linearisation.residuals if update is None else linearisation.residuals_after(update)
        equations = normal_equations(linearisation, weight / cauchy_divisor(residuals, width).square())
        covariance = invert(torch.addcmul(prior, equations.hessian, both_free)) * both_free
        update = -(covariance @ equations.gradient)[..., 0].nan_to_num(0.0, 0.0, 0.0)

    assert update is not None
    fitted = increment(update)[:, None] @ homographies
    errors = deviations(project(fitted, source), target, sqrt_information)
    return Solution(fitted, covariance, torch.where(mask, errors, torch.inf))


def deviations(expected: Tensor, target: Tensor, sqrt_information: Tensor) -> Tensor:  # [..., 2], [..., 4] -> [...]
    """Each link's error in its own standard deviations."""
    x, y = (expected - target).unbind(-1)
    a, b, c, d = sqrt_information.unbind(-1)
    return torch.hypot((a * x).addcmul_(b, y), (c * x).addcmul_(d, y))


def dominant_similarities(
    source: Tensor,  # [B, M, 2]
    target: Tensor,  # [B, M, 2]
    weight: Tensor,  # [B, M] each match's vote; 0 on padding
    order: Tensor,  # [M] int64: a ranking of the matches, in which those that weigh over a half then move to the front
    draws: Tensor,  # [2, S] from 0 up to 1: how far down that ranking the two matches of each candidate lie
    count: int,
    tolerance: float,
    max_zoom: float,
) -> Similarities:  # [B, count]
    """In turn, the candidate with most votes from the matches that no earlier one explains.

    A candidate that would zoom by `max_zoom` or more, in or out, is only the shift of its first match.
    """
    matches = torch.where(weight[..., None] > 0, torch.cat([source, target], -1), 0)
    in_order = weight[:, order]
    ranked = order[((in_order <= 0.5).long() + (in_order <= 0)).argsort(stable=True)]
    samples = ranked.gather(1, (draws.flatten() * (weight > 0).sum(1, True)).long())
    candidates = _through(matches, samples, max_zoom)
    agreement = _agreement(candidates, matches, tolerance)

    pair = torch.arange(len(weight), device=weight.device)
    unexplained = torch.ones_like(weight)
    chosen, left_over = [], []
    for _ in range(count):
        best = (agreement @ weight[..., None])[..., 0].argmax(-1)
        chosen.append(candidates[pair, best])
        left_over.append(unexplained)
        unexplained = unexplained * (1 - agreement[pair, best])
        weight = weight * (unexplained == 1)

    cos, sin, shift_x, shift_y, one = torch.stack(chosen, 1).unbind(-1)
    entries = cos, -sin, shift_x, sin, cos, shift_y, 0 * one, 0 * one, one
    return Similarities(torch.stack(entries, -1).unflatten(-1, (3, 3)), torch.stack(left_over, 1))


def _through(matches: Tensor, samples: Tensor, max_zoom: float) -> Tensor:  # [B, M, 4] and [B, 2 * S] -> [B, S, 5]
    """As scaled cosine and sine, shift, and 1."""
    first, second = matches.gather(1, samples[..., None].expand(-1, -1, 4)).chunk(2, 1)
    x, y, u, v = first.unbind(-1)
    dx, dy, du, dv = (second - first).unbind(-1)
    squared_length = (dx * dx + dy * dy).clamp(min=1e-12)
    cos = (dx * du + dy * dv) / squared_length
    sin = (dx * dv - dy * du) / squared_length
    zoom = torch.hypot(cos, sin)
    may_turn = (zoom < max_zoom) & (zoom * max_zoom > 1)
    cos, sin = torch.where(may_turn, cos, 1), torch.where(may_turn, sin, 0)
    return torch.stack([cos, sin, u - cos * x + sin * y, v - sin * x - cos * y, torch.ones_like(x)], -1)


def _agreement(candidates: Tensor, matches: Tensor, tolerance: float) -> Tensor:  # [B, S, 5], [B, M, 4] -> [B, S, M]
    """1 for a match that a candidate explains exactly, falling to 0 at the tolerance."""
    x, y, u, v = matches.unbind(-1)
    one, zero = torch.ones_like(x), torch.zeros_like(x)
    error_x = candidates @ torch.stack([x, -y, one, zero, -u], 1)
    error_y = candidates @ torch.stack([y, x, zero, one, -v], 1)
    return (1 - (error_x.square() + error_y.square()) / tolerance**2).clamp(min=0)
