"""The paper's background: the mean of the keyframes, weighted by their reliability maps."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment
from ..paper.reliability import reliability_maps
from ..runtime.devices import upload
from .canvas import Box, Canvas
from .footage import Footage
from .warping import inset, resample


def keyframe_rows(alignment: Alignment, rows: np.ndarray) -> np.ndarray:
    """The measured keyframes among `rows`; all of `rows` if there is none."""
    chosen = np.isin(alignment.frames[rows].numpy(), alignment._evidence.keyframes) & alignment.measured[rows].numpy()
    return rows[chosen] if chosen.any() else rows


def keyframe_reliability(alignment: Alignment, rows: np.ndarray, device: torch.device) -> Tensor:  # [B, 1, H, W]
    """Even, at the lowest reliability, for a frame that is no keyframe."""
    evidence = alignment._evidence
    owners = evidence.keyframes.repeat(evidence.point_counts)
    frames = alignment.frames[rows].numpy()
    start, stop = np.searchsorted(owners, frames), np.searchsorted(owners, frames, "right")
    index = start[:, None] + np.arange(max(1, (stop - start).max()))
    points = np.zeros((*index.shape, 3), np.float32)
    points[index < stop[:, None]] = evidence.points[index[index < stop[:, None]]]
    return reliability_maps(upload(points, device), alignment.size)[:, None]


def union(boxes: np.ndarray) -> Box:  # [B, 4]
    """The box around them all, of at least one pixel."""
    left, top = (max(0, int(min(boxes[:, axis].min(), boxes[:, axis + 2].max() - 1))) for axis in (0, 1))
    return left, top, max(left + 1, int(boxes[:, 2].max())), max(top + 1, int(boxes[:, 3].max()))


def weighted_mean(footage: Footage, canvas: Canvas) -> Tensor:  # [4, H, W] uint8
    alignment, device = footage.alignment, footage.device
    keyframes = keyframe_rows(alignment, canvas._rows)
    sums = torch.zeros(4, canvas.size[1], canvas.size[0], device=device)

    def weigh(rows: np.ndarray, pixels: Tensor) -> tuple[Box, Tensor]:
        box = union(canvas._boxes(rows))
        maps = canvas._into_frames(rows, box, device)
        warped = resample(torch.cat([pixels.float(), keyframe_reliability(alignment, rows, device)], 1), maps)
        weight = warped[:, 3:] * (inset(maps, alignment.size) > 0)
        return box, torch.cat([warped[:, :3] * weight, weight], 1).sum(0)

    with footage.reader(keyframes) as reader:
        for (left, top, right, bottom), part in reader.map(weigh, keyframes, 40 * canvas.size[0] * canvas.size[1]):
            sums[:, top:bottom, left:right] += part
    return torch.cat([sums[:3] / sums[3:].clamp(min=1e-9), 255.0 * (sums[3:] > 0)]).round().clamp(0, 255).byte()
