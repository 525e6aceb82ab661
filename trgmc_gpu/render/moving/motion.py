"""The motion cue: how far each pixel's own flow departs from the background's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment
from ...geometry.camera import Size, regridded
from ...geometry.motion_field import mesh_shape, mesh_vertices
from ...kernels.filters import blur
from ...media.memory import size_of
from ...runtime.batching import Batcher
from ...runtime.devices import upload
from .dense_flow import dense_flow, displaced, followed_by
from .segmentation_statistics import frame_quantiles, over_time

# What the background itself departs by, which a subject must exceed:
_MIN_DEPARTURE = 0.02  # pixels; the tracker's own error
_PER_MEDIAN = 0.38  # of the frame's median departure: noise, leaves and water
_PER_SPEED = 0.03  # of the background's speed: blur, and parallax that the motion field is too coarse for
_PER_FASTEST = 0.15  # of the fastest departure: a subject drags the flow of what is around it

_FASTEST = 0.99  # the quantile that stands for the fastest


class Motion(NamedTuple):
    """From each of n frames to a neighbour."""

    flow: Tensor  # [n, 2, m, k] as `features.flow.dense` gives it
    departure: Tensor  # [n, 1, m, k] pixels from where the background goes
    speed: Tensor  # [n, 1, m, k] pixels that the background goes


def partner_rows(rows: np.ndarray, segment: np.ndarray) -> np.ndarray:
    """The neighbour that each row's motion is measured against."""
    return np.where(rows < segment[-1], rows + 1, np.maximum(rows - 1, segment[0]))


def background_flow(
    alignment: Alignment, rows: np.ndarray, others: np.ndarray, device: torch.device, size: Size | None = None
) -> Tensor:
    """`[n, 2, m, k]` from each of `rows` to one of the `others` in its shot, along the motion field.

    With `size`, it is for frames that are padded to that at the right and the bottom.
    """
    size = size or alignment.size
    shape = tuple(2 * side - 1 for side in mesh_shape(alignment.size))  # it holds the field's vertices, and a lens
    places = mesh_vertices(size, shape).expand(len(rows), -1, -1)
    moves = (alignment._motion.carry(rows, others, places) - places) * 2 / torch.tensor(size)
    return upload(moves.nan_to_num().clamp(-2, 2).mT.unflatten(2, shape), device, torch.float32)


def measure_motion(first: Tensor, second: Tensor, background: Tensor, batcher: Batcher) -> Motion:
    """Between grey images `[n, 1, h, w]`, given their `background_flow`."""
    flow = dense_flow(first, second, background, batcher)
    background = regridded(background, (flow.shape[2], flow.shape[3]))
    return Motion(flow, _lengths(flow - background, size_of(first)), _lengths(background, size_of(first)))


def looking_back(motion: Motion) -> tuple[Tensor, Tensor]:  # of frames in order
    """The flow into the frame before, and the departure that both pairs of frames agree on.

    What a subject is about to cover has no true flow, and departs too; but a frame earlier it did not.
    """
    flow, departure = (torch.cat([field[:1], field[:-1]]) for field in (motion.flow, motion.departure))
    backwards = -motion.flow - followed_by(-motion.flow, flow)  # one step towards the inverse
    return backwards, torch.minimum(motion.departure, displaced(departure, backwards))


def motion_score(departure: Tensor, speed: Tensor, size: Size) -> Tensor:  # of frames in order -> [n, 1, h, w]
    """Each departure over what the background's own would be."""
    fastest = over_time(frame_quantiles(blur(departure, 1), _FASTEST))
    usual = _MIN_DEPARTURE + _PER_MEDIAN * frame_quantiles(departure, 0.5) + _PER_FASTEST * fastest
    return regridded(departure / torch.add(usual, speed, alpha=_PER_SPEED), (size[1], size[0]))


def _lengths(flow: Tensor, size: Size) -> Tensor:  # [n, 2, m, k] -> [n, 1, m, k] pixels
    return torch.hypot(flow[:, :1] * (size[0] / 2), flow[:, 1:] * (size[1] / 2))
