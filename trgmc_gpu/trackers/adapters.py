"""`OnlineAligner` in the shapes that trackers call. None of their packages is imported."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..aligners.streams import OnlineAligner
from ..config import ConfigLike
from ..errors import InputError
from ..geometry import identities, invert, project_through
from ..runtime.devices import DeviceLike
from ..video.memory import as_tensor
from .exports import closest_similarity

_COASTING = 0.98  # of the speed, kept from one unmeasured frame to the next
NO_FRAMES = "BoxMOT passes no frames with its own compensation off; make the tracker with use_cmc=True or cmc_off=False"


class _Stepper:
    """Turns poses into steps from the previous frame."""

    def __init__(self, config: ConfigLike = None, device: DeviceLike = "auto") -> None:
        self.aligner = OnlineAligner(config=config, device=device)
        self._previous: tuple[int, Tensor] | None = None  # the segment, and the pose that the steps add up to
        self._velocity, self._detected = identities(), False

    def reset(self) -> None:
        self.aligner.reset()
        self._previous = None

    def _step(self, bgr: np.ndarray, ignore: Any, *, detected: bool = False) -> Tensor:  # [3, 3]
        """Through a gap the camera is taken to go on as it did, and the step after it makes up the difference.

        It does not if there were detections in the gap, since the tracker has then followed them already.
        """
        was_measured, pose = self.aligner.measured, self.aligner._update(bgr, ignore, bgr=True)
        if self._previous is None or self._previous[0] != self.aligner.segment:
            step = self._velocity = identities()
        elif not self.aligner.measured:
            step, self._velocity = self._velocity, torch.lerp(identities(), self._velocity, _COASTING)
            pose = self._previous[1] @ invert(step)
        elif was_measured:
            step = self._velocity = invert(pose) @ self._previous[1]
        else:
            step = self._velocity if self._detected else invert(pose) @ self._previous[1]
        self._previous, self._detected = (self.aligner.segment, pose), detected
        return step

    def _similarity(self, bgr: np.ndarray, boxes: np.ndarray | None) -> np.ndarray:  # [2, 3]
        return closest_similarity(
            self._step(bgr, boxes, detected=boxes is not None), (bgr.shape[1], bgr.shape[0])
        ).numpy()


class UltralyticsGMC(_Stepper):
    """For `tracker.gmc`, in those of Ultralytics' trackers that have one; `attach` checks that."""

    method = "trgmc"  # its trackers skip a compensator whose method is None

    def apply(self, raw_frame: np.ndarray, detections: Any = None) -> np.ndarray:  # [2, 3] float64
        """The motion from the previous BGR frame to this one. Detections begin with `x1, y1, x2, y2`."""
        table = _table(detections)
        return self._similarity(raw_frame, None if table is None else table[:, :4])

    def reset_params(self) -> None:
        self.reset()


class BoxMotCMC(_Stepper):
    """For `tracker.cmc`, in BoxMOT."""

    def apply(self, img: np.ndarray, dets: Any = None) -> np.ndarray:  # [2, 3] float32
        """The same; five columns are oriented boxes, `cx, cy, w, h, angle`."""
        if img is None:
            raise InputError(NO_FRAMES)
        table = _table(dets)
        boxes = None if table is None else _around_oriented(table) if table.shape[1] == 5 else table[:, :4]
        return self._similarity(img, boxes).astype(np.float32)


@dataclass(frozen=True, eq=False)
class NorfairTransformation:
    """Between a frame's pixels, which Norfair calls relative, and the first frame's, which it calls absolute."""

    homography_matrix: np.ndarray  # absolute to relative
    inverse_homography_matrix: np.ndarray

    def abs_to_rel(self, points: np.ndarray) -> np.ndarray:  # [N, 2] or [2]
        return _mapped(self.homography_matrix, points)

    def rel_to_abs(self, points: np.ndarray) -> np.ndarray:
        return _mapped(self.inverse_homography_matrix, points)


class NorfairMotionEstimator(_Stepper):
    """In place of `norfair.camera_motion.MotionEstimator`."""

    _pose: Tensor | None = None

    def update(self, frame: np.ndarray, mask: np.ndarray | None = None) -> NorfairTransformation:
        """`mask` is nonzero on the pixels to use. Across a cut the coordinates go on, with no step."""
        ignore = None if mask is None else np.asarray(mask).reshape(*np.shape(mask)[:2], -1)[..., 0] == 0
        start = identities() if self._previous is None or self._pose is None else self._pose
        self._pose = start @ invert(self._step(frame, ignore))
        return NorfairTransformation(invert(self._pose).numpy(), self._pose.numpy().copy())


def _mapped(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    flat = torch.from_numpy(np.array(points, np.float64).reshape(-1, 2))
    return project_through(torch.from_numpy(matrix), flat).numpy().reshape(np.shape(points))


def _table(detections: Any) -> np.ndarray | None:
    if detections is None or not len(detections):
        return None
    table = np.atleast_2d(as_tensor(detections).cpu().double().numpy())
    if table.ndim != 2 or table.shape[1] < 4:
        raise InputError(f"detections must have shape (N, 4) or wider, not {table.shape}")
    return table


def _around_oriented(table: np.ndarray) -> np.ndarray:  # [N, 5] cx, cy, w, h, radians -> [N, 4]
    width, height, cos, sin = table[:, 2], table[:, 3], np.abs(np.cos(table[:, 4])), np.abs(np.sin(table[:, 4]))
    half = np.c_[width * cos + height * sin, width * sin + height * cos] / 2
    return np.c_[table[:, :2] - half, table[:, :2] + half]
