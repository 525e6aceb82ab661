"""A smooth field through what a homography leaves of the blocks' motion."""

from __future__ import annotations

import torch
from torch import Tensor

from ...geometry import project
from ..types import LinkTensors, MeshWeights, Smoothing


def fit_parallax(
    flow: LinkTensors,  # [B, 1, N] of blocks on a grid, row by row. Its mask marks those known to be background.
    homographies: Tensor,  # [B, 1, 3, 3]
    mesh: MeshWeights,
    settings: Smoothing,
) -> Tensor:  # [B, 2, m, n]
    """Each round adds local means of what is still left, over a narrower window.

    Tukey's kernel gives no weight to a block far from the field so far. So the field grows along the ground, whose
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
        closeness = (1 - seen / (settings.kernel * typical).square()).clamp(min=0)
        trust = weight * torch.where(is_vouched, 1, closeness.square())
        terms = (torch.cat([information, pull], 1) * trust).unflatten(2, (len(mesh.rows), len(mesh.columns)))
        xx, xy, yy, x, y = (down @ terms @ across.T).unbind(1)
        xx, yy = xx + settings.damping, yy + settings.damping
        field = field + torch.stack([yy * x - xy * y, xx * y - xy * x], 1) / (xx * yy - xy * xy)[:, None]
    return field
