"""The algebra of homographies. Matrices keep a determinant of 1, so that the depth of a point keeps its sign.

To map what a frame shows, go through `camera.Camera`; `project` here is for properties of the matrices themselves.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..runtime.machine import compiled_kernels

MIN_DEPTH = 1e-6  # a point on or behind the horizon lands far away, but stays finite
_MIN_BLEND_AREA = 0.05  # a blend that shrinks areas more than this is passing through a collapse
Matrices = TypeVar("Matrices", Tensor, np.ndarray)  # live, poses are arrays: NumPy has less overhead
IDENTITY = np.eye(3)
IDENTITY.flags.writeable = False


def _compiled(name: str, matrices: Matrices, *others: Any, shape: tuple[int, ...] = ()) -> Matrices | None:
    """Run a function's compiled twin, if one is built and takes these. On a few matrices, torch is mostly overhead.

    The result has the `shape` of the matrices, unless another is given.
    """
    if not (twins := compiled_kernels()) or matrices.itemsize != 8 or matrices.shape[-1] != 3:
        return None
    if torch._C._are_functorch_transforms_active():  # under `vmap` or `jacfwd`, tensors have no memory of their own
        return None
    arguments: list[Any] = [matrices, *others]
    for place, given in enumerate(arguments):
        if isinstance(given, Tensor):
            if given.requires_grad or not given.is_cpu:
                return None
            arguments[place] = given.numpy()
    out = np.empty(shape or matrices.shape)
    getattr(twins, name)(*arguments, out)  # which copies an array that has another layout or type
    return torch.from_numpy(out) if isinstance(matrices, Tensor) else out


def identities(*shape: int, like: Tensor | None = None) -> Tensor:  # [*shape, 3, 3]
    """Identity matrices of the type and device of `like`, or float64 on the CPU."""
    if like is not None:
        eye = torch.eye(3, dtype=like.dtype, device=like.device)
        return eye.expand(*shape, 3, 3).clone() if shape else eye
    matrices = np.empty((*shape, 3, 3))
    matrices[...] = IDENTITY
    return torch.from_numpy(matrices)


def scale_and_shift(scale_x: float, scale_y: float, shift_x: float, shift_y: float) -> Tensor:  # [3, 3]
    return torch.from_numpy(np.array([[scale_x, 0, shift_x], [0, scale_y, shift_y], [0, 0, 1]], float))


def resizing(old: tuple[int, int], new: tuple[int, int]) -> Tensor:  # [3, 3]
    """Pixels of an image of size `old` to those of the same image resized to `new`."""
    scale_x = new[0] / old[0]
    scale_y = new[1] / old[1]
    return scale_and_shift(scale_x, scale_y, (scale_x - 1) / 2, (scale_y - 1) / 2)


def translations(shift: Tensor) -> Tensor:  # [..., 2] -> [..., 3, 3]
    matrices = identities(*shift.shape[:-1], like=shift)
    matrices[..., :2, 2] = shift
    return matrices


def rotations(angle: Tensor) -> Tensor:  # [...] radians -> [..., 3, 3]
    cos, sin, zero = angle.cos(), angle.sin(), torch.zeros_like(angle)
    return torch.stack([cos, -sin, zero, sin, cos, zero, zero, zero, zero + 1], -1).unflatten(-1, (3, 3))


def invert(matrices: Matrices) -> Matrices:  # [..., 3, 3]
    """The inverse, without the wait for the device that an error check costs."""
    if (inverse := _compiled("invert", matrices)) is not None:
        return inverse
    return np.linalg.inv(matrices) if isinstance(matrices, np.ndarray) else torch.linalg.inv_ex(matrices).inverse


def determinant(matrices: Tensor) -> Tensor:  # [..., 3, 3] -> [...]
    first, second, third = matrices.unbind(-2)
    return (first * torch.linalg.cross(second, third)).sum(-1)


def normalise(matrices: Matrices) -> Matrices:  # [..., 3, 3]
    if (scaled := _compiled("normalise", matrices)) is not None:
        return scaled
    if isinstance(matrices, np.ndarray):
        return matrices / np.cbrt(np.abs(np.linalg.det(matrices)))[..., None, None]
    return matrices * determinant(matrices).abs().pow(-1 / 3)[..., None, None]


def homogeneous(points: Tensor) -> Tensor:  # [..., N, 2] -> [..., 3, N]
    if not points.numel():  # torch 2.9 refuses to pad an empty tensor
        return points.new_zeros((*points.shape[:-2], 3, points.shape[-2]))
    return torch.constant_pad_nd(points.mT, (0, 0, 0, 1), 1.0)


def project(
    matrices: Tensor,  # [..., 3, 3]
    points: Tensor,  # [..., N, 2]
) -> Tensor:  # [..., N, 2]; finite but far away for points behind the camera
    of_matrices, of_points = matrices.shape[:-2], points.shape[:-2]
    if of_matrices == of_points or not of_matrices or not of_points:
        shape = (of_matrices or of_points) + points.shape[-2:]
        if (moved := _compiled("project", matrices, points, MIN_DEPTH, shape=shape)) is not None:
            return moved
    plane, depth = (matrices @ homogeneous(points)).split_with_sizes([2, 1], -2)
    return (plane / depth.clamp(min=MIN_DEPTH)).mT


def project_through(matrices: Tensor, points: Tensor) -> Tensor:  # [..., 3, 3] and [..., N, 2] -> [..., N, 2]
    """Like `project`, but what lies behind the camera keeps its own divisor, so that a round trip is exact."""
    plane, depth = (matrices @ homogeneous(points)).split_with_sizes([2, 1], -2)
    return (plane / torch.where(depth == 0, MIN_DEPTH, depth)).mT


def project_with_jacobian(
    matrices: Tensor,  # [..., 3, 3]
    points: Tensor,  # [..., N, 2]
) -> tuple[Tensor, Tensor]:  # [..., 2, N] and [..., 2, 2, N]
    """The mapped points and the map's derivative at each, with the points on the last axis for speed."""
    plane, depth = (matrices @ homogeneous(points)).split_with_sizes([2, 1], -2)
    depth = depth.clamp(min=MIN_DEPTH)
    mapped = plane / depth
    linear, tilt = matrices.narrow(-1, 0, 2).unsqueeze(-1).split_with_sizes([2, 1], -3)
    jacobian = torch.addcmul(linear, mapped.unsqueeze(-2), tilt, value=-1)
    return mapped, jacobian / depth.unsqueeze(-2)


def landings(
    matrices: Tensor | np.ndarray, points: Tensor | np.ndarray
) -> np.ndarray:  # [..., 3, 3] and [N, 2] -> [..., N] complex
    """`project` for planning on the CPU, where torch is mostly overhead."""
    matrices, points = (each.numpy() if isinstance(each, Tensor) else each for each in (matrices, points))
    shape = matrices.shape[:-2] + points.shape
    if (moved := _compiled("project", matrices.astype(float, copy=False), points, MIN_DEPTH, shape=shape)) is not None:
        return moved.view(complex)[..., 0]
    rays = matrices[..., :2] @ points.T + matrices[..., 2:]
    return (rays[..., 0, :] + 1j * rays[..., 1, :]) / np.maximum(rays[..., 2, :], MIN_DEPTH)


def distances(first: Tensor | np.ndarray, second: Tensor | np.ndarray, points: Tensor) -> np.ndarray:  # [..., N]
    """How far apart two homographies `[..., 3, 3]` put each of the points `[N, 2]`. All are on the CPU."""
    return np.abs(landings(first, points) - landings(second, points))


def map_boxes(mapping: Callable[[Tensor], Tensor], boxes: Tensor) -> Tensor:  # [..., 4] x1, y1, x2, y2
    """The upright box around each box's corners `[..., 4, 2]`, once they are mapped."""
    x1, y1, x2, y2 = boxes.unbind(-1)
    corners = mapping(torch.stack([x1, y1, x2, y1, x1, y2, x2, y2], -1).unflatten(-1, (4, 2)))
    return torch.cat([corners.amin(-2), corners.amax(-2)], -1)


def blend(
    first: Tensor,  # [..., 3, 3]
    second: Tensor,  # [..., 3, 3]
    fraction: Tensor,  # [...] 0 gives `first`, 1 gives `second`
) -> Tensor:  # [..., 3, 3]
    """Interpolate between poses. The roll goes by its angle, so that a half turn stays invertible."""
    change = normalise(invert(first) @ second)
    unchanged = identities(like=change)
    roll = torch.atan2(change[..., 1, 0] - change[..., 0, 1], change[..., 0, 0] + change[..., 1, 1])
    rest = torch.lerp(unchanged, rotations(-roll) @ change, fraction[..., None, None])
    blended = rotations(roll * fraction) @ rest
    nearer_end = torch.where(fraction[..., None, None] < 0.5, unchanged, change)
    invertible = determinant(rest)[..., None, None] > _MIN_BLEND_AREA
    return normalise(first @ torch.where(invertible, blended, nearer_end))


def chain(
    factors: Tensor,  # [N, 3, 3]
    restarts: Tensor,  # [N] bool, True where a new product begins
) -> Tensor:  # [N, 3, 3]
    """Running products, in log2(N) rounds."""
    if (products := _compiled("chain", factors, restarts)) is not None:
        return products
    reach = 1
    while reach < len(factors):
        longer = torch.where(restarts[reach:, None, None], factors[reach:], factors[:-reach] @ factors[reach:])
        factors = torch.cat([factors[:reach], longer])
        restarts = torch.cat([restarts[:reach], restarts[:-reach] | restarts[reach:]])
        reach *= 2
    return factors


def products_between(factors: Tensor, starts: Tensor, stops: Tensor) -> Tensor:  # [T, 3, 3], [N], [N] -> [N, 3, 3]
    """`factors[stop] @ ... @ factors[start + 1]` for each `start <= stop`, in log2(T) rounds.

    A quotient of running products would be simpler, but loses all precision on a long drive.
    """
    products = identities(len(starts))
    if not len(starts):
        return products
    lengths, first = stops - starts, int(starts.min())
    reach = 1
    spans = factors[first + 1 : int(stops.max()) + 1]  # the product of `reach` factors, from each on
    reached = starts - first  # the span that each product needs next
    while reach <= lengths.max():
        uses = (lengths & reach) > 0
        products[uses] = spans[reached[uses]] @ products[uses]
        reached = reached + reach * uses
        spans = spans[reach:] @ spans[:-reach]
        reach *= 2
    return products


def lattice(low: tuple[float, float], high: tuple[float, float], columns: int, rows: int) -> Tensor:
    """Evenly spaced points `[rows * columns, 2]` over a rectangle, edges included."""
    points = np.empty((rows, columns, 2))
    points[..., 0] = low[0] + np.arange(columns) / max(1, columns - 1) * (high[0] - low[0])
    points[..., 1] = low[1] + np.arange(rows)[:, None] / max(1, rows - 1) * (high[1] - low[1])
    return torch.from_numpy(points.reshape(-1, 2))


def frame_lattice(size: tuple[int, int], side: int = 2) -> Tensor:  # [side * side, 2] pixels
    """Points spread over a frame; its four corners by default."""
    return lattice((0, 0), (size[0] - 1, size[1] - 1), side, side)


def checked_points(values: Any, width: int, leading: tuple[int, ...] = ()) -> Tensor:  # [*leading, ..., width] float64
    values = values.detach().cpu().double() if isinstance(values, Tensor) else torch.from_numpy(np.array(values, float))
    values = values.view(0, width) if values.shape == (0,) else values
    if values.shape[-1:] != (width,) or values.shape[:-1][: len(leading)] != leading:
        raise InputError(f"expected shape {(*leading, ..., width)}, not {tuple(values.shape)}")
    return values
