"""Holding one view, as on a tripod."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...geometry import invert, normalise

_MAX_ASIDE = 1.0  # units; a held view whose centre is further from a segment's own has left that segment's picture


def held_views(
    poses: Tensor,  # [T, 3, 3] of one shot, from units to the common coordinates of each segment
    segments: Tensor,  # [T]
    steps: Tensor,  # [T, 3, 3] units
) -> Tensor:  # [T, 3, 3] from the held view to each frame
    """The step across a segment's end carries the view on, unless the camera has left it for good."""
    starts = [0, *(np.flatnonzero(segments.diff().numpy()) + 1).tolist()]
    views: list[Tensor] = []
    for start, stop in zip(starts, [*starts[1:], len(poses)], strict=True):
        held = typical = _typical_pose(poses[start:stop])
        if views:
            carried = poses[start] @ steps[start] @ views[-1][-1]
            *aside, depth = normalise(invert(typical) @ carried)[:, 2].tolist()
            held = carried if np.hypot(*aside) < _MAX_ASIDE * depth else typical
        views.append(normalise(invert(poses[start:stop]) @ held))
    return torch.cat(views)


def _typical_pose(poses: Tensor) -> Tensor:  # [T, 3, 3] -> [3, 3]
    """The pose of the frame that looks nearest to the middle of all the views."""
    directions = torch.nn.functional.normalize((invert(poses[len(poses) // 2]) @ poses)[..., 2], dim=-1)
    return poses[(directions - directions.median(0).values).norm(dim=-1).argmin()]
