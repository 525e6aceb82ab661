"""One pass over a clip: keypoints on every frame, and each frame's links to the two keyframes that enclose it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...config import Config
from ...errors import InputError
from ...runtime.batching import joined
from ...runtime.devices import upload
from ..features.window import Window, regroup
from .detector import Detector, ScaledKeypoints
from .links import link_pairs

MAX_KEYFRAMES = 300  # all pairs of them are matched
MAX_FRAMES = 6000  # the links of each are kept until the keyframes are solved
_WINDOW_FRAMES = 40  # their descriptors take 20 MB


class Inbetweens(NamedTuple):
    """The F frames between keyframes, each matched to the two that enclose it."""

    frames: Tensor  # [F]
    points: Tensor  # [F, M, 2]
    nearest: Tensor  # [F, 2, M] each point's match in each keyframe
    mask: Tensor  # [F, 2, M] bool


class DescribedClip(NamedTuple):
    keyframes: np.ndarray  # [K] their frames
    keypoints: ScaledKeypoints  # [K, M] only the keyframes keep their descriptors
    inbetweens: Inbetweens | None
    times: np.ndarray  # [T]
    detector: str


def check_length(name: str, frames: int, config: Config) -> None:
    limit = min(MAX_FRAMES, MAX_KEYFRAMES * config.keyframe_step)
    if frames > limit:
        raise InputError(
            f"{name}: over {limit} frames, the limit of the paper's method, which matches all pairs of keyframes; "
            "the default preset has no limit"
        )


def read_clip(name: str, pieces: Iterable[Window], config: Config, advance: Callable[[int], object]) -> DescribedClip:
    detector, step = Detector(config.detector, config.points), config.keyframe_step
    keyframes, times, inbetweens = [], [], []
    kept: list[ScaledKeypoints] = []
    for window in regroup(pieces, step * max(1, _WINDOW_FRAMES // step)):
        check_length(name, int(window.frame[-1]) + 1, config)
        found = detector(window.pixels.cpu().numpy())
        found = ScaledKeypoints(*(upload(field, window.pixels.device) for field in found))
        is_keyframe = (window.frame % step == 0) | (window.frame == window.frame[-1])
        if not is_keyframe.all():
            last_keyframe = ScaledKeypoints(*(field[-1:] for field in kept[-1])) if kept else None
            inbetweens.append(_link_inbetweens(found, window.frame, is_keyframe, last_keyframe))
        chosen = upload(np.flatnonzero(is_keyframe), window.pixels.device)
        kept.append(ScaledKeypoints(*(field[chosen] for field in found)))
        keyframes.append(window.frame[is_keyframe])
        times.append(window.times)
        advance(len(window))
    return DescribedClip(
        keyframes=np.concatenate(keyframes),
        keypoints=joined(kept),
        inbetweens=joined(inbetweens) if inbetweens else None,
        times=np.concatenate(times),
        detector=detector.name,
    )


def _link_inbetweens(
    found: ScaledKeypoints,  # [T, M] of one window
    frames: np.ndarray,  # [T]
    is_keyframe: np.ndarray,  # [T] bool
    last_keyframe: ScaledKeypoints | None,  # [1, M] of the window before
) -> Inbetweens:
    device, between_frames = found.points.device, frames[~is_keyframe]
    if last_keyframe is not None:
        found, is_keyframe = joined([last_keyframe, found]), np.r_[True, is_keyframe]
    keyframes, between = np.flatnonzero(is_keyframe), np.flatnonzero(~is_keyframe)
    enclosing = keyframes[np.searchsorted(keyframes, between)[:, None] + np.arange(-1, 1)]
    nearest, mask = link_pairs(found, between.repeat(2), enclosing.flatten())
    return Inbetweens(
        frames=upload(between_frames, device),
        points=found.points[upload(between, device)],
        nearest=nearest.unflatten(0, (-1, 2)).short(),
        mask=mask.unflatten(0, (-1, 2)),
    )
