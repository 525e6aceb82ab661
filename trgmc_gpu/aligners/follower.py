"""Following the camera live: each frame is registered to the last keyframe, from where its step leads."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..congealing.fit import MIN_INLIER_WEIGHT, Fit
from ..features.window import Window
from ..geometry import identities, invert, normalise
from ..keyframes.graph import NONE
from ..keyframes.map import KeyframeMap
from ..keyframes.store import MIN_TEXTURE
from ..registration.from_guess import Guess, Search, register_from_guess, suits_upright
from ..stages.chain import MAX_TRAVEL, agrees_with_steps
from ..stages.steps import Steps

_MIN_INLIER_WEIGHT, _MIN_INLIER_RATIO = 2 * MIN_INLIER_WEIGHT, 0.3  # strict, since the frame before is at hand
_MIN_RATIO_KEPT = 0.7  # of the last inlier ratio; after a sharper fall the quick search has locked on in part
# A keyframe is worn out after either of these, or once the camera has moved too far:
_MAX_AGE = 3  # keyframe steps; a keyframe costs several frames' time, and wear is measured anyway
_MIN_WEIGHT_KEPT = 0.55  # of the best inlier weight that it gave
_MAX_BLURRED_AGE = 3  # frames; only a keyframe can tell that the focus has gone, or is back
_ANCHOR_OVERLAP = 0.6  # of the view; an older keyframe that shares less adds few links


class Follower:
    def __init__(self, keymap: KeyframeMap) -> None:
        self._keymap = keymap
        self.partners = np.zeros(0, np.int64)  # the last keyframe, and an older one with much the same view
        self.pose = identities()  # of the last frame
        self.fit: Fit | None = None  # of the last frame, unless it is a keyframe
        self.is_blurred = False  # the last keyframe, in a scene that was sharp
        self._best_inlier_weight = 0.0  # since the last keyframe

    @property
    def last_keyframe(self) -> np.ndarray:  # [1], or [0] before the first
        return self.partners[:1]

    def register(self, window: Window, steps: Steps, *searches: Guess) -> bool:
        """Register the window's last frame by each search in turn, and move `pose` and `fit` there if one holds."""
        graph = self._keymap.graph
        if not graph.linked[self.last_keyframe[0]]:
            return False
        steps = steps.at(slice(-1, None)).through(graph.camera[self.last_keyframe], self._keymap.raster)
        guesses = steps.homographies[-1] @ invert(self.pose) @ graph.poses(self.partners)
        for guess in searches:
            if (fit := self._search(window, guesses, guess, steps)) is not None:
                self.pose = normalise(graph.poses(self.last_keyframe)[0] @ invert(fit.homographies[0, 0].double()))
                self.fit = fit
                self._best_inlier_weight = max(self._best_inlier_weight, float(fit.inlier_weight))
                return True
        return False

    def needs_keyframe(self, frame: int) -> bool:
        assert self.fit is not None
        age = frame - self._keymap.graph.frame[self.last_keyframe[0]]
        max_age = _MAX_BLURRED_AGE if self.is_blurred else _MAX_AGE * self._keymap.config.keyframe_step
        return (
            age >= max_age
            or float(self.fit.inlier_weight) < _MIN_WEIGHT_KEPT * self._best_inlier_weight
            or self._keymap.travel(self.fit.homographies[:, 0])[0] > MAX_TRAVEL
        )

    def start_from(self, keyframe: np.ndarray) -> None:  # [1]
        """Register the next frames to this new keyframe, and to the oldest that it is linked to with a wide overlap."""
        graph, pairs = self._keymap.graph, self._keymap.edges.pairs
        linked = pairs.partners[pairs.keyframes == keyframe[0]]
        linked = linked[graph.slot[linked] != NONE]
        if len(linked):
            linked = graph.in_order(linked[self._keymap.overlap(keyframe, linked) >= _ANCHOR_OVERLAP])
        self.partners = np.r_[keyframe, linked[:1]]
        self.pose, self.fit = graph.poses(keyframe)[0], None
        self.is_blurred = bool(self._keymap.is_blank(keyframe, below=MIN_TEXTURE)[0])
        self._best_inlier_weight = 0.0

    def _search(self, window: Window, guesses: Tensor, guess: Guess, steps: Steps) -> Fit | None:
        keymap, position = self._keymap, np.array([len(window) - 1])
        search = Search(keymap.config.points // len(self.partners), guess, bool(suits_upright(guesses).all()))
        fit = register_from_guess(keymap, window, position, self.partners[None], guesses[None], search).fit.cpu()
        is_firm = fit.inlier_ratio >= _MIN_INLIER_RATIO * steps.continuity[-1]
        is_firm &= fit.ok & (fit.inlier_weight >= _MIN_INLIER_WEIGHT)
        agrees = agrees_with_steps(keymap, fit.homographies[:, 0], guesses[:1], steps.uncertainty[-1:])
        if guess < Guess.ROUGH:
            is_firm &= fit.inlier_ratio >= _MIN_RATIO_KEPT * (1 if self.fit is None else self.fit.inlier_ratio)
        return fit if is_firm and agrees[0] else None
