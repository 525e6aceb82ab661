"""The paper's background: the mean of the keyframes, weighted by their reliability maps."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment
from ...estimation.paper.reliability import reliability_maps
from ...media.clip import PixelFormat
from ...runtime.devices import upload
from ..canvas import Box, CanvasGeometry
from ..footage import Footage
from ..warping import inset, resample

_BYTES_PER_PIXEL = 40  # of the canvas, for each frame of a batch


def keyframe_rows(alignment: Alignment, rows: np.ndarray) -> np.ndarray:
    """The measured keyframes among `rows`; all of `rows` if there is none."""
    is_keyframe = np.isin(alignment.frames[rows].numpy(), alignment._evidence.keyframes)
    chosen = is_keyframe & alignment.measured[rows].numpy()
    return rows[chosen] if chosen.any() else rows


def keyframe_reliability(alignment: Alignment, rows: np.ndarray, device: torch.device) -> Tensor:  # [B, 1, H, W]
    """Even, at the lowest reliability, for a frame that is no keyframe."""
    evidence = alignment._evidence
    owners = evidence.keyframes.repeat(evidence.point_counts)
    frames = alignment.frames[rows].numpy()
    start, stop = np.searchsorted(owners, frames), np.searchsorted(owners, frames, "right")
    index = start[:, None] + np.arange(max(1, (stop - start).max()))
    points = np.zeros((*index.shape, 3), np.float32)
    real = index < stop[:, None]  # the rest is padding
    points[real] = evidence.points[index[real]]
    return reliability_maps(upload(points, device), alignment.size)[:, None]


def weighted_mean(footage: Footage, canvas: CanvasGeometry) -> Tensor:  # [4, H, W] uint8
    alignment, device = footage.alignment, footage.device
    keyframes = keyframe_rows(alignment, canvas.rows)
    sums = torch.zeros(4, canvas.size[1], canvas.size[0], device=device)

    def weigh(rows: np.ndarray, pixels: Tensor) -> tuple[Box, Tensor]:
        box = canvas.boxes(rows).union()
        maps = canvas.into_frames(rows, box, device)
        layers = torch.cat([pixels.float(), keyframe_reliability(alignment, rows, device)], 1)
        colour, reliability = resample(layers, maps).split(3, 1)
        weight = reliability * (inset(maps, alignment.size) > 0)
        return box, torch.cat([colour * weight, weight], 1).sum(0)

    reader = footage.reader(PixelFormat.RGB, keyframes)
    for box, part in reader.map(weigh, keyframes, _BYTES_PER_PIXEL * canvas.size[0] * canvas.size[1]):
        sums[:, box.top : box.bottom, box.left : box.right] += part
    colour, weight = sums.split(3)
    rgba = torch.cat([colour / weight.clamp(min=1e-9), 255.0 * (weight > 0)])
    return rgba.round().clamp(0, 255).byte()
