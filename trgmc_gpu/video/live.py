"""Single colour frames from a live source, as grey."""

from __future__ import annotations

from functools import cache
from types import ModuleType

import torch
from torch import Tensor

from .clip import Size
from .memory import to_grey


def live_grey(frame: Tensor, size: Size, *, bgr: bool) -> Tensor:  # [1, C, H, W] -> [1, h, w]
    """As `to_grey`. On a camera's own bytes OpenCV is several times faster, and leaves less to upload."""
    image = frame[0].permute(1, 2, 0)
    plain = image.device.type == "cpu" and image.dtype == torch.uint8 and image.shape[2] == 3 and image.is_contiguous()
    if not plain or (cv2 := _opencv()) is None:
        return to_grey(frame, size, bgr=bgr)
    grey = cv2.cvtColor(image.numpy(), cv2.COLOR_BGR2GRAY if bgr else cv2.COLOR_RGB2GRAY)
    # Halving is OpenCV's fast case, and what then remains is too little to alias.
    while grey.shape[1] >= 2 * size[0] and grey.shape[0] >= 2 * size[1]:
        grey = cv2.resize(grey, (grey.shape[1] // 2, grey.shape[0] // 2), interpolation=cv2.INTER_AREA)
    return torch.from_numpy(grey if grey.shape[::-1] == size else cv2.resize(grey, size))[None]


@cache
def _opencv() -> ModuleType | None:
    try:
        import cv2
    except ImportError:  # servers often lack the graphics library that it loads
        return None
    return cv2
