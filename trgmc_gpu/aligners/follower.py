"""Following the camera live: each frame is registered to the last keyframe, from the motion so far."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..congealing.fit import MIN_INLIER_WEIGHT, Fit
from ..features.window import Window
from ..geometry import identities, invert, normalise
from ..keyframes.graph import NONE
from ..keyframes.map import KeyframeMap
from ..registration.from_guess import Guess, Search, register_from_guess, suits_upright

_YOUNG = 2  # frames; a component's first are all keyframes, since their votes tell the background from the rest
_MIN_INLIER_WEIGHT, _MIN_INLIER_RATIO = 2 * MIN_INLIER_WEIGHT, 0.25  # strict, since matching from scratch is at hand
# Pixels between a guess and its fit:
_SMALL_SURPRISE = 2.5  # after more, the next search is a rough one
_STEADY_REACH, _ROUGH_REACH = 3.0, 9.0  # a fit that is further off than its search can see is chance
_SURPRISE_DECAY = 0.7  # per frame; a jolt is followed by others
_MIN_RATIO_KEPT = 0.7  # of the last frame's inlier ratio; a sharper fall means a fit that locked on in part
# A keyframe is worn out after any of these:
_MAX_AGE = 3  # keyframe steps; a keyframe costs several frames' time, and wear is measured anyway
_MIN_WEIGHT_KEPT = 0.55  # of the best inlier weight that it gave
_MAX_TRAVEL = 0.6  # units; the frames then share under 70% of the view
_ANCHOR_OVERLAP = 0.6  # of the view; an older keyframe that shares less adds few links


class Follower:
    def __init__(self, keymap: KeyframeMap) -> None:
        self._keymap = keymap
        self.partners = np.zeros(0, np.int64)  # the last keyframe, and an older one with much the same view
        self.pose = identities()  # of the last frame
        self._motion = identities()  # from the last frame to the one before
        self._surprise = 0.0  # how far the last guesses were off, in pixels
        self._inlier_ratio = 0.0  # of the last fit
        self._best_inlier_weight = 0.0  # since the last keyframe

    @property
    def last_keyframe(self) -> np.ndarray:  # [1], or [0] before the first
        return self.partners[:1]

    def register(self, window: Window) -> Fit | None:
        """Register a window of one frame, and move `pose` there. None if the frame must be matched from scratch."""
        graph, last = self._keymap.graph, self.last_keyframe
        if not len(last) or (graph.frame[last] - graph.component[last])[0] < _YOUNG:
            return None
        fit = self._search(window, thorough=False) or self._search(window, thorough=True)
        if fit is not None:
            self.move_to(normalise(graph.poses(last)[0] @ invert(fit.homographies[0, 0].double())))
            self._best_inlier_weight = max(self._best_inlier_weight, float(fit.inlier_weight))
        return fit

    def needs_keyframe(self, frame: int, fit: Fit) -> bool:
        age = frame - self._keymap.graph.frame[self.last_keyframe[0]]
        return (
            age >= _MAX_AGE * self._keymap.config.keyframe_step
            or float(fit.inlier_weight) < _MIN_WEIGHT_KEPT * self._best_inlier_weight
            or _distance(fit.homographies[0, 0].double().numpy(), np.eye(3)) > _MAX_TRAVEL
        )

    def move_to(self, pose: Tensor) -> None:  # [3, 3]
        self._motion = invert(self.pose) @ pose
        self.pose = pose

    def forget_motion(self) -> None:
        self._motion = identities()

    def start_from(self, keyframe: np.ndarray) -> None:  # [1]
        """Register the next frames to this new keyframe, and to the oldest that it is linked to with a wide overlap."""
        graph, pairs = self._keymap.graph, self._keymap.edges.pairs
        linked = pairs.partners[pairs.keyframes == keyframe[0]]
        linked = linked[graph.slot[linked] != NONE]
        if len(linked):
            linked = graph.in_order(linked[self._keymap.overlap(keyframe, linked) >= _ANCHOR_OVERLAP])
        self.partners = np.r_[keyframe, linked[:1]]
        self.pose = graph.poses(keyframe)[0]
        self._best_inlier_weight = 0.0

    def _search(self, window: Window, *, thorough: bool) -> Fit | None:
        """The quick way trusts that the camera goes on as it did, unless recent frames showed otherwise."""
        keymap = self._keymap
        guesses = invert(self.pose @ self._motion) @ keymap.graph.poses(self.partners)
        is_jerky = self._surprise > _SMALL_SURPRISE
        guess = Guess.SHIFTED if thorough else Guess.ROUGH if is_jerky else Guess.STEADY
        search = Search(keymap.config.points // len(self.partners), guess, bool(suits_upright(guesses).all()))
        position = np.zeros(1, np.int64)
        fit = register_from_guess(keymap, window, position, self.partners[None], guesses[None], search).fit.cpu()

        inlier_ratio = float(fit.inlier_ratio)
        if not (fit.ok and inlier_ratio >= _MIN_INLIER_RATIO and float(fit.inlier_weight) >= _MIN_INLIER_WEIGHT):
            return None
        surprise = _distance(guesses[0].numpy(), fit.homographies[0, 0].numpy()) * keymap.raster.unit
        out_of_reach = surprise > (_ROUGH_REACH if is_jerky else _STEADY_REACH)
        if not thorough and (out_of_reach or inlier_ratio < _MIN_RATIO_KEPT * self._inlier_ratio):
            return None
        self._surprise = max(surprise, _SURPRISE_DECAY * self._surprise)
        self._inlier_ratio = inlier_ratio
        return fit


def _distance(first: np.ndarray, second: np.ndarray) -> float:  # [3, 3] each
    """Roughly how far apart two homographies put a frame's points, in units."""
    return float(np.linalg.norm(first / first[2, 2] - second / second[2, 2]))
