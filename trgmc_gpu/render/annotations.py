"""Warping torchvision's boxes, masks and keypoints with their clip. It is imported only if the caller has done so."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..camera import PINHOLE, Size
from ..errors import InputError
from ..geometry import invert, map_boxes, project
from .warping import homography_maps, resample

_TV_TENSORS = "torchvision.tv_tensors"


def tv_kind(value: Any) -> str | None:
    module = sys.modules.get(_TV_TENSORS)
    kinds = ("Video", "Image", "BoundingBoxes", "Mask", "KeyPoints") if module else ()
    return next((kind for kind in kinds if isinstance(value, getattr(module, kind, ()))), None)


def wrap_like(result: Any, original: Any) -> Any:
    return sys.modules[_TV_TENSORS].wrap(result, like=original) if tv_kind(original) else result


def warp_annotation(
    value: Any,
    warps: Tensor,  # [B, T, 3, 3]
    anchors: Tensor,  # [B] each clip's reference frame
    size: Size,
    batched: bool,
) -> Any:
    """Annotations run frame by frame along their first axes. If their count does not, they are the reference's."""
    kind = tv_kind(value)
    if kind not in ("BoundingBoxes", "Mask", "KeyPoints") or not value.numel():
        return value
    plain = value.as_subclass(Tensor)
    items = plain.reshape(-1, *plain.shape[-2 if kind == "Mask" else -1 :])
    leading = (
        len(items) if kind == "BoundingBoxes" else plain.shape[: plain.ndim - items.ndim + 1][: 1 + batched].numel()
    )
    matrices = (
        warps.flatten(0, 1) if leading % warps.shape[:2].numel() == 0 else warps[torch.arange(len(warps)), anchors]
    )
    if len(items) % len(matrices):
        raise InputError(f"{kind} of shape {tuple(plain.shape)} cannot be shared out among {len(matrices)} clips")
    matrices = matrices.repeat_interleave(len(items) // len(matrices), 0)
    if kind == "Mask":
        maps = homography_maps(invert(matrices), size, size, plain.device)
        warped = resample(items[:, None].float(), maps, "nearest", "zeros")
    elif kind == "KeyPoints":
        warped = project(matrices, items.cpu().double()[:, None])
    else:
        warped = _warp_boxes(items.cpu().double(), value.format.name, matrices, size)
    warped = warped if plain.is_floating_point() else warped.round()
    return wrap_like(warped.to(plain).view(plain.shape), value)


def _warp_boxes(boxes: Tensor, form: str, matrices: Tensor, size: Size) -> Tensor:  # [N, 4]
    if form not in ("XYXY", "XYWH", "CXCYWH"):
        raise InputError(f"boxes of the format {form} cannot be warped; convert them to XYXY first")
    first, second = boxes.split(2, -1)
    low = first - second / 2 if form == "CXCYWH" else first
    corners = torch.cat([low, second if form == "XYXY" else low + second], -1)
    # torchvision counts from the image's edge, and we from the centre of its first pixel.
    low, high = (
        (map_boxes(partial(PINHOLE.to_common, matrices), corners - 0.5) + 0.5)
        .clamp(min=0)
        .minimum(torch.tensor(size * 2))
        .split(2, -1)
    )
    return torch.cat([(low + high) / 2 if form == "CXCYWH" else low, high if form == "XYXY" else high - low], -1)
