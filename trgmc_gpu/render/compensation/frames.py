"""Warping the transform's clips, and torchvision's boxes, masks and keypoints with them."""

import sys
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import kernels
from ...errors import InputError, TrgmcWarning
from ...geometry import IDENTITY, distances, frame_lattice, map_boxes, project, project_through
from ...geometry.camera import Size
from ...kernels import blur, dilate, halved
from ...kernels.types import OPAQUE, Warped
from ...media.pixels import size_of
from ...runtime.devices import Batcher, upload
from ..warping import every, resample, rescale
from .plan import WarpPlan

FILLS = ("background", "zeros", "border", "crop")
_BACKGROUND_FRAMES = 7  # in the median; sorting them costs the square of their number
_THIN_RIM = 2.0  # pixels; no actor can be made out in less
_CELLS = 30  # along the shorter side, in which those frames are compared
_UNLIKE = 0.6  # of the clip's contrast; a smaller difference is noise, exposure or a slight misfit
_MAX_DISAGREEING = 0.42  # of the pairs; one odd view among five or more stays below this, and the median is then safe
_ACTOR_MARGIN = 2  # cells; the plain middle of a slow actor looks the same in all views
_UNSEEN = 1e-3  # the weight of a repeated edge or a doubted cell, which count only where there is nothing else
_FAR, _FURTHER = 6, 0.1  # cells from which a doubted place takes its colour, and their weight beside the nearest
_CPU_BYTES_PER_VALUE, _TORCH_BYTES_PER_VALUE = 3, 12  # of a frame while it is warped, by each form of the kernel

OWNERS = ("auto", "frames", "reference")
_SAY_WHICH = "give Compensate annotations='frames' or 'reference'"
_TV_TENSORS = "torchvision.tv_tensors"


def warp_clips(clips: Tensor, plan: WarpPlan, fill: str) -> Tensor:  # [B, T, C, H, W] of any type
    """Return the warped clips in new memory. Frames with the identity for a warp are copied to the bit."""
    moved = (plan.warps.numpy() != IDENTITY).any((2, 3))
    if not moved.any():
        return clips.clone()
    out = _warped(clips, plan, fill).view(clips.shape)
    if clips.dtype != torch.uint8:  # bytes are rounded back to what they were
        kept = tuple(upload(index, clips.device) for index in np.nonzero(~moved))
        out[kept] = clips[kept]
    return out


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
        patches = warped.new_empty((0, frames.shape[1] + 1, 1, 1), dtype=torch.float32)
        if len(picks) and distances(plan.warps, IDENTITY, frame_lattice(size)).max() > _THIN_RIM:
            patches = _over_actors(warped.unflatten(0, (count, length)), coverage, picks, usable)

        def fill_in(part: slice) -> None:
            own = warped[part.start * length : part.stop * length]
            enlarged = rescale(patches[part], size)
            own.copy_(kernels.fill_uncovered(own, coverage[part], picks, usable[part], enlarged))

        batcher.run(fill_in, count, 2 * per_value * clips[0].numel())  # filling holds twice what warping does
    return _as_type(warped, clips.dtype)


def _over_actors(clips: Tensor, coverage: Tensor, picks: Tensor, usable: Tensor) -> Tensor:  # -> [B, C + 1, h, w]
    """Paint over the places that the picks do not agree on, from around them. An actor may stand there in most."""
    stride = max(1, min(size_of(clips)) // (2 * _CELLS))
    views = every(stride, clips).index_select(1, picks).float().nan_to_num_(0.0, 0.0, 0.0)
    if views.shape[3] % 2 or views.shape[4] % 2:
        views = pad(views, (0, views.shape[4] % 2, 0, views.shape[3] % 2, 0, 0), mode="replicate")
    views = halved(views)  # [B, K, C, h, w]
    is_seen = (every(2 * stride, coverage).index_select(1, picks) == OPAQUE) & usable[..., None, None]
    contrast = (views - views.mean((1, 3, 4), True)).abs_().mean((1, 2, 3, 4), True)

    first, second = upload(np.stack(np.triu_indices(len(picks), 1)), clips.device)
    differ = views.index_select(1, first).sub_(views.index_select(1, second)).abs_().amax(2) > _UNLIKE * contrast[:, 0]
    pairs = is_seen.index_select(1, first) & is_seen.index_select(1, second)
    # A place that no pair shows is doubted too. It is mostly the output's rim, so it does not spread.
    disagreeing, compared = (differ & pairs).float().sum(1, True), pairs.float().sum(1, True)
    doubt = torch.maximum(dilate((disagreeing > _MAX_DISAGREEING * compared).float(), _ACTOR_MARGIN), compared == 0)
    weights = is_seen[:, :, None] + _UNSEEN
    means = (views * weights).sum(1) / weights.sum(1)
    sure = torch.cat([means, torch.ones_like(doubt)], 1).mul_(1 + _UNSEEN - doubt)
    near = blur(sure, 1)
    sums = near.add_(blur(near, _FAR), alpha=_FURTHER).add_(sure.mean((2, 3), True), alpha=_FURTHER**2)
    return torch.cat([sums[:, :-1] / sums[:, -1:], doubt], 1)


def _as_type(frames: Tensor, dtype: torch.dtype) -> Tensor:  # uint8 or float32, which it overwrites
    if dtype.is_floating_point or dtype == frames.dtype:
        return frames.to(dtype)
    frames.round_()
    if dtype == torch.int32:  # float32 rounds its largest values up, to where they would wrap around
        frames = frames.double().clamp_(max=torch.iinfo(dtype).max)
    return frames.to(dtype)


def tv_kind(value: Any) -> str | None:
    module = sys.modules.get(_TV_TENSORS)
    kinds = ("Video", "Image", "BoundingBoxes", "Mask", "KeyPoints") if module else ()
    return next((kind for kind in kinds if isinstance(value, getattr(module, kind, ()))), None)


def wrap_like(result: Any, original: Any) -> Any:
    return sys.modules[_TV_TENSORS].wrap(result, like=original) if tv_kind(original) else result


def warp_annotations(leaves: list[Any], plan: WarpPlan, size: Size, owners: str, batched: bool) -> list[Any]:
    """Return the leaves of a sample, with its annotations warped. `owners` is one of `OWNERS`."""
    (clips, length), warped = plan.aligned.shape, list(leaves)
    for kind in ("BoundingBoxes", "Mask", "KeyPoints"):
        numbers = [number for number, leaf in enumerate(leaves) if tv_kind(leaf) == kind]
        is_listed = len(numbers) == clips * length > 1
        is_one_a_frame = is_listed and owners == "frames"
        if is_listed and owners == "auto":
            guess = f"there is one {kind} for each frame, but they were not taken to belong to one frame each"
            warnings.warn(f"{guess}; {_SAY_WHICH}", TrgmcWarning, stacklevel=1)
        for place, number in enumerate(numbers):
            if leaves[number].numel():
                frames = np.array([place]) if is_one_a_frame else _frames_of(leaves[number], plan, owners, batched)
                warped[number] = _warped_annotation(leaves[number], frames, plan, size)
    return warped


def _frames_of(value: Any, plan: WarpPlan, owners: str, batched: bool) -> np.ndarray:
    """Return the frames among which an annotation's items are shared out evenly, along its first axes."""
    (clips, length), kind = plan.aligned.shape, tv_kind(value)
    items = value.shape[: -2 if kind == "Mask" else -1]
    leading = (items if kind == "BoundingBoxes" else items[: 1 + batched]).numel()
    divides = leading % (clips * length) == 0
    if owners == "frames" and not divides:
        raise InputError(
            f"{kind} of shape {tuple(value.shape)} cannot be shared out among {clips * length} frames; "
            f"if their number varies, give a list of exactly {clips * length}, one for each frame"
        )
    if owners == "auto" and divides and length > 1 and kind == "BoundingBoxes":
        guess = "boxes were shared out among the frames, since their number is a multiple of the clip's length"
        warnings.warn(f"{guess}; {_SAY_WHICH}", TrgmcWarning, stacklevel=1)
    if divides and owners != "reference":
        return np.arange(clips * length)
    return length * np.arange(clips) + plan.references.numpy()


def _warped_annotation(value: Any, frames: np.ndarray, plan: WarpPlan, size: Size) -> Any:
    kind, plain = tv_kind(value), value.as_subclass(Tensor)
    items = plain.reshape(-1, *plain.shape[-2 if kind == "Mask" else -1 :])
    if len(items) % len(frames):
        raise InputError(f"{kind} of shape {tuple(plain.shape)} cannot be shared out among {len(frames)} clips")
    frames = frames.repeat(len(items) // len(frames))
    if kind == "Mask":
        warped = resample(items[:, None].float(), plan.maps(frames, size, plain.device), "nearest", "zeros")
    elif kind == "KeyPoints":
        warped = plan.move(frames, items[:, None].cpu().double(), project)
    else:
        warped = _warp_boxes(items.cpu().double(), value, plan, frames, size)
    warped = warped if plain.is_floating_point() else warped.round()
    return wrap_like(warped.to(plain).view(plain.shape), value)


def _warp_boxes(boxes: Tensor, like: Any, plan: WarpPlan, frames: np.ndarray, size: Size) -> Tensor:  # [N, 4]
    form = like.format.name
    if form not in ("XYXY", "XYWH", "CXCYWH"):
        raise InputError(f"boxes of the format {form} cannot be warped; convert them to XYXY first")
    first, second = boxes.split(2, -1)
    low = first - second / 2 if form == "CXCYWH" else first
    corners = torch.cat([low, second if form == "XYXY" else low + second], -1)
    # torchvision counts from the image's edge, and we from the centre of its first pixel.
    corners = map_boxes(lambda points: plan.move(frames, points, project_through), corners - 0.5) + 0.5
    if getattr(like, "clamping_mode", "soft") is not None:  # for upright boxes, "soft" and "hard" are the same
        corners = corners.clamp(min=0).minimum(torch.tensor(size * 2))
    low, high = corners.split(2, -1)
    first = (low + high) / 2 if form == "CXCYWH" else low
    second = high if form == "XYXY" else high - low
    return torch.cat([first, second], -1)
