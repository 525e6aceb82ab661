"""Choosing which of a keyframe's points to look for."""

from __future__ import annotations

from torch import Tensor

from ...geometry import project
from ..types import Chosen, PointTable, Preference


def best_points(
    table: PointTable,
    slots: Tensor,  # [B, P] int64 into it
    homographies: Tensor,  # [B, P, 3, 3] from those keyframes to a frame
    preference: Preference,
    count: int,
) -> Chosen:  # [B, P, count], the best first
    x, y = project(homographies, table.ideal[slots]).abs().unbind(-1)
    in_view = (x < preference.right) & (y < preference.bottom)
    scores = table.priority[slots] + preference.per_weight * table.weight[slots] + preference.in_view * in_view
    cells = scores.topk(count).indices
    return Chosen(cells, table.points[slots[..., None], cells], table.weight[slots[..., None], cells])
