"""Fitting motions to links: the residuals and 8x8 normal equations that every solver shares, and RANSAC's scoring.

An *update* has the eight entries of the paper's Δp, and is composed at the identity: H <- (I + Δp) H.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...geometry import identities, invert, project, project_with_jacobian
from ...geometry.camera import PINHOLE, Camera
from ...geometry.lens import Lens
from ..links import Links
from ..types import Fitting, Linearisation, NormalEquations, Sampling, Similarities, Solution


def linearise(links: Links, homographies: Tensor, camera: Camera = PINHOLE) -> Linearisation:  # [F, P, 3, 3]
    expected = project(homographies, camera.undistort(links.source))
    # An update moves ideal points, and errors are measured on recorded ones.
    _, target, sqrt_information, _, mask = links.straightened(camera, expected)
    fields = torch.cat([expected.mT, (expected - target).mT, sqrt_information.mT], -2)
    fields = torch.where(mask[..., None, :], fields, 0)  # not multiplied, since padding may hold NaN
    xy, errors, factors = fields[..., None, :2, :], fields[..., 2:4, :], fields[..., 4:, :].unflatten(-2, (2, 2))
    a, b = factors.unbind(-2)  # what multiplies an error in x, and one in y
    ax, ay, bx, by = (factors[..., None, :] * xy[..., None, :, :]).flatten(-3, -2).unbind(-2)
    perspective = (-(ax + by)[..., None, :] * xy).unbind(-2)
    residuals = torch.addcmul(a * errors[..., :1, :], b, errors[..., 1:, :])
    return Linearisation(torch.stack([ax, ay, a, bx, by, b, *perspective, residuals], 1))


def pair_rows(links: Links, homographies: Tensor, camera: Camera, lens: Camera) -> Tensor:  # [E, 9 or 11, 2, L]
    """Return the Jacobian and then the residuals of pairs `[E, 1, L]`.

    Unless `lens` is a pinhole, the Jacobian by its terms comes between. It is the `camera`, or a straight one.
    """
    rows = linearise(links, homographies, camera).augmented[:, :, 0]
    if not isinstance(lens, Lens):
        return rows
    source = torch.where(links.mask[..., None], links.source, 0)[:, 0]
    ideal, stretch = project_with_jacobian(homographies[:, 0], camera.undistort(source))
    at_source, at_target = (lens.undistort_by_terms(points.mT) for points in (source, camera.distort(ideal.mT)))
    moved = (stretch[:, :, :, None] * at_source[:, None]).sum(2) - at_target  # [E, 2, terms, L] of ideal points
    by_shift_x, by_shift_y = rows[:, 2, None], rows[:, 5, None]
    by_terms = torch.addcmul(by_shift_x * moved[:, 0, :, None], by_shift_y, moved[:, 1, :, None])
    return torch.cat([rows[:, :-1], by_terms.nan_to_num(0.0, 0.0, 0.0), rows[:, -1:]], 1)


def pair_products(
    rows: Tensor,  # [E, K, 2, L]
    residuals: Tensor,  # [E, 2, L]
    weight: Tensor,  # [E, L]
    width: float,
) -> Tensor:  # [E, K, K] float64
    """The normal equations under a Cauchy loss of this width."""
    weighted = rows * (weight / cauchy_divisor(residuals, width))[:, None, None]
    return torch.bmm(weighted.flatten(2), rows.flatten(2).mT).double()


def cell_sums(
    links: Links,
    homographies: Tensor,  # [F, P, 3, 3]
    camera: Camera,
    side: int,  # cells along the reference
    right: float,  # its edges
    bottom: float,
    width: float,  # standard deviations, beyond which a link soon counts for nothing
) -> Tensor:  # [F, P, side * side, 8]
    """Sum the information (xx, xy, yy), its pull (x, y), and the places by its trace. The eighth is 0."""
    is_used = (links.mask & (links.weight > 0))[..., None]
    source = torch.where(is_used, links.source, 0)
    x, y = torch.where(is_used, links.target - camera.transfer(homographies, source), 0).unbind(-1)
    a, b, c, d = torch.where(is_used, links.sqrt_information, 0).unbind(-1)
    first, second = dot(a, x, b, y), dot(c, x, d, y)
    weight = links.weight.nan_to_num() / (1 + (dot(first, first, second, second) / width**2).pow(3))
    xx, xy, yy = dot(a, a, c, c), dot(a, b, c, d), dot(b, b, d, d)
    terms = torch.stack([xx, xy, yy, dot(a, first, c, second), dot(b, first, d, second)], -2)
    terms = torch.cat([terms, (xx + yy)[..., None, :] * source.mT], -2) * weight[..., None, :]

    # The sum is a product, since a scatter of floats does not repeat exactly on CUDA.
    column, row = (
        (values * (side / 2 / edge) + side / 2).clamp_(0, side - 1).floor_()
        for values, edge in zip(source.unbind(-1), (right, bottom), strict=True)
    )
    in_cell = (column.add_(row, alpha=side)[..., None] - torch.arange(side * side, device=source.device)).eq_(0)
    return pad((terms.nan_to_num(0.0, 0.0, 0.0) @ in_cell).mT, (0, 1))


def dot(a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Tensor:
    """Compute a x + b y in two launches."""
    return (a * x).addcmul_(b, y)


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


def fit(links: Links, homographies: Tensor, settings: Fitting, camera: Camera) -> Solution:  # [F, P, 3, 3]
    """Linearise once, and solve under each loss in turn. The homographies lead from the references to the frames."""
    widths, damping, is_free = settings
    links = links.straightened(camera)._replace(source=camera.undistort(links.source))
    weight = torch.where(links.mask, links.weight, 0)
    linearisation = linearise(links._replace(mask=weight != 0), homographies)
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
    return Solution(fitted, covariance, torch.where(links.mask, links.deviations(fitted, PINHOLE), torch.inf))


def dominant_similarities(
    source: Tensor,  # [B, M, 2]
    target: Tensor,  # [B, M, 2]
    weight: Tensor,  # [B, M] each match's vote; 0 on padding
    settings: Sampling,
) -> Similarities:
    """In turn, the candidate with most votes from the matches that no earlier one explains."""
    order, draws, count, tolerance, max_zoom = settings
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
