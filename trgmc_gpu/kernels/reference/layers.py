"""The evidence that each of several motions between neighbouring frames is the background's."""

from __future__ import annotations

import torch
from torch import Tensor

from ...geometry import identities
from ..types import Grid, Judging, Layering, Layers, LinkTensors
from .assessing import is_plausible, spread, strength
from .images import sample


def weigh_layers(
    images: Tensor,  # [B + 1, h, w] consecutive
    flow: LinkTensors,  # [B, 1, N] of blocks, from each to the next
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
