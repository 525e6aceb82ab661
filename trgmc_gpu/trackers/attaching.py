"""Putting an adapter into a tracker, where that tracker is built to take camera motion."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

from ..config import Config, ConfigLike, as_config
from ..errors import InputError, InputTypeError, TrgmcWarning
from ..runtime.devices import DeviceLike
from .adapters import NO_FRAMES, BoxMotCMC, UltralyticsGMC
from .per_track import PerTrackBotSortCMC, PerTrackCMC, PerTrackGMC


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
