"""Short clips as one still camera would have seen them, for the transform."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...geometry import identities
from ...runtime.batching import Batcher
from ...runtime.devices import upload
from ...video.memory import size_of
from ..warping import as_bytes, inset, warp
from .plan import WarpPlan

FILLS = ("background", "zeros", "border", "crop")
_BACKGROUND_FRAMES = 7  # in the median; sorting them costs the square of their number
_BYTES_PER_PIXEL = 64  # of a frame, while it is warped


def warp_clips(
    clips: Tensor,  # [B, T, C, H, W] of any type
    out: Tensor,  # the same, to be filled
    plan: WarpPlan,
    fill: str,
) -> None:
    """Frames with the identity for a warp are copied to the bit."""
    moved = (plan.warps != identities()).flatten(2).any(-1).numpy()
    if moved.any():
        out.copy_(_warped(clips, plan, fill).view(out.shape))
    kept = tuple(upload(index, clips.device) for index in np.nonzero(~moved))
    out[kept] = clips[kept]


def _warped(clips: Tensor, plan: WarpPlan, fill: str) -> Tensor:  # [B * T, C, H, W]
    size, device, length = size_of(clips), clips.device, clips.shape[1]
    frames = clips.flatten(0, 1)
    backdrops = _backgrounds(clips, plan) if fill == "background" else None

    def work(part: slice) -> Tensor:
        numbers = np.arange(part.start, part.stop)
        maps = plan.maps(numbers, size, device)
        warped = warp(frames[part], torch.stack(maps, 1), "zeros" if fill == "zeros" else "border")
        if backdrops is not None:
            behind = backdrops.index_select(0, upload(numbers // length, device))
            warped = behind.lerp_(warped, (inset(maps, size) + 0.5).clamp_(0, 1))
        return _as_type(warped, clips.dtype)

    return Batcher(device).run(work, len(frames), _BYTES_PER_PIXEL * size[0] * size[1])


def _as_type(frames: Tensor, dtype: torch.dtype) -> Tensor:  # float32, which it overwrites
    if dtype.is_floating_point:
        return frames.to(dtype)
    if dtype == torch.uint8:
        return as_bytes(frames)
    frames.round_()
    if dtype == torch.int32:  # float32 rounds its largest values up, to where they would wrap around
        frames = frames.double().clamp_(max=torch.iinfo(dtype).max)
    return frames.to(dtype)


def _backgrounds(clips: Tensor, plan: WarpPlan) -> Tensor:  # [B, C, H, W]
    """The median of a few frames, over those that reach each pixel."""
    (count, length), size, device = plan.aligned.shape, size_of(clips), clips.device
    picks = torch.linspace(0, length - 1, min(length, _BACKGROUND_FRAMES)).round().long()
    numbers = length * np.arange(count)[:, None] + picks.numpy()

    def work(part: slice) -> Tensor:
        maps = plan.maps(numbers[part].ravel(), size, device)
        frames = clips[part][:, upload(picks, device)].flatten(0, 1)
        views = warp(frames, torch.stack(maps, 1)).unflatten(0, (-1, len(picks)))
        inside = (inset(maps, size) > 0).unflatten(0, (-1, len(picks)))
        seen = inside & upload(plan.aligned[part, picks], device)[..., None, None, None]
        seen |= ~seen.any(1, True)
        ranked = _sorted(torch.where(seen, views, torch.inf))
        middle = ((seen.sum(1, True) - 1) // 2).expand(-1, -1, ranked.shape[2], -1, -1)
        return ranked.gather(1, middle)[:, 0].nan_to_num(0.0, 0.0, 0.0)

    return Batcher(device).run(work, count, _BYTES_PER_PIXEL * len(picks) * size[0] * size[1])


def _sorted(values: Tensor) -> Tensor:  # [B, n, ...] along n, which it overwrites
    """Odd-even transposition: for a handful of layers, far faster than `sort`."""
    count = values.shape[1]
    for turn in range(count):
        low, high = values[:, turn % 2 : count - 1 : 2], values[:, turn % 2 + 1 :: 2]
        smaller = torch.minimum(low, high)
        high.copy_(torch.maximum(low, high))
        low.copy_(smaller)
    return values
