"""Short clips as one still camera would have seen them, for the transform."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...geometry import identities
from ...runtime.batching import Batcher
from ...runtime.devices import upload
from ...video.memory import size_of
from ..warping import inset, resample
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
    size, device, length = size_of(clips), clips.device, clips.shape[1]
    moved = (plan.warps != identities()).flatten(2).any(-1).numpy()
    kept = _indices(np.flatnonzero(~moved), length, device)
    out[kept] = clips[kept]
    if not moved.any():
        return
    flat = np.flatnonzero(moved)
    backdrops = _backgrounds(clips, plan) if fill == "background" else None

    def work(part: slice) -> None:
        clip, frame = _indices(flat[part], length, device)
        maps = plan.maps(flat[part], size, device)
        frames = resample(clips[clip, frame].float(), maps, padding="zeros" if fill == "zeros" else "border")
        if backdrops is not None:
            frames = torch.lerp(backdrops[clip], frames, (inset(maps, size) + 0.5).clamp_(0, 1))
        out[clip, frame] = _as_type(frames, out.dtype)

    Batcher(device).run(work, len(flat), _BYTES_PER_PIXEL * size[0] * size[1])


def _as_type(frames: Tensor, dtype: torch.dtype) -> Tensor:  # float32, which it overwrites
    if dtype.is_floating_point:
        return frames.to(dtype)
    frames.round_()
    if dtype == torch.int32:  # float32 rounds its largest values up, to where they would wrap around
        frames = frames.double().clamp_(max=torch.iinfo(dtype).max)
    return frames.to(dtype)


def _indices(flat: np.ndarray, length: int, device: torch.device) -> tuple[Tensor, Tensor]:
    return upload(flat // max(length, 1), device), upload(flat % max(length, 1), device)


def _backgrounds(clips: Tensor, plan: WarpPlan) -> Tensor:  # [B, C, H, W]
    """The median of a few frames, over those that reach each pixel."""
    (count, length), size, device = plan.aligned.shape, size_of(clips), clips.device
    picks = torch.linspace(0, length - 1, min(length, _BACKGROUND_FRAMES)).round().long()
    numbers = length * np.arange(count)[:, None] + picks.numpy()

    def work(part: slice) -> Tensor:
        maps = plan.maps(numbers[part].ravel(), size, device)
        frames = clips[part][:, upload(picks, device)].flatten(0, 1)
        views = resample(frames.float(), maps).unflatten(0, (-1, len(picks)))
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
