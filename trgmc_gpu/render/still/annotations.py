"""Warping torchvision's boxes, masks and keypoints with their clip. It is imported only if the caller has done so."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...camera import Size
from ...errors import InputError
from ...geometry import map_boxes, project, project_through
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
    frames = np.arange(clips * length) if per_frame else length * np.arange(clips) + plan.references.numpy()
    if len(items) % len(frames):
        raise InputError(f"{kind} of shape {tuple(plain.shape)} cannot be shared out among {len(frames)} clips")
    frames = frames.repeat(len(items) // len(frames))
    if kind == "Mask":
        warped = resample(items[:, None].float(), plan.maps(frames, size, plain.device), "nearest", "zeros")
    elif kind == "KeyPoints":
        warped = plan.move(frames, items[:, None].cpu().double(), project)
    else:
        warped = _warp_boxes(items.cpu().double(), value.format.name, plan, frames, size)
    warped = warped if plain.is_floating_point() else warped.round()
    return wrap_like(warped.to(plain).view(plain.shape), value)


def _warp_boxes(boxes: Tensor, form: str, plan: WarpPlan, frames: np.ndarray, size: Size) -> Tensor:  # [N, 4]
    if form not in ("XYXY", "XYWH", "CXCYWH"):
        raise InputError(f"boxes of the format {form} cannot be warped; convert them to XYXY first")
    first, second = boxes.split(2, -1)
    low = first - second / 2 if form == "CXCYWH" else first
    corners = torch.cat([low, second if form == "XYXY" else low + second], -1)
    # torchvision counts from the image's edge, and we from the centre of its first pixel.
    corners = map_boxes(lambda points: plan.move(frames, points, project_through), corners - 0.5) + 0.5
    low, high = corners.clamp(min=0).minimum(torch.tensor(size * 2)).split(2, -1)
    first = (low + high) / 2 if form == "CXCYWH" else low
    second = high if form == "XYXY" else high - low
    return torch.cat([first, second], -1)
