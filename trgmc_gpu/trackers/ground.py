"""The similarity that best moves the ground near a tracker's boxes.

Where the camera walks or drives, no homography moves the whole picture, and a tracker cares only for the part that
its objects stand on. Trackers scale their boxes with the matrix, so it must not shear.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..camera import Camera
from ..features.flow import Blocks, Flow, refine_flow
from ..features.ignore import as_boxes
from ..features.pyramid import Pyramid
from ..features.raster import Raster, Scaling
from ..geometry import project
from ..runtime.devices import download, upload

_REACH = 0.05  # units around a box's centre, in which the ground counts as near it
_FAR_SHARE = 0.1  # of the boxes' weight, spread over the frame; it steadies the fit when they are few
_FEW_BLOCKS = 0.3  # blocks; a box that has fewer near it counts for less
_MIN_EXPONENT = -50.0  # of a box's bell; further out `exp` slows down on denormal numbers
_BEST_SIGMA = 0.001  # units; a crisp block is trusted no further, since its depth is not the box's
_KERNELS = (0.006, 0.004, 0.002, 0.002)  # units; the last is narrow enough to leave out a walker who has no box
# Ground that slides past at several depths looks like a roll, which would widen boxes. So the step's roll is held to:
_ROLL_PRIOR = 0.4  # units squared, times the weight of the shift
_PROBES = 5  # points along each side of the frame; more change a similarity by nothing that shows
_FAR_AWAY = 1e3  # units; a point beyond the horizon stops here, so that sums stay finite
_DECIMALS = 9  # kept of each entry, so that the identity comes out exact


def closest_similarity(steps: Tensor, raster: Raster, camera: Camera) -> Tensor:  # [B, 3, 3] units -> [B, 3, 3]
    """By least squares over the frame. As complex numbers about its centre, zoom and roll are one factor."""
    points = raster.probes(_PROBES)
    moved = camera.transfer(steps, points).clamp(-_FAR_AWAY, _FAR_AWAY)
    before, after = torch.view_as_complex(points), torch.view_as_complex(moved.contiguous())
    turn = (after * before.conj()).sum(-1) / before.abs().square().sum()
    shift = after.mean(-1)
    return _as_matrices(torch.stack([turn.real - 1, turn.imag, shift.real, shift.imag], -1))


def in_pixels(similarities: Tensor, scaling: Scaling) -> Tensor:  # [B, 3, 3] units -> [B, 2, 3]
    """The raster can be a little out of the frame's shape, so the result is made a similarity again."""
    matrices = scaling.in_input_pixels(similarities)[:, :2]
    xx, xy, yx, yy = matrices[..., :2].flatten(1).T
    cos, sin = (xx + yy) / 2, (yx - xy) / 2
    linear = torch.stack([cos, -sin, sin, cos], -1).view(-1, 2, 2)
    centre = scaling.from_unit[:2, 2:]
    shift = matrices[..., 2:] + (matrices[..., :2] - linear) @ centre  # the centre lands where it did
    return torch.cat([linear, shift], -1).round(decimals=_DECIMALS) + 0.0  # adding turns -0 into 0


def boxes_in_units(boxes: Sequence[np.ndarray | None], scaling: Scaling) -> Tensor:  # B of [K, 4] -> [B, K, 4]
    """Padded with NaN. An extra entry keeps K above 0 where no frame has a box."""
    entries = [*map(as_boxes, boxes), torch.zeros(1, 4)]
    padded = pad_sequence(entries, batch_first=True, padding_value=torch.nan)[:-1].double()
    return project(scaling.to_unit(), padded.unflatten(-1, (2, 2))).flatten(-2)


def ground_flow(
    pyramid: Pyramid,  # of B + 1 frames, with the boxes left out
    steps: Tensor,  # [B, 3, 3] float64 units, on the CPU
    coarse: Flow,  # [B, M] of `coarse_blocks`
    coarse_blocks: Blocks,
    camera: Camera,
) -> Flow:  # [B, N] on the CPU
    """The motion of blocks one level finer than the steps' own, so that they fit between the boxes."""
    blocks = Blocks(coarse_blocks.raster, max(0, coarse_blocks.level - 1))
    device = coarse.source.device
    centres = blocks.centres(device)
    # Each starts from the flow of the coarse block around it, or from the step where that was not found.
    around = coarse_blocks.index(centres)
    by_flow = centres + (coarse.target - coarse.source)[:, around]
    by_step = camera.transfer(upload(steps, device, torch.float32), centres)
    expected = torch.where(coarse.found[:, around, None], by_flow, by_step)
    return Flow(*download(*refine_flow(pyramid, blocks, expected)))


def similarity_near_boxes(
    flow: Flow,  # [B, N] on the CPU
    boxes: Tensor,  # [B, K, 4] x1, y1, x2, y2 in units, in the earlier frame; NaN on padding
    steps: Tensor,  # [B, 3, 3] float64 units
    raster: Raster,
    camera: Camera,
) -> Tensor:  # [B, 3, 3]
    """Reweighted least squares on the blocks' motion, starting from those that move as the step says."""
    points = flow.source[0].double()  # [N, 2]
    motion = flow.target.double() - points  # [B, N, 2]
    jacobian = _jacobian(points)
    whitening = _capped(flow.sqrt_information.double().unflatten(-1, (2, 2)))
    design = (whitening @ jacobian).flatten(1, 2)  # [B, 2N, 4]
    observed = (whitening @ motion[..., None]).flatten(1, 2)  # [B, 2N, 1]

    overall = _as_parameters(closest_similarity(steps, raster, camera))
    nearness = _nearness(points, boxes) * flow.weight
    residuals = flow.target - camera.transfer(steps, points)
    for kernel in _KERNELS:
        weights = nearness / (1 + residuals.square().sum(-1) / kernel**2)
        parameters = _solve(design, observed, weights.repeat_interleave(2, 1), overall)
        residuals = motion - torch.einsum("nij,bj->bni", jacobian, parameters)
    return _as_matrices(parameters)


def _jacobian(points: Tensor) -> Tensor:  # [N, 2] -> [N, 2, 4]
    """Of each point's motion, by zoom, roll and shift."""
    x, y = points.T
    one, zero = torch.ones_like(x), torch.zeros_like(x)
    return torch.stack([x, -y, one, zero, y, x, zero, one], -1).view(-1, 2, 4)


def _capped(sqrt_information: Tensor) -> Tensor:  # [B, N, 2, 2]
    """With `_BEST_SIGMA` added to the error along each row."""
    precision = sqrt_information.norm(dim=-1, keepdim=True)
    return sqrt_information / (1 + (precision * _BEST_SIGMA).square()).sqrt()


def _solve(
    design: Tensor,  # [B, R, 4]
    observed: Tensor,  # [B, R, 1]
    weights: Tensor,  # [B, R]
    overall: Tensor,  # [B, 4] the parameters that the prior pulls towards
) -> Tensor:  # [B, 4]
    weighted = (design * weights[..., None]).mT
    hessian, gradient = weighted @ design, (weighted @ observed)[..., 0]
    prior = torch.ones_like(overall)  # negligible, but it keeps the overall motion where no block is found
    prior[:, 1] += _ROLL_PRIOR * (hessian[:, 2, 2] + hessian[:, 3, 3])
    return torch.linalg.solve_ex(hessian + torch.diag_embed(prior), (gradient + prior * overall)[..., None])[0][..., 0]


def _nearness(points: Tensor, boxes: Tensor) -> Tensor:  # [N, 2] and [B, K, 4] -> [B, N]
    """Each box shares out an equal weight among the blocks around it."""
    centres = (boxes[..., :2] + boxes[..., 2:]) / 2
    squared_distances = (points[:, None] - centres[:, None]).square().sum(-1)  # [B, N, K]
    exponents = (squared_distances / (-2 * _REACH**2)).clamp(min=_MIN_EXPONENT)
    bells = exponents.exp().nan_to_num(0.0)
    shares = bells / (bells.sum(1, keepdim=True) + _FEW_BLOCKS)
    count = centres[..., 0].isfinite().sum(1, keepdim=True).clamp(min=1)
    return _FAR_SHARE / len(points) + shares.sum(-1) / count


def _as_parameters(similarities: Tensor) -> Tensor:  # [B, 3, 3] -> [B, 4] zoom, roll and shift
    (cos, _, shift_x), (sin, _, shift_y), _ = similarities.permute(1, 2, 0)
    return torch.stack([cos - 1, sin, shift_x, shift_y], -1)


def _as_matrices(parameters: Tensor) -> Tensor:  # [B, 4] zoom, roll and shift -> [B, 3, 3]
    zoom, roll, shift_x, shift_y = parameters.unbind(-1)
    zero = torch.zeros_like(zoom)
    return torch.stack([1 + zoom, -roll, shift_x, roll, 1 + zoom, shift_y, zero, zero, zero + 1], -1).view(-1, 3, 3)
