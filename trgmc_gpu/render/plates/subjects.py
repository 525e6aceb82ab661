"""What moves in the sampled frames, by motion alone, since there is no background to compare them with yet."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...geometry.camera import regridded
from ...kernels.filters import blur, dilate
from ...media.memory import resize, size_of
from ...runtime.devices import upload
from ...runtime.threads import shared_out
from ..footage import Footage
from ..moving.dense_flow import displaced
from ..moving.labelling import label
from ..moving.motion import background_flow, measure_motion, motion_score
from ..planes import RGB
from ..sizes import within
from ..warping import halved

_SIDE = 320  # pixels along a frame; what is too small to show here seldom lingers
_MOTION_WEIGHT, _MOTION_BIAS = 6.0, -6.5  # from the logarithm of the motion's score to odds
_HALF_BELIEVED = 0.2  # grey levels by which a flow must match better for half of its departure to count
_GROUP = 48  # samples that share what they learn of colours; the same on every device, so that the results are too
_MARGIN = 2  # pixels around a subject, at half that size, that its blur and its limbs may reach
_BYTES_PER_PIXEL = 100  # of a frame at that size, while its motion is measured
_MASK_BYTES = 6  # for each pixel of a mask, while it is shrunk


def find_subjects(
    footage: Footage, previews: Tensor, read: np.ndarray, rows: np.ndarray, partners: np.ndarray
) -> Tensor:
    """`[S, 1, h, w]`, 1 on what moves in each of `rows`. The RGB `previews` are of the rows that were `read`."""
    device, batcher = footage.device, footage.batcher
    width, height = (max(2, side - side % 2) for side in within(size_of(previews), _SIDE))
    background = background_flow(footage.alignment, rows, partners, device)

    def measure(some: slice) -> tuple[Tensor, Tensor, Tensor]:
        places = (upload(np.searchsorted(read, each[some]), device) for each in (rows, partners))
        first, second = (resize(previews.index_select(0, each), (width, height)).float() for each in places)
        greys = RGB.brightness(first), RGB.brightness(second)
        motion = measure_motion(*greys, background[some], batcher)
        return halved(first), motion.departure * _belief(*greys, motion.flow, background[some]), motion.speed

    colours, departure, speed = batcher.run(measure, len(rows), _BYTES_PER_PIXEL * width * height)
    odds = motion_score(departure, speed, size_of(colours)).log1p_().mul_(_MOTION_WEIGHT).add_(_MOTION_BIAS)

    def outline(group: tuple[Tensor, Tensor]) -> Tensor:
        return dilate((label(*group, []) > 0).to(torch.uint8), _MARGIN)

    groups = math.ceil(len(rows) / _GROUP)
    return torch.cat(shared_out(outline, list(zip(odds.chunk(groups), colours.chunk(groups), strict=True)))).float()


def _belief(first: Tensor, second: Tensor, flow: Tensor, background: Tensor) -> Tensor:  # -> [n, 1, m, k] 0 to 1
    """In haze and sky, flow strays without explaining the frames any better than the background's does."""
    own_error, background_error = (displaced(second, each).sub_(first).abs_() for each in (flow, background))
    gain = blur(halved(background_error.sub_(own_error)), 1)
    gain = regridded(gain, (flow.shape[2], flow.shape[3])).clamp_(min=0)
    return gain / (gain + _HALF_BELIEVED)


def with_removed(footage: Footage, subjects: Tensor, rows: np.ndarray, removed: Any) -> Tensor:  # [S, 1, h, w]
    """What the user wants out of the clean plate may not move at all, and must not come back from the background."""
    marked = footage.marked(removed, "remove", size_of(subjects))

    def add(some: slice) -> Tensor:
        return torch.maximum(
            subjects[some], marked.masks_of(footage.frame_numbers[rows[some]], subjects.device)[:, None]
        )

    return footage.batcher.run(add, len(rows), _MASK_BYTES * math.prod(footage.alignment.size))
