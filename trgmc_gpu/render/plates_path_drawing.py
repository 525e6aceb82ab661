"""The camera's path, drawn onto a panorama as it goes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..kernels.filters import dilate
from ..runtime.devices import upload
from .canvas import CanvasGeometry
from .warping import as_bytes

_PIXELS_PER_RADIUS = 900  # of the canvas's longer side, so that the line thickens with the picture


def with_paths(batches: Iterator[Tensor], canvases: list[CanvasGeometry]) -> Iterator[Tensor]:  # each [n, 3, H, W]
    """Draw the path of the frames' centre, as far as each frame, from blue to red. No batch spans two canvases."""
    waiting, start = iter(canvases), 0
    for frames in batches:
        if start == 0:
            canvas = next(waiting)
            arrival = upload(_arrival_times(canvas), frames.device)
            share = (arrival / max(1, len(canvas.rows) - 1)).clamp(0, 1)
            colours = as_bytes(255 * torch.stack([share, torch.full_like(share, 0.15), 1 - share]))
        now = torch.arange(start, start + len(frames), device=frames.device).view(-1, 1, 1, 1)
        start = (start + len(frames)) % len(canvas.rows)
        yield torch.where(arrival <= now, colours, frames)


def _arrival_times(canvas: CanvasGeometry) -> Tensor:  # [H, W]; infinite off the path
    path, (width, height) = canvas.camera_path(), canvas.size
    lengths = np.abs(np.diff(path, axis=0)).max(1, initial=0)
    lengths = np.where(lengths > max(canvas.size) / 2, 1, lengths + 1).astype(int)  # no line across a cylinder's seam
    times = np.interp(np.arange(lengths.sum() + 1), np.r_[0, lengths.cumsum()], np.arange(len(path)))
    x, y = (np.interp(times, np.arange(len(path)), values).round() for values in path.T)
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    arrival = np.full((height, width), np.inf, np.float32)
    np.minimum.at(arrival, (y[inside].astype(int), x[inside].astype(int)), times[inside])
    return -dilate(-torch.from_numpy(arrival), max(1, max(canvas.size) // _PIXELS_PER_RADIUS))
