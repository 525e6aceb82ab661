"""The measures that fits and layers are judged by, and the smooth field through what a fit leaves."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...geometry import identities, project
from ...runtime.devices import upload
from ..links import Links
from ..types import Assessment, Grid, Judging, Layering, Layers, MeshWeights, Smoothing, Solution
from .images import sample

MIN_PRECISION, MIN_WEIGHT = 1e-6, 1e-9  # in all; they keep a frame with no links from dividing by zero


def assess(
    links: Links,
    prior_weight: Tensor,  # [F, P, L] what each link would weigh, had it been found
    solution: Solution,
    groups: Tensor,  # [L] int64: links are summed by these
    pitches: Sequence[float],  # of the pixels that each group was tracked on
    leverage: Tensor,  # [8, 8] which turns an update's covariance into a mean squared error
    judging: Judging,
) -> Assessment:
    _, target, sqrt_information, weight, mask = links
    weight = torch.where(mask, weight, 0)
    agreeing = weight * (solution.deviations < judging.inlier_deviation)
    pitch = upload(np.array(pitches), weight.device, weight.dtype)[groups]
    votes = agreeing * strength(sqrt_information, pitch, judging)
    in_group = groups == torch.arange(len(pitches), device=groups.device)[:, None]
    sums = torch.stack([torch.where(mask, prior_weight, 0), weight, agreeing, votes], 2) @ in_group.T.to(weight.dtype)

    precision = torch.hypot(sqrt_information[..., 0], sqrt_information[..., 1])
    counted = weight * precision * (solution.deviations < judging.counted_deviation)
    xx, xy, yy = _scatter(target.flatten(1, 2), votes.flatten(1))
    return Assessment(
        sums=sums.mT,
        error=(counted * solution.deviations).nansum((1, 2))
        / (counted * precision).nansum((1, 2)).clamp(min=MIN_PRECISION),
        uncertainty=(solution.covariance * leverage).sum((1, 2)).sqrt().nan_to_num(1.0, 1.0),
        breadth=((xx + yy - torch.hypot(xx - yy, 2 * xy)) / 2).clamp(min=0).sqrt(),
        is_plausible=is_plausible(solution.homographies, judging).all(1),
    )


def strength(sqrt_information: Tensor, pitch: Tensor | float, judging: Judging) -> Tensor:  # [..., 4] -> [...]
    """What each link says for a homography that it agrees with."""
    worst_precision = torch.hypot(sqrt_information[..., 2], sqrt_information[..., 3])
    return torch.where(worst_precision * pitch > judging.corner_precision, 1.0, judging.edge_weight)


def is_plausible(homographies: Tensor, judging: Judging) -> Tensor:  # [..., 3, 3] -> [...] bool
    """Whether a camera could do this between frames that overlap: no mirror, no collapse, no wild stretch."""
    scaled = homographies / homographies[..., 2:, 2:]
    tilt = scaled[..., 2:, :2]
    derivative = scaled[..., :2, :2] - scaled[..., :2, 2:] * tilt  # at the centre
    xx, xy, yx, yy = derivative.flatten(-2).unbind(-1)
    area = xx * yy - xy * yx
    is_even = derivative.square().sum((-2, -1)) < (2 + judging.max_anisotropy) * area
    is_level = tilt.square().sum((-2, -1)) < judging.max_tilt**2
    return is_even & is_level & (area > judging.max_zoom**-2) & (area < judging.max_zoom**2)


def spread(points: Tensor, weight: Tensor) -> Tensor:  # [..., N, 2] and [..., N] -> [...]
    """The area of the rectangle over which evenly scattered points would have the same covariance."""
    xx, xy, yy = _scatter(points, weight)
    return 12 * (xx * yy - xy * xy).clamp(min=0).sqrt()


def _scatter(points: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:  # [..., N, 2] and [..., N] -> [...] each
    """The covariance of weighted points: xx, xy and yy."""
    share = (weight / (weight.sum(-1, True) + MIN_WEIGHT))[..., None, :]
    coordinates = points.mT.nan_to_num(0.0, 0.0, 0.0).contiguous()
    centred = coordinates - (coordinates * share).sum(-1, True)
    xx, xy, _, yy = (centred @ (centred * share).mT).flatten(-2).unbind(-1)
    return xx, xy, yy


def weigh_layers(
    images: Tensor,  # [B + 1, h, w] consecutive
    flow: Links,  # [B, 1, N] of blocks, from each to the next
    homographies: Tensor,  # [B, H, 3, 3]
    deviations: Tensor,  # [B, H, N] of the blocks from those
    grid: Grid,
    judging: Judging,
    settings: Layering,
) -> Layers:
    """The background explains much of the picture, is widely spread, and goes on beyond the frame's edges."""
    source, target, sqrt_information, weight, _ = flow
    inliers = weight * strength(sqrt_information, grid.pitch, judging) * (deviations < judging.inlier_deviation)
    own = inliers * (deviations < deviations.amin(1, True) + settings.as_good)
    on_edge, if_even = (own @ grid.edge_shares + settings.edge_blocks).unbind(-1)
    explained = _explained_area(images, homographies, grid, settings) + settings.tie
    likeness = explained * (on_edge / if_even).clamp(max=1) * spread(source, own).square()

    holds, is_found = is_plausible(homographies, judging), weight > 0
    marks = torch.cat([own > 0, is_found], 1)
    return Layers(
        inlier_weight=torch.where(holds, inliers.sum(-1), 0),
        likeness=torch.where(holds, likeness, 0),
        outliers=is_found & (deviations > settings.outlier_deviation),
        footprints=torch.stack([_footprints(points, marks, grid) for points in (source, target)], 1),
    )


def _explained_area(images: Tensor, homographies: Tensor, grid: Grid, settings: Layering) -> Tensor:  # [B, H]
    """The grey levels a pixel that each motion explains better than the worst does, whatever the exposure."""
    before = sample(images[:-1], grid.pixels[None], identities(len(homographies), 1, like=homographies), grid.pitch)
    differences = sample(images[1:], grid.pixels[None], homographies, grid.pitch) - before
    differences += 0 * differences.sum(1, True)  # a pixel counts only if every motion keeps it in view
    exposure = differences.clamp(-settings.max_difference, settings.max_difference).nanmean(2, True)
    errors = (differences - exposure).abs().clamp(settings.min_difference, settings.max_difference)
    return (errors.amax(1, True) - errors).nanmean(2).nan_to_num(0.0)


def _footprints(points: Tensor, marks: Tensor, grid: Grid) -> Tensor:  # [B, 1, N, 2], [B, K, N] -> [B, K, cells] bool
    x, y = points.nan_to_num(-torch.inf).unbind(-1)
    column = ((x - grid.cell_left) / grid.cell_side).clamp(0, grid.cell_columns - 1).long()
    row = ((y - grid.cell_top) / grid.cell_side).clamp(0, grid.cell_rows - 1).long()
    counts = points.new_zeros((*marks.shape[:2], grid.cell_rows * grid.cell_columns))
    return counts.scatter_add_(2, (row * grid.cell_columns + column).expand_as(marks), marks.to(counts.dtype)) > 0


def fit_parallax(
    flow: Links,  # [B, 1, N] of blocks on a grid, row by row. Its mask marks those known to be background.
    homographies: Tensor,  # [B, 1, 3, 3]
    mesh: MeshWeights,
    settings: Smoothing,
) -> Tensor:  # [B, 2, m, n]
    """Each round adds local means of what is still left, over a narrower window.

    Tukey's loss gives no weight to a block far from the field so far. So the field grows along the ground, whose
    depth changes gradually, and does not jump onto a subject.
    """
    source, target, sqrt_information, weight, is_vouched = flow
    is_used = weight > 0
    residuals = torch.where(is_used[..., None], target - project(homographies, source), 0)[:, 0].mT
    rows = torch.where(is_used[..., None], sqrt_information * settings.best_sigma, 0)[:, 0].mT
    x, y = rows[:, 0::2], rows[:, 1::2]
    information = (torch.stack([x * x, x * y, y * y], 1) / (1 + x * x + y * y)[:, None]).sum(2)  # at most 1
    field = residuals.new_zeros((len(residuals), 2, mesh.rows.shape[1], mesh.columns.shape[1]))
    for down, across in zip(mesh.down, mesh.across, strict=True):
        misfit = residuals - (mesh.rows @ field @ mesh.columns.T).flatten(2)
        pull = information[:, :2] * misfit[:, :1] + information[:, 1:] * misfit[:, 1:]
        seen = (pull * misfit).sum(1, True).clamp(min=0) / (information[:, :1] + information[:, 2:] + 1e-9)
        # A harmonic mean, which a subject on half of the blocks can only double.
        typical = (weight.sum(2, True) + 1e-9) / ((weight / (seen.sqrt() + settings.noise)).sum(2, True) + 1e-9)
        closeness = (1 - seen / (settings.width * typical).square()).clamp(min=0)
        trust = weight * torch.where(is_vouched, 1, closeness.square())
        terms = (torch.cat([information, pull], 1) * trust).unflatten(2, (len(mesh.rows), len(mesh.columns)))
        xx, xy, yy, x, y = (down @ terms @ across.T).unbind(1)
        xx, yy = xx + settings.damping, yy + settings.damping
        field = field + torch.stack([yy * x - xy * y, xx * y - xy * x], 1) / (xx * yy - xy * xy)[:, None]
    return field
