"""Burnt-in graphics and letterbox bars, found once the camera's motion is known."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..camera import Size
from ..features.filters import blur, dilate, erode
from ..geometry import frame_lattice, invert, project, resizing
from ..video.memory import size_of, to_grey
from .warping import homography_maps, inset, resample

_SIDE = 320
_FRAMES = 32
_MIN_MOTION = 10.0  # pixels at the working size; below this, graphics look like the scene
_UNCHANGED = 0.8  # grey levels
_SHARP = 12.0
_BAR_LEVEL = 24.0


def find_graphics(frames: Tensor, homographies: Tensor, size: Size) -> Tensor:  # [S, 3, h, w] -> [1, 1, h', w'] 0 or 1
    """The pixels that stay the same when the scene behind them should have changed."""
    step = max(1, len(frames) // _FRAMES)
    scale = min(1.0, _SIDE / max(size_of(frames)))
    small = max(1, round(frames.shape[-1] * scale)), max(1, round(frames.shape[-2] * scale))
    grey = to_grey(frames[::step], small).float()[:, None]
    poses = homographies[::step] @ resizing(small, size)
    rows = torch.arange(len(grey))
    first, second = rows.repeat(2), torch.cat([rows.roll(1), rows.roll(max(1, len(rows) // 5))])
    motion, probes = invert(poses[second]) @ poses[first], frame_lattice(small, 3)
    moved = (project(motion, probes) - probes).norm(dim=-1).median(-1).values > _MIN_MOTION
    if moved.sum() < 4:
        return torch.zeros_like(grey[:1])

    one, other = grey[first[moved]], grey[second[moved]]
    maps = homography_maps(motion[moved], small, small, grey.device)
    seen = (inset(maps, small) > 0).float()
    as_scene = ((one - resample(other, maps)).abs().clamp(max=40) * seen).sum(0, True) / seen.sum(0, True).clamp(min=2)
    as_graphic = (one - other).abs().clamp(max=40).mean(0, True)
    typical = blur(as_graphic, 1)
    found = ((blur(as_scene, 1) > 2 * typical + 4) & (typical < 0.6 * typical.median() + 1)).float()
    # Graphics have sharp edges that last; a plain sky ahead of a moving car has none.
    mean = grey.mean(0, True)
    found *= dilate(dilate(mean, 1) - erode(mean, 1), 2) > _SHARP
    # The middle of a plain box looks the same whether it moves or not, so grow into what never changes.
    for _ in range(20):
        found = torch.maximum(found, dilate(found, 2) * (as_graphic < _UNCHANGED))
    # A sliver between a banner and the frame's edge would leave a comb on the canvas.
    framed = pad(torch.maximum(found, _bars(grey.amax(0, True))), (1, 1, 1, 1), value=1.0)
    return dilate(erode(dilate(framed, 6), 6)[..., 1:-1, 1:-1], 2)


def _bars(brightest: Tensor) -> Tensor:  # [1, 1, h, w]
    """Rows and columns, from the edges inward, that are black in every frame."""
    bars = torch.zeros_like(brightest)
    for along, across in ((-1, -2), (-2, -1)):
        dark = (brightest.quantile(0.9, along, keepdim=True) < _BAR_LEVEL).float()
        from_edges = torch.maximum(dark.cumprod(across), dark.flip(across).cumprod(across).flip(across))
        bars = torch.maximum(bars, from_edges * (from_edges.mean() < 0.7))
    return bars
