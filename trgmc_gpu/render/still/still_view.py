"""Short clips as one still camera would have seen them, for the transform."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...geometry import identities
from ...kernels.types import Warped
from ...runtime.batching import Batcher
from ...runtime.devices import upload
from ...video.memory import size_of
from .plan import WarpPlan

FILLS = ("background", "zeros", "border", "crop")
_BACKGROUND_FRAMES = 7  # in the median; sorting them costs the square of their number
_BYTES_PER_VALUE = 12  # of a frame, while it is warped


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
    (count, length), size, device = plan.aligned.shape, size_of(clips), clips.device
    frames, batcher = clips.flatten(0, 1), Batcher(device)
    working_type = torch.uint8 if clips.dtype == torch.uint8 else torch.float32

    rays = plan.rays(size, device)

    def warp(part: slice) -> Warped:
        return kernels.warp(frames[part].to(working_type), rays[part], size)

    warped, coverage = batcher.run(warp, len(frames), _BYTES_PER_VALUE * frames[0].numel())
    if fill in ("background", "zeros"):
        picks = torch.linspace(0, length - 1, min(length, _BACKGROUND_FRAMES) if fill == "background" else 0)
        picks = picks.round().long()
        usable = upload(plan.aligned[:, picks], device)
        warped = kernels.fill_uncovered(warped, coverage.unflatten(0, (count, length)), upload(picks, device), usable)
    return _as_type(warped, clips.dtype)


def _as_type(frames: Tensor, dtype: torch.dtype) -> Tensor:  # uint8 or float32, which it overwrites
    if dtype.is_floating_point or dtype == frames.dtype:
        return frames.to(dtype)
    frames.round_()
    if dtype == torch.int32:  # float32 rounds its largest values up, to where they would wrap around
        frames = frames.double().clamp_(max=torch.iinfo(dtype).max)
    return frames.to(dtype)
