"""Warping torchvision's boxes, masks and keypoints with their clip. It is imported only if the caller has done so."""

import sys
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError, TrgmcWarning
from ...geometry import map_boxes, project, project_through
from ...geometry.camera import Size
from ..warping import resample
from .plan import WarpPlan

OWNERS = ("auto", "frames", "reference")
_SAY_WHICH = "give Compensate annotations='frames' or 'reference'"
_TV_TENSORS = "torchvision.tv_tensors"


def tv_kind(value: Any) -> str | None:
    module = sys.modules.get(_TV_TENSORS)
    kinds = ("Video", "Image", "BoundingBoxes", "Mask", "KeyPoints") if module else ()
    return next((kind for kind in kinds if isinstance(value, getattr(module, kind, ()))), None)


def wrap_like(result: Any, original: Any) -> Any:
    return sys.modules[_TV_TENSORS].wrap(result, like=original) if tv_kind(original) else result


def warp_annotations(leaves: list[Any], plan: WarpPlan, size: Size, owners: str, batched: bool) -> list[Any]:
    """The leaves of a sample, with its annotations warped. `owners` is one of `OWNERS`."""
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
                warped[number] = _warped(leaves[number], frames, plan, size)
    return warped


def _frames_of(value: Any, plan: WarpPlan, owners: str, batched: bool) -> np.ndarray:
    """The frames among which an annotation's items are shared out evenly, along its first axes."""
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


def _warped(value: Any, frames: np.ndarray, plan: WarpPlan, size: Size) -> Any:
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
