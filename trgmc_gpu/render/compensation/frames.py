"""Short clips as one still camera would have seen them, for the transform."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ... import kernels
from ...geometry import IDENTITY, distances, frame_lattice, identities
from ...kernels import dilate
from ...kernels.types import OPAQUE, Warped
from ...media.pixels import size_of
from ...runtime.devices import Batcher, upload
from ..warping import as_bytes, every
from .plan import WarpPlan

FILLS = ("background", "zeros", "border", "crop")
_BACKGROUND_FRAMES = 7  # in the median; sorting them costs the square of their number
_THIN_RIM = 2.0  # pixels; no actor can be made out in less
_CELLS = 30  # along the shorter side, in which those frames are compared
_UNLIKE = 0.6  # of the clip's contrast; a smaller difference is noise, exposure or a slight misfit
_MAX_DISAGREEING = 0.42  # of the pairs; one odd view among five or more stays below this, and the median is then safe
_ACTOR_MARGIN = 2  # cells; the plain middle of a slow actor looks the same in all views
_CPU_BYTES_PER_VALUE, _TORCH_BYTES_PER_VALUE = 3, 12  # of a frame while it is warped, by each form of the kernel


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

    per_value = _CPU_BYTES_PER_VALUE if clips.is_cpu else _TORCH_BYTES_PER_VALUE
    warped, coverage = batcher.run(warp, len(frames), per_value * frames[0].numel())
    if fill in ("background", "zeros"):
        picks = torch.linspace(0, length - 1, min(length, _BACKGROUND_FRAMES) if fill == "background" else 0)
        picks = picks.round().long()
        usable = upload(plan.aligned[:, picks], device)
        picks, coverage = upload(picks, device), coverage.unflatten(0, (count, length))
        if len(picks) and distances(plan.warps, IDENTITY, frame_lattice(size)).max() > _THIN_RIM:
            # Where the picks may show an actor, each frame keeps its own edge, repeated.
            coverage = torch.maximum(coverage, _doubt(warped.unflatten(0, (count, length)), coverage, picks, usable))

        def fill_in(part: slice) -> None:
            own = warped[part.start * length : part.stop * length]
            own.copy_(kernels.fill_uncovered(own, coverage[part], picks, usable[part]))

        batcher.run(fill_in, count, 2 * per_value * clips[0].numel())  # filling holds twice what warping does
    return _as_type(warped, clips.dtype)


def _doubt(clips: Tensor, coverage: Tensor, picks: Tensor, usable: Tensor) -> Tensor:  # -> [B, 1, H, W] uint8
    """`OPAQUE` around the places that the picks do not agree on. An actor may stand there in most of them."""
    stride = max(1, min(size_of(clips)) // (2 * _CELLS))
    views = every(stride, clips).index_select(1, picks).float().nan_to_num_(0.0, 0.0, 0.0)
    views = avg_pool2d(views.flatten(0, 1), 2, ceil_mode=True).unflatten(0, views.shape[:2])  # [B, K, C, h, w]
    is_seen = (every(2 * stride, coverage).index_select(1, picks) == OPAQUE) & usable[..., None, None]
    contrast = (views - views.mean((1, 3, 4), True)).abs_().mean((1, 2, 3, 4), True)

    first, second = (upload(index, clips.device) for index in np.triu_indices(len(picks), 1))
    differ = ((views[:, first] - views[:, second]).abs_() > _UNLIKE * contrast).any(2)
    pairs = is_seen[:, first] & is_seen[:, second]
    # A place that no pair shows is doubted too. It is mostly the output's rim, so it does not spread.
    disagreeing, compared = (differ & pairs).sum(1, True), pairs.sum(1, True)
    doubt = torch.maximum(dilate((disagreeing > _MAX_DISAGREEING * compared).float(), _ACTOR_MARGIN), compared == 0)
    # Not by Kornia, which every DataLoader worker would then have to import.
    return as_bytes(interpolate(doubt.mul_(OPAQUE), clips.shape[-2:], mode="bilinear"))


def _as_type(frames: Tensor, dtype: torch.dtype) -> Tensor:  # uint8 or float32, which it overwrites
    if dtype.is_floating_point or dtype == frames.dtype:
        return frames.to(dtype)
    frames.round_()
    if dtype == torch.int32:  # float32 rounds its largest values up, to where they would wrap around
        frames = frames.double().clamp_(max=torch.iinfo(dtype).max)
    return frames.to(dtype)
