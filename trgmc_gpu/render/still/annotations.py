"""Warping torchvision's boxes, masks and keypoints with their clip. It is imported only if the caller has done so."""

from __future__ import annotations

import sys
from typing import Any

import torch
from torch import Tensor

from ...camera import Camera, Size
from ...errors import InputError
from ...geometry import invert, map_boxes
from ..warping import resample
from .plan import WarpPlan

_TV_TENSORS = "torchvision.tv_tensors"


def tv_kind(value: Any) -> str | None:
    module = sys.modules.get(_TV_TENSORS)
    kinds = ("Video", "Image", "BoundingBoxes", "Mask", "KeyPoints") if module else ()
    return next((kind for kind in kinds if isinstance(value, getattr(module, kind, ()))), None)


def wrap_like(result: Any, original: Any) -> Any:
    return sys.modules[_TV_TENSORS].wrap(result, like=original) if tv_kind(original) else result


def warp_annotation(value: Any, plan: WarpPlan, size: Size, batched: bool) -> Any:
    """Annotations run frame by frame along their first axes. If their count does not, they are the reference's."""
    kind = tv_kind(value)
    if kind not in ("BoundingBoxes", "Mask", "KeyPoints") or not value.numel():
        return value
    plain = value.as_subclass(Tensor)
    item_axes = 2 if kind == "Mask" else 1
    items = plain.reshape(-1, *plain.shape[-item_axes:])
    leading = len(items) if kind == "BoundingBoxes" else plain.shape[:-item_axes][: 1 + batched].numel()
    clips, length = plan.aligned.shape
    per_frame = leading % (clips * length) == 0
    matrices = plan.warps.flatten(0, 1) if per_frame else plan.warps[torch.arange(clips), plan.references]
    if len(items) % len(matrices):
        raise InputError(f"{kind} of shape {tuple(plain.shape)} cannot be shared out among {len(matrices)} clips")
    matrices = matrices.repeat_interleave(len(items) // len(matrices), 0)

    def warp(camera: Camera, run: slice) -> Tensor:
        per_clip = len(items) // clips
        own = slice(run.start * per_clip, run.stop * per_clip)
        if kind == "Mask":
            maps = camera.warp_maps(invert(matrices[own]), size, size, plain.device)
            return resample(items[own, None].float(), maps, "nearest", "zeros")
        if kind == "KeyPoints":
            return camera.transfer(matrices[own], items[own, None].cpu().double())
        return _warp_boxes(items[own].cpu().double(), value.format.name, matrices[own], size, camera)

    parts = [warp(camera, run) for camera, run in plan.by_camera()]
    warped = parts[0] if len(parts) == 1 else torch.cat(parts)
    warped = warped if plain.is_floating_point() else warped.round()
    return wrap_like(warped.to(plain).view(plain.shape), value)


def _warp_boxes(boxes: Tensor, form: str, matrices: Tensor, size: Size, camera: Camera) -> Tensor:  # [N, 4]
    if form not in ("XYXY", "XYWH", "CXCYWH"):
        raise InputError(f"boxes of the format {form} cannot be warped; convert them to XYXY first")
    first, second = boxes.split(2, -1)
    low = first - second / 2 if form == "CXCYWH" else first
    corners = torch.cat([low, second if form == "XYXY" else low + second], -1)
    # torchvision counts from the image's edge, and we from the centre of its first pixel.
    corners = map_boxes(lambda points: camera.distort(camera.to_common(matrices, points)), corners - 0.5) + 0.5
    low, high = corners.clamp(min=0).minimum(torch.tensor(size * 2)).split(2, -1)
    first = (low + high) / 2 if form == "CXCYWH" else low
    second = high if form == "XYXY" else high - low
    return torch.cat([first, second], -1)
