"""Choosing a segment's canvas: its surface, its extent and its resolution."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.nn.functional import normalize as unit_length

from ..alignment import Alignment
from ..errors import InputError, TrgmcWarning, check_choice
from ..geometry import blend, determinant, frame_lattice, homogeneous, invert, normalise, scale_and_shift
from ..geometry.camera import Poses, Size
from .canvas import CanvasGeometry, on_surface, pixel_size

PROJECTIONS = ("auto", "flat", "cylinder", "sphere")
MAX_SIZE = 4096  # pixels
_FLAT_LIMIT = math.radians(56)  # off the axis; beyond it a plane or a cylinder stretches more than threefold
_FACING_LIMIT = math.radians(48)  # the same for a plane turned to the middle of the pan: a little over twofold
_FLAT_REACH = 5  # frame sizes from the middle; a plane that is forced on a wide pan is cut off here
_MIN_DEPTH_RATIO = 0.45  # of a frame's least depth to its greatest; with less, it is a steep trapezoid on the plane
_SCAN_DEPTH_RATIO = 0.9  # the same; with more, every frame faces the plane, however far it travels
_MIN_SCAN_DEPTH = 0.1  # where the middle frame has about 1; nearer to 0, a frame grows without bound
_FINE_QUANTILE = 0.25  # of the frames' pixel sizes, so that a brief zoom does not set the resolution
_PROBES = 9  # along each side of a frame, whose edges a lens or a cylinder curves
_SIZE_SLACK = 0.05  # pixels; rounding error must not add a column

_SAMPLES = 200  # about this many frames decide the focal length and the level, which bounds the cost
_LOG_FOCALS = -0.4, 1.7  # log10 of half frame sizes: fields of view from 137° down to 2°
_FOCAL_STEPS = 600  # under 1% apart
_USUAL_FOCAL, _FOCAL_PRIOR = 2, 1e-7  # half frame sizes (53°), and a weight that only breaks ties
_SECOND_AXIS, _THIRD_AXIS = 0.02, 0.002  # weights that decide which way is down where the first axis never turns
_STEEP = 0.6  # sine of the tilt (37°), beyond which the camera is taken to look at the ground


def check_canvas(projection: str, max_size: int) -> None:
    check_choice("projection", projection, PROJECTIONS)
    if not isinstance(max_size, int) or not 16 <= max_size <= 16384:
        raise InputError(f"max_size must be a whole number from 16 to 16384, not {max_size!r}")


def plan_canvas(
    alignment: Alignment, rows: np.ndarray, projection: str = "auto", max_size: int = MAX_SIZE
) -> CanvasGeometry:
    """Plan a canvas around these rows, about as fine as their finer frames, and at most `max_size` a side."""
    check_canvas(projection, max_size)
    frame_size, poses = alignment.size, alignment._poses(rows)
    homographies = normalise(poses.matrices)
    homographies = homographies * determinant(homographies).sign()[:, None, None]
    probes = frame_lattice((frame_size[0] + 1, frame_size[1] + 1), _PROBES) - 0.5  # out to the pixels' outer edges
    ideal = homogeneous(poses.camera.undistort(probes))

    def outlines(matrices: Tensor) -> Tensor:  # [T, 3, 3] -> [T, 3, N]
        return matrices @ ideal

    projection, matrices = _choose_surface(homographies, frame_size, outlines, projection)
    low, high = _bounds(outlines(matrices), frame_size, projection)
    scale = 1 / float(pixel_size(matrices, frame_size, projection).quantile(_FINE_QUANTILE))
    extent = [max(scale * (end - start), 1.0) for start, end in zip(low, high, strict=True)]
    shrink = min(1.0, max_size / max(extent))
    width, height = (min(max_size, max(1, math.ceil(side * shrink - _SIZE_SLACK))) for side in extent)
    if shrink < 1:
        message = f"a canvas of {extent[0]:.0f}x{extent[1]:.0f} is scaled down to {width}x{height} (see max_size)"
        warnings.warn(message, TrgmcWarning, stacklevel=1)
    return CanvasGeometry(
        size=(width, height),
        projection=projection,
        rows=rows,
        frame_size=frame_size,
        poses=Poses(matrices, poses.camera),
        scale=(scale * shrink, scale * shrink),
        origin=(low[0], low[1]),
    )


def _choose_surface(
    homographies: Tensor,  # [T, 3, 3]
    frame_size: Size,
    outlines: Callable[[Tensor], Tensor],
    wanted: str,
) -> tuple[str, Tensor]:
    """Return the projection, and the matrices `[T, 3, 3]` from each frame's pixels to its rays."""
    levelled = to_rays(homographies, frame_size)
    if wanted in ("cylinder", "sphere"):
        return wanted, levelled
    centred, rays = _centred(homographies, frame_size), outlines(levelled)
    if _lies_flat(outlines(centred), rays):
        return "flat", centred
    # A clip that starts and ends at one side may still fit a plane that faces its middle.
    turn = _turn_to_middle(rays)
    if unit_length(turn @ rays, dim=1)[:, 2].min() > math.cos(_FACING_LIMIT):
        return "flat", turn @ levelled
    if wanted == "flat":
        return "flat", centred
    steepest = unit_length(rays, dim=1)[:, 1].abs().max()
    return "cylinder" if steepest < math.sin(_FLAT_LIMIT) else "sphere", levelled


def _bounds(rays: Tensor, frame_size: Size, projection: str) -> tuple[list[float], list[float]]:  # [T, 3, N]
    """Return the least and the greatest (u, v) of the frames' outlines."""
    surface = torch.stack(on_surface(rays, projection))
    if projection == "flat" and (rays[:, 2] <= 0).any():
        reach = _FLAT_REACH * max(frame_size)
        surface = surface.clamp(-reach, reach)
    low, high = surface.flatten(1).amin(1).tolist(), surface.flatten(1).amax(1).tolist()
    u = surface[0]
    if projection != "flat" and (u.amax(1) - u.amin(1) > math.pi).any():  # a frame lies across the seam
        low[0], high[0] = -math.pi, math.pi
    return low, high


def _centred(homographies: Tensor, size: Size) -> Tensor:  # [T, 3, 3]
    """Look from halfway between the first and the last frame, as the paper does."""
    centre = torch.eye(3, dtype=torch.float64)
    centre[:2, 2] = (torch.tensor(size) - 1) / 2
    middle = blend(homographies[0] @ centre, homographies[-1] @ centre, torch.tensor(0.5, dtype=torch.float64))
    return invert(middle) @ homographies


def _lies_flat(on_plane: Tensor, rays: Tensor) -> bool:  # the frames' outlines, each [T, 3, N]
    least_depth, greatest_depth = on_plane[:, 2].aminmax(dim=1)
    directions = unit_length(rays, dim=1)
    axis = unit_length(directions[[0, -1]].mean((0, 2)), dim=0)
    near_axis = (axis @ directions).min() > math.cos(_FLAT_LIMIT)
    narrow = near_axis and (least_depth > _MIN_DEPTH_RATIO * greatest_depth).all()
    scan_of_a_plane = (least_depth > _SCAN_DEPTH_RATIO * greatest_depth).all() and least_depth.min() > _MIN_SCAN_DEPTH
    return bool(narrow or scan_of_a_plane)


def _turn_to_middle(rays: Tensor) -> Tensor:  # [T, 3, N] -> [3, 3]
    yaws = torch.atan2(rays[:, 0], rays[:, 2])
    middle = float(yaws.min() + yaws.max()) / 2
    cos, sin = math.cos(middle), math.sin(middle)
    return rays.new_tensor([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]])


def to_rays(homographies: Tensor, size: tuple[int, int]) -> Tensor:  # [T, 3, 3]
    """Return matrices from each frame's pixels to rays, with y down the pan's axis and z through its middle."""
    unit = max(size) / 2
    from_unit = scale_and_shift(unit, unit, (size[0] - 1) / 2, (size[1] - 1) / 2)
    poses = normalise(invert(homographies[len(homographies) // 2] @ from_unit) @ homographies @ from_unit)
    sampled = poses[:: max(1, len(poses) // _SAMPLES)]
    cameras = _calibration(sampled)
    return _levelling(cameras @ sampled) @ cameras @ poses @ invert(from_unit)


def _calibration(poses: Tensor) -> Tensor:  # [T, 3, 3] -> [3, 3]
    """Return the inverse focal length under which every frame's axes are nearest to square, whatever its own zoom."""
    focals = torch.logspace(*_LOG_FOCALS, _FOCAL_STEPS, dtype=torch.float64)
    # The products of a frame's axes with each other, for each candidate: [F, 3, 3, T].
    sideways, forward = (torch.einsum("tki,tkj->ijt", rows, rows) for rows in (poses[:, :2], poses[:, 2:]))
    products = sideways / focals.square().view(-1, 1, 1, 1) + forward
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = products.movedim(0, 2)
    aspect = (xx / yy).log() / 2
    skew = xy.square() / (xx * yy) + xz.square() / (xx * zz) + yz.square() / (yy * zz)
    cost = (skew + aspect.square()).mean(1)
    # A still camera says nothing of its lens, so lean towards an ordinary one.
    prior = _FOCAL_PRIOR * (focals / _USUAL_FOCAL).log().square()
    focal = float(focals[(cost + prior).argmin()])
    return scale_and_shift(1 / focal, 1 / focal, 0, 0)


def _levelling(axes: Tensor) -> Tensor:  # [T, 3, 3] -> [3, 3]
    """Level the rays. People hold a camera's x axis level, so down is square to it in every frame."""
    x, y, z = normalize(axes, dim=-2).unbind(-1)
    down = torch.linalg.eigh(x.T @ x + _SECOND_AXIS * z.T @ z - _THIRD_AXIS * y.T @ y).eigenvectors[:, 0]
    if (z @ down).abs().max() > _STEEP:  # looking at the ground, lay the camera's own path along the equator
        across = torch.linalg.eigh(z.T @ z + _SECOND_AXIS * x.T @ x).eigenvectors[:, 0]
        down = across if (y @ across).abs().mean() > (x @ across).abs().mean() else down  # but not on its side
    down = down if down @ y.mean(0) >= 0 else -down
    right = torch.linalg.cross(down, z[len(z) // 2])
    if right.norm() <= 1e-3:  # the middle frame looks straight down the axis
        right = x[len(x) // 2] - down * (down @ x[len(x) // 2])
    right = normalize(right, dim=0)
    return torch.stack([right, down, torch.linalg.cross(right, down)])
