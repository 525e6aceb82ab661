"""`OnlineAligner` in the shapes that trackers call, as the similarity that best moves the ground under their boxes.

Where the camera walks or drives, no homography moves the whole picture, and a tracker cares only for the part that
its objects stand on. Trackers scale their boxes with the matrix, so it must not shear.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..config import ConfigLike
from ..errors import InputError, TrgmcWarning
from ..estimation.online import Answer
from ..estimation.streams import OnlineAligner, Update, live_arithmetic
from ..geometry import IDENTITY, invert, landings, normalise, project_through
from ..geometry.motion_field import BackgroundMotion
from ..media.memory import as_tensor
from ..runtime.devices import DeviceLike

_PROBES = 5  # points along each side of the frame; more change a similarity by nothing that shows
_FAR_SHARE = 0.01  # of the boxes' weight, spread over the frame; it fixes the zoom when they are few
_FAR_AWAY = 1e6  # pixels; a point beyond the horizon stops here, so that sums stay finite
_DECIMALS = 9  # kept of each entry, so that the identity comes out exact

_COASTING = 0.98  # of the speed, kept from one unmeasured frame to the next
NO_FRAMES = "BoxMOT passes no frames with its own compensation off; make the tracker with use_cmc=True or cmc_off=False"


def centres_of(boxes: np.ndarray) -> np.ndarray:  # [..., 4] x1, y1, x2, y2 -> [..., 2]
    return (boxes[..., :2] + boxes[..., 2:]) / 2


def closest_similarities(steps: np.ndarray, size: tuple[int, int]) -> np.ndarray:  # [B, 3, 3] pixels -> [B, 2, 3]
    """By least squares over the frame."""
    probes = _probes(size)
    return _as_matrices(*_fitted(_complex(probes), _bounded(landings(steps, probes)), np.ones(len(probes))))


def similarities_under(centres: np.ndarray, motion: BackgroundMotion, rows: np.ndarray) -> np.ndarray:  # -> [B, 2, 3]
    """The boxes' `centres` `[B, K, 2]` lie in the frames before the `rows`, and are padded with NaN."""
    probes = np.tile(_probes(motion.size), (len(rows), 1, 1))
    is_box, points = np.isfinite(centres).all(2), np.nan_to_num(np.concatenate([centres, probes], 1))
    before, after = _complex(points), _bounded(_complex(motion.forwards(rows, torch.from_numpy(points)).numpy()))
    shares = is_box / np.maximum(is_box.sum(1, keepdims=True), 1)
    weight = np.concatenate([shares, np.full(probes.shape[:2], _FAR_SHARE / _PROBES**2)], 1)
    # Ground that slides past at several depths looks like a roll, which would widen boxes. So the step's is kept.
    overall = closest_similarities(motion.steps[rows].numpy(), motion.size)
    roll = np.exp(1j * np.arctan2(overall[:, 1:, 0], overall[:, :1, 0]))
    turn = (_fitted(before, after, weight)[0] / roll).real * roll
    return _as_matrices(turn, _mean(after - turn * before, weight))


def _fitted(before: np.ndarray, after: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:  # [B, 1] each
    """As complex numbers, zoom and roll are one factor. It comes first, and then the shift."""
    centred = before - _mean(before, weight)
    turn = _mean(after * centred.conj(), weight) / _mean(np.abs(centred) ** 2, weight)
    return turn, _mean(after - turn * before, weight)


def _mean(values: np.ndarray, weight: np.ndarray) -> np.ndarray:  # [..., N] each -> [..., 1]
    return (values * weight).sum(-1, keepdims=True) / weight.sum(-1, keepdims=True)


def _probes(size: tuple[int, int]) -> np.ndarray:  # [N, 2] the centres of a grid of cells
    cells = np.indices((_PROBES, _PROBES)).reshape(2, -1).T
    return (cells + 0.5) * size / _PROBES - 0.5


def _complex(points: np.ndarray) -> np.ndarray:  # [..., 2] -> [...]
    return points[..., 0] + 1j * points[..., 1]


def _bounded(points: np.ndarray) -> np.ndarray:  # complex
    return points.view(np.float64).clip(-_FAR_AWAY, _FAR_AWAY).view(np.complex128)


def _as_matrices(turn: np.ndarray, shift: np.ndarray) -> np.ndarray:  # [B, 1] complex each -> [B, 2, 3]
    columns = np.concatenate([turn, 1j * turn, shift], 1)
    return np.stack([columns.real, columns.imag], 1).round(_DECIMALS) + 0.0  # adding turns -0 into 0


class Stepper:
    """The aligner's steps, and a guess where it has none."""

    def __init__(self, config: ConfigLike = None, device: DeviceLike = "auto") -> None:
        self.aligner = OnlineAligner(config=config, device=device)
        self.reset()

    def reset(self) -> None:
        self.aligner.reset()
        self._shot: int | None = None  # of the last frame
        self._centres: np.ndarray | None = None  # [1, K, 2] of the boxes in the last frame
        self._gap_had_boxes = False  # in any of the unmeasured frames that came last
        self._velocity = IDENTITY
        self._reached = 0, IDENTITY  # a segment, and the pose in it that the steps given so far add up to

    def _step(self, answer: Answer) -> np.ndarray:  # [3, 3] units
        if answer.shot != self._shot:
            self._shot = answer.shot
            self._velocity, self._reached = IDENTITY, (answer.segment, answer.pose)
            return IDENTITY

        if answer.step is None:
            step = self._guess(answer)
        else:
            step = self._velocity = answer.step
        segment, pose = self._reached
        self._reached = (answer.segment, answer.pose) if answer.measured else (segment, pose @ invert(step))
        return step

    def _guess(self, answer: Answer) -> np.ndarray:  # [3, 3] units
        """Through a gap the camera is taken to go on as it did, and the step after it makes up the difference.

        It does not if there were detections in the gap, since the tracker has then followed them already.
        """
        segment, pose = self._reached
        if answer.measured and answer.segment == segment and not self._gap_had_boxes:
            return invert(answer.pose) @ pose
        step = self._velocity
        self._velocity = IDENTITY + _COASTING * (step - IDENTITY)
        return step

    @live_arithmetic()
    def _similarity(self, bgr: np.ndarray, boxes: np.ndarray | None) -> np.ndarray:  # boxes [K, 4] -> [2, 3]
        update = self.aligner._update(bgr, boxes, bgr=True)
        answer, scaling = update.answer, update.clip.scaling
        centres, self._centres = self._centres, None if boxes is None else centres_of(boxes)[None]
        has_field = answer.shot == self._shot and answer.motion is not None
        step = scaling.in_input_pixels(self._step(answer))
        self._gap_had_boxes = not answer.measured and (self._gap_had_boxes or boxes is not None)
        if has_field:
            return self._under_boxes(update, step, centres)
        return closest_similarities(step[None].numpy(), scaling.size)[0]

    def _under_boxes(self, update: Update, step: torch.Tensor, centres: np.ndarray | None) -> np.ndarray:  # [2, 3]
        if centres is None:
            return closest_similarities(step[None].numpy(), update.clip.scaling.size)[0]
        return similarities_under(centres, update.motion(step), np.zeros(1, np.int64))[0]


class UltralyticsGMC(Stepper):
    """For `tracker.gmc`, in those of Ultralytics' trackers that have one; `attach` checks that."""

    method = "trgmc"  # its trackers skip a compensator whose method is None

    def apply(self, raw_frame: np.ndarray, detections: Any = None) -> np.ndarray:  # [2, 3] float64
        """The motion from the previous BGR frame to this one. Detections begin with `x1, y1, x2, y2`."""
        try:
            return self._apply(raw_frame, _table(detections))
        except Exception as error:  # Ultralytics would swallow it, and go on as if the camera stood still
            warnings.warn(f"camera motion is not compensated in this frame: {error}", TrgmcWarning, stacklevel=2)
            raise

    def _apply(self, frame: np.ndarray, table: np.ndarray | None) -> np.ndarray:
        return self._similarity(frame, None if table is None else table[:, :4])

    def reset_params(self) -> None:
        self.reset()


class BoxMotCMC(Stepper):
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


class NorfairMotionEstimator(Stepper):
    """In place of `norfair.camera_motion.MotionEstimator`."""

    _pose: np.ndarray | None = None

    @live_arithmetic()
    def update(self, frame: np.ndarray, mask: np.ndarray | None = None) -> NorfairTransformation:
        """`mask` is nonzero on the pixels to use. Across a cut the coordinates go on, with no step."""
        ignore = None if mask is None else np.asarray(mask).reshape(*np.shape(mask)[:2], -1)[..., 0] == 0
        start = IDENTITY if self._shot is None or self._pose is None else self._pose
        update = self.aligner._update(frame, ignore, bgr=True)
        step = update.clip.scaling.in_input_pixels(self._step(update.answer)).numpy()
        self._pose = normalise(start @ invert(step))
        return NorfairTransformation(invert(self._pose), self._pose.copy())


def _mapped(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    flat = torch.from_numpy(np.array(points, np.float64).reshape(-1, 2))
    return project_through(torch.from_numpy(matrix), flat).numpy().reshape(np.shape(points))


def _table(detections: Any) -> np.ndarray | None:
    if detections is None or not len(detections):
        return None
    table = detections if isinstance(detections, np.ndarray) else as_tensor(detections).cpu().double().numpy()
    table = np.atleast_2d(table)
    if table.ndim != 2 or table.shape[1] < 4:
        raise InputError(f"detections must have shape (N, 4) or wider, not {table.shape}")
    return table


def _around_oriented(table: np.ndarray) -> np.ndarray:  # [N, 5] cx, cy, w, h, radians -> [N, 4]
    width, height, cos, sin = table[:, 2], table[:, 3], np.abs(np.cos(table[:, 4])), np.abs(np.sin(table[:, 4]))
    half = np.c_[width * cos + height * sin, width * sin + height * cos] / 2
    return np.c_[table[:, :2] - half, table[:, :2] + half]
