"""Moving each track by the ground at its own feet, for the one tracker that an adapter was attached to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..config import ConfigLike
from ..estimation.streams import Update
from ..geometry.motion_field import BackgroundMotion
from ..runtime.devices import DeviceLike
from .adapters import BoxMotCMC, Stepper, UltralyticsGMC
from .similarities import closest_similarities


class _PerTrack(Stepper):
    """The tracker's one matrix is that of the whole frame, and each track gets what is left as a shift."""

    def __init__(self, tracker: Any, config: ConfigLike, device: DeviceLike) -> None:
        super().__init__(config, device)
        self._tracker = tracker
        self._ground: BackgroundMotion | None = None  # into the last frame

    def _under_boxes(self, update: Update, step: torch.Tensor, centres: np.ndarray | None) -> np.ndarray:  # [2, 3]
        self._ground = update.motion(step)
        return closest_similarities(step[None].numpy(), self._ground.size)[0]

    def _similarity(self, bgr: np.ndarray, boxes: np.ndarray | None) -> np.ndarray:
        self._ground = None
        return super()._similarity(bgr, boxes)

    def _shifts(self, feet: np.ndarray, similarity: np.ndarray) -> np.ndarray:  # [K, 2] and [2, 3] -> [K, 2]
        """How much further the ground goes than the similarity says."""
        if self._ground is None:
            return np.zeros_like(feet)
        feet = feet.clip(0, self._ground.size)  # a lost track may have drifted beyond the horizon
        carried = self._ground.forwards(np.zeros(1, np.int64), torch.from_numpy(feet)[None])[0].numpy()
        return carried - feet @ similarity[:, :2].T - similarity[:, 2]

    def _shift_states(self, tracks: Sequence[Any], similarity: np.ndarray) -> None:
        """Before the tracker applies the similarity, to Kalman states that start with `x, y`, a width and a height."""
        tracks = list({id(track): track for track in tracks}.values())
        x, y, _, height = np.array([track.mean[:4] for track in tracks], np.float64).reshape(-1, 4).T
        shifts = self._shifts(np.c_[x, y + height / 2], similarity) @ np.linalg.inv(similarity[:, :2]).T
        for track, shift in zip(tracks, shifts, strict=True):
            track.mean[:2] += shift


class PerTrackGMC(_PerTrack, UltralyticsGMC):
    """For Ultralytics' trackers."""

    def _apply(self, frame: np.ndarray, table: np.ndarray | None) -> np.ndarray:
        similarity = super()._apply(frame, table)
        self._shift_states([*self._tracker.tracked_stracks, *self._tracker.lost_stracks], similarity)
        return similarity


class PerTrackBotSortCMC(_PerTrack, BoxMotCMC):
    """For BoxMOT's BotSort, which warps all its tracks at once."""

    def apply(self, img: np.ndarray, dets: Any = None) -> np.ndarray:
        similarity = super().apply(img, dets)
        self._shift_states([*self._tracker.active_tracks, *self._tracker.lost_stracks], similarity)
        return similarity


class PerTrackCMC(_PerTrack, BoxMotCMC):
    """For BoxMOT's other trackers, which hand their tracks to a method of their own."""

    def apply_cmc(self, img: np.ndarray, dets: np.ndarray, tracks: Sequence[Any]) -> np.ndarray:
        """In place of the tracker's."""
        similarity = self._tracker.cmc.apply(img, self._tracker.cmc_detection_boxes(dets))
        left, _, right, bottom = np.array(list(map(box_of, tracks)), np.float64).reshape(-1, 4).T
        shifts = np.nan_to_num(self._shifts(np.c_[(left + right) / 2, bottom], similarity))
        for track, shift in zip(tracks, shifts, strict=True):
            track.camera_update(similarity + np.c_[np.zeros((2, 2)), shift].astype(similarity.dtype))
        return similarity


def box_of(track: Any) -> np.ndarray:  # [4] x1, y1, x2, y2; NaN where it is not known
    """Each of BoxMOT's kinds of track gives it in a way of its own."""
    if hasattr(track, "get_state"):
        return np.ravel(track.get_state())[:4]
    if hasattr(track, "xyxy"):
        return np.ravel(track.xyxy)
    last = np.ravel(getattr(track, "last_observation", -1))
    return last[:4] if last[-1] >= 0 else np.full(4, np.nan)
