"""The paper's keypoints, SURF or SIFT, through OpenCV on the CPU; and their matching, in torch."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError, TrgmcError

_SURF_THRESHOLD = 200  # the paper's tau_s
_SIFT_THRESHOLD = 0.01  # a quarter of OpenCV's own: the paper asks for a low one
RATIO = 0.8  # Lowe's; the paper prints none
_CLEARANCE = np.ones((13, 13), np.uint8)  # pixels around a keypoint that may not be ignored ones: its smallest window


class MissingOpenCVError(TrgmcError, ImportError):
    """OpenCV is not installed, or cannot load."""


class ScaledKeypoints(NamedTuple):
    points: Tensor  # [B, M, 2] pixels
    scales: Tensor  # [B, M] 0 on padding
    descriptors: Tensor  # [B, M, D] of unit length


class Detector:
    def __init__(self, kind: str, count: int) -> None:
        try:
            import cv2
        except ImportError as error:
            raise MissingOpenCVError(
                f"the paper presets need OpenCV, which did not load ({error}); on a server, install libgl1 "
                "or replace opencv-contrib-python with opencv-contrib-python-headless"
            ) from None
        self._count = count
        surf = None if kind == "sift" else _surf(cv2)
        if kind == "surf" and surf is None:
            raise InputError("detector = 'surf', but this build of OpenCV has no SURF; use 'sift' or 'auto'")
        self.name = "sift" if surf is None else "surf"
        self._detector = cv2.SIFT_create(count, contrastThreshold=_SIFT_THRESHOLD) if surf is None else surf

    def __call__(self, images: np.ndarray) -> ScaledKeypoints:  # [B, h, w] uint8, with 0 where ignored
        import cv2

        shape = len(images), self._count
        points, scales = np.zeros((*shape, 2)), np.zeros(shape, np.float32)
        descriptors = np.zeros((*shape, self._detector.descriptorSize()), np.float32)
        for row, image in enumerate(images):  # OpenCV takes one image at a time
            usable = None if image.all() else cv2.erode(image, _CLEARANCE)
            found, described = self._detector.detectAndCompute(np.ascontiguousarray(image), usable)
            if found:
                x, y, size, response = np.array([(*point.pt, point.size, point.response) for point in found]).T
                best = np.lexsort((x, y, -response))[: self._count]
                kept = row, slice(len(best))
                points[kept], scales[kept], descriptors[kept] = np.c_[x, y][best], size[best], described[best]
        if self.name == "sift":
            points -= 0.25  # OpenCV's SIFT doubles the image first, and reports positions that far off
        descriptors /= np.linalg.norm(descriptors, axis=-1, keepdims=True).clip(1e-9)
        return ScaledKeypoints(*map(torch.from_numpy, (points, scales, descriptors)))


def _surf(cv2: Any) -> Any:
    try:
        return cv2.xfeatures2d.SURF_create(_SURF_THRESHOLD)
    except (AttributeError, cv2.error):  # PyPI's builds leave it out
        return None


def ratio_matches(
    first: Tensor,  # [B, M, D] unit descriptors; zero for one that must not match
    second: Tensor,  # [B, M, D]
) -> tuple[Tensor, Tensor]:  # [B, M] each: the match in `second`, and whether there is one
    """Lowe's ratio test. Where several keypoints choose the same match, the closest keeps it."""
    likeness = first @ second.mT
    best, nearest = likeness.max(-1)
    runner_up = likeness.scatter_(-1, nearest[..., None], -1.0).amax(-1)
    passed = (1 - best < RATIO**2 * (1 - runner_up)) & (best > 0) & (runner_up != 0)
    tie_breaker = 1e-12 * torch.arange(best.shape[-1], device=best.device).double()
    rank = torch.where(passed, best.double() + tie_breaker, 0)
    closest = torch.zeros_like(rank).scatter_reduce_(-1, nearest, rank, "amax")
    return nearest, passed & (rank == closest.gather(-1, nearest))
