"""Putting an adapter into a tracker, so that each of its tracks moves with the ground at its own feet."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from ..config import Config, ConfigLike, as_config
from ..errors import InputError, InputTypeError, TrgmcWarning
from ..estimation.streams import Update
from ..geometry.motion_field import BackgroundMotion
from ..runtime.devices import DeviceLike
from .adapters import NO_FRAMES, BoxMotCMC, Stepper, UltralyticsGMC, closest_similarities


def attach(target: Any, *, config: ConfigLike = None, device: DeviceLike = "auto") -> None:
    """Give an Ultralytics model, an Ultralytics tracker or a BoxMOT tracker our camera-motion compensation.

    A tracker that has no compensation of its own is left as it is, with a `TrgmcWarning`.
    """
    settings = as_config(config)
    if hasattr(target, "add_callback"):
        # `model.track` makes its trackers anew for each call, just before the first batch.
        target.add_callback("on_predict_batch_start", partial(_attach_to_predictor, config=settings, device=device))
    elif hasattr(target, "update"):
        _attach_to_tracker(target, settings, device)
    else:
        raise InputTypeError(f"expected an Ultralytics model or a tracker, not {type(target).__name__}")


def _attach_to_predictor(predictor: Any, *, config: Config, device: DeviceLike) -> None:
    if predictor.args.mode != "track":
        return
    for tracker in predictor.trackers:
        if not getattr(tracker, "_seen_by_trgmc", False):
            tracker._seen_by_trgmc = True
            _attach_to_tracker(tracker, config, device)


def _attach_to_tracker(tracker: Any, config: Config, device: DeviceLike) -> None:
    name = type(tracker).__name__
    if hasattr(tracker, "gmc"):
        lists_its_tracks = hasattr(tracker, "tracked_stracks") and hasattr(tracker, "lost_stracks")
        tracker.gmc = PerTrackGMC(tracker, config, device) if lists_its_tracks else UltralyticsGMC(config, device)
    elif getattr(tracker, "cmc", None) is not None:
        _attach_to_boxmot(tracker, config, device)
    elif hasattr(tracker, "cmc"):
        raise InputError(f"{name}: {NO_FRAMES}")
    else:
        # Ultralytics would call a `gmc` that we added, but then turn these trackers' aspect ratio with their height.
        message = f"{name} does not support camera-motion compensation and runs without it; BoT-SORT supports it"
        warnings.warn(message, TrgmcWarning, stacklevel=3)


def _attach_to_boxmot(tracker: Any, config: Config, device: DeviceLike) -> None:
    # Oriented boxes have no feet, and a tracker for each class swaps its tracks out.
    is_plain = not getattr(tracker, "is_obb", False) and not getattr(tracker, "per_class", False)
    if is_plain and hasattr(tracker, "active_tracks") and hasattr(tracker, "lost_stracks"):
        tracker.cmc = PerTrackBotSortCMC(tracker, config, device)
    elif is_plain and hasattr(tracker, "apply_cmc"):
        tracker.cmc = PerTrackCMC(tracker, config, device)
        tracker.apply_cmc = tracker.cmc.apply_cmc
    else:
        tracker.cmc = BoxMotCMC(config, device)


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
            last = getattr(track, "last_observation", None)  # Deep OC-SORT's box, which is negative until there is one
            if last is not None and last[0] >= 0:
                track.last_observation = (last + np.pad(np.tile(shift, 2), (0, len(last) - 4))).astype(last.dtype)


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
