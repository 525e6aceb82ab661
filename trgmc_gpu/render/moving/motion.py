"""The motion cue: dense optical flow, and how far it departs from the background's."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...alignment import Alignment
from ...estimation.features.keypoints import PATCH_TRACKING
from ...geometry import lattice
from ...geometry.camera import Size
from ...geometry.motion_field import mesh_shape, mesh_vertices
from ...kernels import blur, halved, regridded, square_sums
from ...kernels.flows import displaced, followed_by, refine_flow
from ...kernels.types import PATCH_AREA, TEMPLATE_SIDE
from ...media.pixels import size_of
from ...runtime.devices import Batcher, upload
from ..warping import every

_SPACING = 4  # pixels between patches, which so overlap by half
_MIN_SIDE = 2 * TEMPLATE_SIDE  # pixels of the coarsest level; with fewer, most patches would touch an edge
_MAX_LEVELS = 4  # the coarsest then follows a subject that moves a tenth of the frame
_COMPARED_SIDE = 4  # pixels across the square in which candidates are compared
# The expected flow wins unless another's error is under this share of its own, less these grey levels.
_PREFERENCE, _PREFERENCE_LEVELS = 0.9, 1.0
_START_ERROR = 0.7  # pixels by which the level above leaves a patch off
_PATCH_BYTES = 50 * PATCH_AREA  # in the torch form of the tracker
# Patches straddle outlines and limbs bend, so almost any match counts. The comparison of candidates judges them.
_TRACKING = PATCH_TRACKING._replace(
    iterations=2, min_known=0.4, min_gain=0.2, max_mismatch=1e3, max_last_step=2.0, pixel_noise=1.0
)

# What the background itself departs by, which a subject must exceed:
_MIN_DEPARTURE = 0.02  # pixels; the tracker's own error
_PER_MEDIAN = 0.38  # of the frame's median departure: noise, leaves and water
_PER_SPEED = 0.03  # of the background's speed: blur, and parallax that the motion field is too coarse for
_PER_FASTEST = 0.15  # of the fastest departure: a subject drags the flow of what is around it

_FASTEST = 0.99  # the quantile that stands for the fastest

CONTEXT = 8  # frames on each side of one that have a say in its mask
_SAMPLES = 800  # pixels of a frame that a quantile is taken of


def dense_flow(first: Tensor, second: Tensor, expected: Tensor, batcher: Batcher) -> Tensor:
    """Compute the flow from grey images `[B, 1, h, w]` to others, with a vector for every fourth pixel.

    `expected` is the background's flow. It stands wherever the images do not speak for another.
    """
    levels = [(first, second)]
    while len(levels) < _MAX_LEVELS and min(size_of(levels[-1][0])) >= 2 * _MIN_SIDE:
        levels.append((halved(levels[-1][0]), halved(levels[-1][1])))
    if min(size_of(first)) < TEMPLATE_SIDE:
        return regridded(expected, _nodes(size_of(first)))

    # A subject that the camera follows is nearly still in the frame, however fast the background goes.
    first, second = (images.repeat(2, 1, 1, 1) for images in levels[-1])
    candidates = list(_tracked(first, second, torch.cat([expected, 0 * expected]), batcher).chunk(2))
    flow = candidates[0]
    for coarse, fine in zip(levels[:0:-1], levels[-2::-1], strict=True):
        flow = _tracked(*fine, _best(*coarse, expected, candidates), batcher)
        candidates = _with_neighbours(flow)
    return flow


def _nodes(size: Size) -> tuple[int, int]:
    """Return the numbers of rows and columns of patches."""
    return size[1] // _SPACING + 1, size[0] // _SPACING + 1


@lru_cache(maxsize=32)
def _patch_centres(size: Size, device: torch.device) -> Tensor:  # [N, 2]
    """Return the patches' centres, on whole pixels clear of the edges."""
    sides, (rows, columns) = torch.tensor(size, dtype=torch.float64), _nodes(size)
    corners = lattice((0, 0), size, columns, rows).round().clamp(min=TEMPLATE_SIDE / 2)
    centres = torch.minimum(corners, sides - TEMPLATE_SIDE / 2) - sides / 2
    return upload(centres, device, torch.float32)


def _tracked(first: Tensor, second: Tensor, start: Tensor, batcher: Batcher) -> Tensor:
    """Refine a flow by tracking patches. One that is not found keeps its `start`."""
    centres, flow = _patch_centres(size_of(first), first.device), regridded(start, _nodes(size_of(first)))

    def track(some: slice) -> Tensor:
        return refine_flow(first[some, 0], second[some, 0], centres, flow[some].flatten(2), _TRACKING, _START_ERROR)

    return batcher.run(track, len(first), _PATCH_BYTES * len(centres)).view_as(flow)


def _with_neighbours(flow: Tensor) -> list[Tensor]:
    """Return a flow and its four shifts. Near an outline, the next patch may be the one on a pixel's side."""
    padded = pad(flow, (1, 1, 1, 1), mode="replicate")
    return [flow, padded[..., 1:-1, 2:], padded[..., 1:-1, :-2], padded[..., 2:, 1:-1], padded[..., :-2, 1:-1]]


def _best(first: Tensor, second: Tensor, expected: Tensor, candidates: list[Tensor]) -> Tensor:
    """Choose, at every second pixel, the flow that best explains the window around it."""
    flows = torch.cat([regridded(expected, _nodes(size_of(first))), *candidates])
    moved = displaced(second.repeat(len(candidates) + 1, 1, 1, 1), flows).unflatten(0, (-1, len(first)))
    squares = square_sums(moved.sub_(first).abs_().flatten(0, 1))
    padded = pad(squares, (1, 1, 1, 1), mode="replicate")
    rows = padded[..., 1:, :] + padded[..., :-1, :]
    errors = (rows[..., 1:] + rows[..., :-1]).unflatten(0, moved.shape[:2])
    errors[0].mul_(_PREFERENCE).sub_(_PREFERENCE_LEVELS * _COMPARED_SIDE**2)
    winners = errors.min(0, True).indices
    flows = regridded(flows, (errors.shape[-2], errors.shape[-1])).unflatten(0, moved.shape[:2])
    return flows.gather(0, winners.expand_as(flows[:1]))[0]


class Motion(NamedTuple):
    """From each of n frames to a neighbour."""

    flow: Tensor  # [n, 2, m, k] as `dense_flow` gives it
    departure: Tensor  # [n, 1, m, k] pixels from where the background goes
    speed: Tensor  # [n, 1, m, k] pixels that the background goes


def partner_rows(rows: np.ndarray, segment: np.ndarray) -> np.ndarray:
    """Return the neighbour that each row's motion is measured against."""
    return np.where(rows < segment[-1], rows + 1, np.maximum(rows - 1, segment[0]))


def background_flow(
    alignment: Alignment, rows: np.ndarray, others: np.ndarray, device: torch.device, size: Size | None = None
) -> Tensor:
    """Return the flow `[n, 2, m, k]` from each of `rows` to one of the `others` in its shot, by the motion field.

    With `size`, it is for frames that are padded to that at the right and the bottom.
    """
    size = size or alignment.size
    shape = tuple(2 * side - 1 for side in mesh_shape(alignment.size))  # it holds the field's vertices, and a lens
    places = mesh_vertices(size, shape).expand(len(rows), -1, -1)
    moves = (alignment._motion.carry(rows, others, places) - places) * 2 / torch.tensor(size)
    return upload(moves.nan_to_num().clamp(-2, 2).mT.unflatten(2, shape), device, torch.float32)


def measure_motion(first: Tensor, second: Tensor, background: Tensor, batcher: Batcher) -> Motion:
    """Measure the motion between grey images `[n, 1, h, w]`, given their `background_flow`."""
    flow = dense_flow(first, second, background, batcher)
    background = regridded(background, (flow.shape[2], flow.shape[3]))
    return Motion(flow, _lengths(flow - background, size_of(first)), _lengths(background, size_of(first)))


def look_back(motion: Motion) -> tuple[Tensor, Tensor]:  # of frames in order
    """Return the flow into the frame before, and the departure that both pairs of frames agree on.

    What a subject is about to cover has no true flow, and departs too; but a frame earlier it did not.
    """
    flow, departure = (torch.cat([field[:1], field[:-1]]) for field in (motion.flow, motion.departure))
    backwards = -motion.flow - followed_by(-motion.flow, flow)  # one step towards the inverse
    return backwards, torch.minimum(motion.departure, displaced(departure, backwards))


def motion_score(departure: Tensor, speed: Tensor, size: Size) -> Tensor:  # of frames in order -> [n, 1, h, w]
    """Return each departure over what the background's own would be."""
    fastest = over_time(quantiles(blur(departure, 1), _FASTEST))
    usual = _MIN_DEPARTURE + _PER_MEDIAN * quantiles(departure, 0.5) + _PER_FASTEST * fastest
    return regridded(departure / torch.add(usual, speed, alpha=_PER_SPEED), (size[1], size[0]))


def _lengths(flow: Tensor, size: Size) -> Tensor:  # [n, 2, m, k] -> [n, 1, m, k] pixels
    return torch.hypot(flow[:, :1] * (size[0] / 2), flow[:, 1:] * (size[1] / 2))


def quantiles(values: Tensor, share: float, counted: Tensor | None = None) -> Tensor:
    """Return each image's quantile, `[n, 1, 1, 1]`, over the pixels that are `counted`; or 0 if none is."""
    stride = max(1, round(math.sqrt(values[0].numel() / _SAMPLES)))
    sampled = every(stride, values)
    if counted is not None:
        sampled = torch.where(every(stride, counted) > 0, sampled, torch.inf)
    ranked = sampled.flatten(1).sort(1).values
    ranks = (share * (ranked.isfinite().sum(1, True) - 1)).long().clamp_(min=0)
    return ranked.gather(1, ranks).nan_to_num_(0.0, 0.0).view(-1, 1, 1, 1)


def over_time(values: Tensor) -> Tensor:  # [n, ...] of frames in order
    """Return the mean over the frames within `CONTEXT` of each."""
    times = torch.arange(len(values), device=values.device)
    is_near = ((times - times[:, None]).abs() <= CONTEXT).float()
    return ((is_near / is_near.sum(1, True)) @ values.flatten(1)).view_as(values)
