"""Between viewing rays and the coordinates (u, v) of a plane, a cylinder or a sphere."""

from __future__ import annotations

import torch
from torch import Tensor

from ..geometry import determinant
from ..geometry.camera import Size

_TINY = 1e-9  # keeps divisions finite behind a plane and at a pole
_MAX_CYLINDER_HEIGHT = 6  # radii, or 80° of tilt; a pole would lie at infinity


def on_surface(rays: Tensor, projection: str) -> tuple[Tensor, Tensor]:  # [..., 3, N] -> u and v, each [..., N]
    x, y, z = rays.unbind(-2)
    if projection == "flat":
        depth = z.clamp(min=_TINY)
        return x / depth, y / depth
    yaw = torch.atan2(x, z)
    radius = torch.hypot(x, z).clamp(min=_TINY)
    if projection == "cylinder":
        return yaw, (y / radius).clamp(-_MAX_CYLINDER_HEIGHT, _MAX_CYLINDER_HEIGHT)
    return yaw, torch.atan2(y, radius)


def grid_rays(
    matrices: Tensor,  # [B, 3, 3]
    u: Tensor,  # [B or 1, 1, 1, w]
    v: Tensor,  # [B or 1, 1, h, 1]
    projection: str,
) -> Tensor:  # [B, 3, h, w]
    """`matrices` times the ray of each point of a grid, ordered so that few operations run over the whole grid."""
    per_x, per_y, per_z = matrices[..., None, None].unbind(2)
    if projection == "flat":
        return per_x * u + (per_y * v + per_z)
    level = per_x * u.sin() + per_z * u.cos()
    if projection == "cylinder":
        return level + per_y * v
    return level * v.cos() + per_y * v.sin()


def pixel_size(to_rays: Tensor, frame_size: Size, projection: str) -> Tensor:  # [T, 3, 3] -> [T]
    """The side of each frame's central pixel on the surface."""
    width, height = frame_size
    centre = to_rays @ to_rays.new_tensor([(width - 1) / 2, (height - 1) / 2, 1])
    depth = centre[:, 2].abs() if projection == "flat" else centre.norm(dim=-1)
    area = determinant(to_rays).abs() / depth.clamp(min=_TINY) ** 3
    return area.sqrt()
