"""Short clips as one still camera would have seen them, for the transform."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment
from ...camera import Camera, Size
from ...geometry import frame_lattice, identities, invert, normalise, resizing, scale_and_shift
from ...runtime.batching import Batcher
from ...runtime.devices import upload
from ...video.memory import size_of
from ..warping import inset, resample

REFERENCES = ("first", "middle", "last")
FILLS = ("background", "zeros", "border", "crop")
VIEWS = ("reference", "whole")
_MIN_CROP, _MAX_WIDENING = 0.4, 6.0  # of a side; they bound the zoom where frames share little or lie far apart
_BACKGROUND_FRAMES = 7  # in the median; sorting them costs the square of their number
_BYTES_PER_PIXEL = 64  # of a frame, while it is warped


def still_warps(
    alignments: Sequence[Alignment | None], length: int, size: Size, reference: str, view: str, crop: bool
) -> tuple[Tensor, Tensor, Tensor]:  # [B, T, 3, 3], [B, T] and [B]
    """Each frame's warp, whether it is aligned, and each clip's reference. A segment has a reference of its own."""
    warps, aligned = identities(len(alignments), length), torch.zeros(len(alignments), length, dtype=torch.bool)
    wanted = {"first": 0, "middle": length // 2, "last": length - 1}[reference]
    anchors = torch.full((len(alignments),), wanted)
    for clip, alignment in enumerate(alignments):
        for label in () if alignment is None else alignment.segments.unique():
            assert alignment is not None
            rows = (alignment.segments == label).nonzero()[:, 0]
            measured = rows[alignment.measured[rows]]
            if len(measured):
                anchor = measured[(measured - wanted).abs().argmin()]
                poses = alignment.homographies @ resizing(size, alignment.size)
                relative = normalise(invert(poses[anchor]) @ poses[rows])
                relative[rows == anchor] = identities()
                if crop or view == "whole":
                    camera = alignment._camera.rescaled(resizing(alignment.size, size))
                    relative = _zoom(relative, size, crop, camera) @ relative
                warps[clip, rows] = relative
                aligned[clip, measured] = True
    return warps, aligned, anchors


def _zoom(warps: Tensor, size: Size, crop: bool, camera: Camera) -> Tensor:  # [T, 3, 3] -> [3, 3]
    """Fill the output with what all frames show, or else with all that any shows."""
    last = (torch.tensor(size, dtype=torch.float64) - 1).clamp(min=1)
    corners = (camera.transfer(warps, frame_lattice(size)) / last).clamp(-_MAX_WIDENING, 1 + _MAX_WIDENING)
    if crop:
        x, y = corners.unbind(-1)
        low, high = torch.stack([x[:, 0::2].max(), y[:, :2].max()]), torch.stack([x[:, 1::2].min(), y[:, 2:].min()])
        side = float((high - low).min().clamp(_MIN_CROP, 1))
        start = ((low + high - side) / 2).clamp(0, 1 - side)
    else:
        low, high = corners.amin((0, 1)), corners.amax((0, 1))
        side = float((high - low).max().clamp(min=1))
        start = (low + high - side) / 2
    shift_x, shift_y = (-start * last / side).tolist()
    return scale_and_shift(1 / side, 1 / side, shift_x, shift_y)


def warp_clips(
    clips: Tensor,  # [B, T, C, H, W] of any type
    out: Tensor,  # the same, to be filled
    warps: Tensor,  # [B, T, 3, 3]
    aligned: Tensor,  # [B, T]
    fill: str,
    camera: Camera,
) -> None:
    """Frames with the identity for a warp are copied to the bit."""
    size, device, length = size_of(clips), clips.device, clips.shape[1]
    moved = (warps != identities()).flatten(2).any(-1).numpy()
    kept = _indices(np.flatnonzero(~moved), length, device)
    out[kept] = clips[kept]
    if not moved.any():
        return
    sources, flat = invert(warps).flatten(0, 1), np.flatnonzero(moved)
    backdrops = _backgrounds(clips, invert(warps), aligned, camera) if fill == "background" else None

    def work(part: slice) -> None:
        clip, frame = _indices(flat[part], length, device)
        maps = camera.warp_maps(sources[flat[part]], size, size, device)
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


def _backgrounds(clips: Tensor, sources: Tensor, aligned: Tensor, camera: Camera) -> Tensor:  # [B, C, H, W]
    """The median of a few frames, over those that reach each pixel."""
    (count, length), size, device = aligned.shape, size_of(clips), clips.device
    picks = torch.linspace(0, length - 1, min(length, _BACKGROUND_FRAMES)).round().long()

    def work(part: slice) -> Tensor:
        maps = camera.warp_maps(sources[part, picks].flatten(0, 1), size, size, device)
        frames = clips[part][:, upload(picks, device)].flatten(0, 1)
        views = resample(frames.float(), maps).unflatten(0, (-1, len(picks)))
        inside = (inset(maps, size) > 0).unflatten(0, (-1, len(picks)))
        seen = inside & upload(aligned[part, picks], device)[..., None, None, None]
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
