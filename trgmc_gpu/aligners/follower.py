"""Following the camera live: each frame is registered to the last keyframe, from where its step leads."""

from __future__ import annotations

import numpy as np

from ..congealing.fit import MIN_INLIER_WEIGHT, Fit
from ..features.window import Window
from ..geometry import IDENTITY, invert, normalise
from ..keyframes.graph import NONE
from ..keyframes.map import KeyframeMap
from ..keyframes.store import MIN_TEXTURE
from ..registration.from_guess import Guess, Search, register_from_guess
from ..stages.chain import MAX_TRAVEL, agrees_with_steps
from ..stages.steps import Steps

_MIN_INLIER_WEIGHT, _MIN_INLIER_RATIO = 2 * MIN_INLIER_WEIGHT, 0.3  # strict, since the frame before is at hand
_MIN_RATIO_KEPT = 0.7  # of the last inlier ratio; after a sharper fall the quick search has locked on in part
# A keyframe is worn out after any of these, or once the camera has moved too far:
_MAX_AGE = 3  # keyframe steps; a keyframe costs several frames' time, and wear is measured anyway
_MIN_WEIGHT_KEPT = 0.62  # of the best inlier weight that it gave
_MAX_WIDE_SEARCHES = 3  # in a row; its finest patches no longer match, as when it was blurred by a fast pan
_MAX_BLURRED_AGE = 3  # frames; only a keyframe can tell that the focus has gone, or is back
_MIN_CONTINUITY = 2 / 3  # assumed for a step that nothing measured, so that its link needs twice what chance gives
_ANCHOR_OVERLAP = 0.6  # of the view; an older keyframe that shares less adds few links


class Follower:
    def __init__(self, keymap: KeyframeMap) -> None:
        self._keymap = keymap
        self.partners = np.zeros(0, np.int64)  # the last keyframe, and an older one with much the same view
        self.pose = IDENTITY  # of the last frame
        self.fit: Fit | None = None  # of the last frame, unless it is a keyframe
        self.is_blurred = False  # the last keyframe, in a scene that was sharp
        self._best_inlier_weight = 0.0  # since the last keyframe
        self._wide_searches = 0  # frames in a row that the quick search did not register

    @property
    def last_keyframe(self) -> np.ndarray:  # [1], or [0] before the first
        return self.partners[:1]

    def register(self, window: Window, steps: Steps, last_step: np.ndarray | None) -> bool:  # [3, 3]
        """Register the window's last frame, and move `pose` and `fit` there if a fit holds.

        Where its step is lost or vague, the guess that the camera went on by its `last_step` competes with it.
        """
        graph, step = self._keymap.graph, steps.at(slice(-1, None))
        if not len(self.partners) or not graph.linked[self.partners[0]]:
            return False
        fits, is_quick = [], False
        if step.follow_background[0]:
            quick = self._search(window, step, Guess.STEADY)
            fits.append(quick or self._search(window, step, Guess.ROUGH))
            is_quick = quick is not None
        if last_step is not None and (not step.follow_background[0] or step.are_vague(self._keymap.raster)[0]):
            continuity = step.continuity.clip(_MIN_CONTINUITY)
            as_before = step._replace(homographies=last_step[None], uncertainty=np.zeros(1), continuity=continuity)
            fits.append(self._search(window, as_before, Guess.ROUGH))
        fit = max(filter(None, fits), key=lambda each: each.inlier_weight[0], default=None)
        if fit is None:
            return False
        self.pose = normalise(graph.pose[self.partners[0]] @ invert(fit.homographies.numpy()[0, 0].astype(np.float64)))
        self.fit = fit
        self._best_inlier_weight = max(self._best_inlier_weight, float(fit.inlier_weight[0]))
        self._wide_searches = 0 if is_quick else self._wide_searches + 1
        return True

    def needs_keyframe(self, frame: int) -> bool:
        assert self.fit is not None
        age = frame - self._keymap.graph.frame[self.last_keyframe[0]]
        max_age = _MAX_BLURRED_AGE if self.is_blurred else _MAX_AGE * self._keymap.config.keyframe_step
        return (
            age >= max_age
            or self._wide_searches >= _MAX_WIDE_SEARCHES
            or self.fit.inlier_weight[0] < _MIN_WEIGHT_KEPT * self._best_inlier_weight
            or self._keymap.travel(self.fit.homographies.numpy()[:, 0])[0] > MAX_TRAVEL
        )

    def start_from(self, keyframe: np.ndarray) -> None:  # [1]
        """Register the next frames to this new keyframe, and to the oldest that it is linked to with a wide overlap."""
        graph, pairs = self._keymap.graph, self._keymap.edges.pairs
        linked = pairs.partners[pairs.keyframes == keyframe[0]]
        linked = linked[graph.slot[linked] != NONE]
        if len(linked):
            linked = graph.in_order(linked[self._keymap.overlap(keyframe, linked) >= _ANCHOR_OVERLAP])
        self.partners = np.r_[keyframe, linked[:1]]
        self.pose, self.fit = graph.pose[keyframe[0]].copy(), None
        self.is_blurred = bool(self._keymap.is_blank(keyframe, below=MIN_TEXTURE)[0])
        self._best_inlier_weight, self._wide_searches = 0.0, 0

    def _search(self, window: Window, step: Steps, guess: Guess) -> Fit | None:
        keymap, position = self._keymap, np.array([len(window) - 1])
        step = step.through(keymap.graph.camera[self.last_keyframe], keymap.raster)
        guesses = step.homographies[0] @ invert(self.pose) @ keymap.graph.pose[self.partners]
        search = Search(keymap.config.points // len(self.partners), guess, levels=2 if guess == Guess.STEADY else 3)
        fit = register_from_guess(keymap, window, position, self.partners[None], guesses[None], search).fit
        min_ratio = _MIN_INLIER_RATIO * step.continuity[0]
        if guess < Guess.ROUGH:
            min_ratio = max(min_ratio, _MIN_RATIO_KEPT * (1 if self.fit is None else self.fit.inlier_ratio[0]))
        is_firm = fit.ok[0] and fit.inlier_weight[0] >= _MIN_INLIER_WEIGHT and fit.inlier_ratio[0] >= min_ratio
        agrees = agrees_with_steps(keymap, fit.homographies.numpy()[:, 0], guesses[:1], step.uncertainty)
        return fit if is_firm and agrees[0] else None
