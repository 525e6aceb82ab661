"""Homography helpers. Matrices keep a determinant of 1, so that the depth of a point keeps its sign."""

from __future__ import annotations

import torch
from torch import Tensor

_MIN_DEPTH = 1e-6


def identities(*shape: int, like: Tensor | None = None) -> Tensor:  # [*shape, 3, 3]
    """Identity matrices of the type and device of `like`, or float64 on the CPU."""
    dtype, device = (torch.float64, torch.device("cpu")) if like is None else (like.dtype, like.device)
    eye = torch.eye(3, dtype=dtype, device=device)
    return eye.expand(*shape, 3, 3).clone() if shape else eye


def scale_and_shift(scale_x: float, scale_y: float, shift_x: float, shift_y: float) -> Tensor:  # [3, 3]
    rows = [[scale_x, 0, shift_x], [0, scale_y, shift_y], [0, 0, 1]]
    return torch.tensor(rows, dtype=torch.float64, device="cpu")


def resizing(old: tuple[int, int], new: tuple[int, int]) -> Tensor:  # [3, 3]
    """Pixels of an image of size `old` to those of the same image resized to `new`."""
    scale_x, scale_y = new[0] / old[0], new[1] / old[1]
    return scale_and_shift(scale_x, scale_y, (scale_x - 1) / 2, (scale_y - 1) / 2)


def translations(shift: Tensor) -> Tensor:  # [..., 2] -> [..., 3, 3]
    matrices = identities(*shift.shape[:-1], like=shift)
    matrices[..., :2, 2] = shift
    return matrices


def invert(matrices: Tensor) -> Tensor:  # [..., 3, 3]
    """The inverse, without the wait for the device that an error check costs."""
    return torch.linalg.inv_ex(matrices).inverse


def determinant(matrices: Tensor) -> Tensor:  # [..., 3, 3] -> [...]
    first, second, third = matrices.unbind(-2)
    return (first * torch.linalg.cross(second, third)).sum(-1)


def normalise(matrices: Tensor) -> Tensor:  # [..., 3, 3]
    return matrices * determinant(matrices).abs().pow(-1 / 3)[..., None, None]


def homogeneous(points: Tensor) -> Tensor:  # [..., N, 2] -> [..., 3, N]
    return torch.constant_pad_nd(points.mT, (0, 0, 0, 1), 1.0)


def project(
    matrices: Tensor,  # [..., 3, 3]
    points: Tensor,  # [..., N, 2]
) -> Tensor:  # [..., N, 2]; finite but far away for points behind the camera
    plane, depth = (matrices @ homogeneous(points)).split_with_sizes([2, 1], -2)
    return (plane / depth.clamp(min=_MIN_DEPTH)).mT


def project_through(matrices: Tensor, points: Tensor) -> Tensor:  # [..., 3, 3] and [..., N, 2] -> [..., N, 2]
    """Like `project`, but what lies behind the camera keeps its own divisor, so that a round trip is exact."""
    mapped = matrices @ homogeneous(points)
    return (mapped[..., :2, :] / torch.where(mapped[..., 2:, :] == 0, _MIN_DEPTH, mapped[..., 2:, :])).mT


def map_boxes(matrices: Tensor, boxes: Tensor) -> Tensor:  # [..., 3, 3] and [..., 4] -> [..., 4]
    """The upright box around the mapped corners of each `x1, y1, x2, y2`."""
    x1, y1, x2, y2 = boxes.unbind(-1)
    corners = project_through(matrices, torch.stack([x1, y1, x2, y1, x1, y2, x2, y2], -1).unflatten(-1, (4, 2)))
    return torch.cat([corners.amin(-2), corners.amax(-2)], -1)


def project_with_axes(
    matrices: Tensor,  # [..., 3, 3]
    points: Tensor,  # [..., N, 2]
) -> tuple[Tensor, Tensor]:  # [..., 2, N] and [..., 2, 2, N]
    """The mapped points and the map's derivative at each, with the points on the last axis for speed."""
    plane, depth = (matrices @ homogeneous(points)).split_with_sizes([2, 1], -2)
    depth = depth.clamp(min=_MIN_DEPTH)
    centres = plane / depth
    linear, tilt = matrices.narrow(-1, 0, 2).unsqueeze(-1).split_with_sizes([2, 1], -3)
    axes = torch.addcmul(linear, centres.unsqueeze(-2), tilt, value=-1)
    return centres, axes / depth.unsqueeze(-2)


def blend(
    first: Tensor,  # [..., 3, 3]
    second: Tensor,  # [..., 3, 3]
    share: Tensor,  # [...] 0 gives `first`, 1 gives `second`
) -> Tensor:  # [..., 3, 3]
    """Interpolate between poses. The roll goes by its angle, so that a half turn stays invertible."""
    step = normalise(invert(first) @ second)
    angle = torch.atan2(step[..., 1, 0] - step[..., 0, 1], step[..., 0, 0] + step[..., 1, 1])
    rest = torch.lerp(identities(like=step), _rolls(-angle) @ step, share[..., None, None])
    nearest = torch.where(share[..., None, None] < 0.5, identities(like=step), step)
    mixed = torch.where(determinant(rest)[..., None, None] > 0.05, _rolls(angle * share) @ rest, nearest)
    return normalise(first @ mixed)


def _rolls(angle: Tensor) -> Tensor:  # [...] -> [..., 3, 3]
    cos, sin, zero = angle.cos(), angle.sin(), torch.zeros_like(angle)
    return torch.stack([cos, -sin, zero, sin, cos, zero, zero, zero, zero + 1], -1).unflatten(-1, (3, 3))


def chain(
    steps: Tensor,  # [N, 3, 3]
    restarts: Tensor,  # [N] bool, True where a new product begins
) -> Tensor:  # [N, 3, 3]
    """Running products of `steps`, in log2(N) rounds."""
    reach = 1
    while reach < len(steps):
        longer = torch.where(restarts[reach:, None, None], steps[reach:], steps[:-reach] @ steps[reach:])
        steps = torch.cat([steps[:reach], longer])
        restarts = torch.cat([restarts[:reach], restarts[:-reach] | restarts[reach:]])
        reach *= 2
    return steps


def lattice(low: tuple[float, float], high: tuple[float, float], columns: int, rows: int) -> Tensor:
    """Evenly spaced points `[rows * columns, 2]` over a rectangle, edges included."""
    xs = torch.linspace(low[0], high[0], columns, dtype=torch.float64, device="cpu")
    ys = torch.linspace(low[1], high[1], rows, dtype=torch.float64, device="cpu")
    return torch.stack(torch.meshgrid(xs, ys, indexing="xy"), -1).reshape(-1, 2)


def frame_lattice(size: tuple[int, int], side: int = 2) -> Tensor:  # [side * side, 2] pixels
    """Points spread over a frame; its four corners by default."""
    return lattice((0, 0), (size[0] - 1, size[1] - 1), side, side)
