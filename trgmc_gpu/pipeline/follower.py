"""Following the camera through the keyframe graph, one frame at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..config import Config
from ..devices import download
from ..features.raster import Raster
from ..geometry import identities, invert, normalise
from .keyframes import add_tracked, add_window
from .linker import KeyframeLinker
from .store import MIN_TEXTURE
from .tracking import MIN_SUPPORT, Fit, Guess, Search, suits_upright, track_frames
from .window import Window

_YOUNG = 2  # a component's first frames are all keyframes: they tell the background from the rest
_MAX_TRAVEL = 0.6  # units from the last keyframe
_FADED_SUPPORT = 0.55
_FIRM_SHARE = 0.25
_SMALL_SURPRISE, _REACH = 2.5, 9.0  # pixels
_TIDY_EVERY = 8  # keyframes


class Sighting(NamedTuple):
    pose: Tensor  # [3, 3] to the coordinates of its component
    component: int
    linked: bool  # to an earlier frame
    textured: bool  # not covered, black or blurred
    error: float  # units
    unsolved: Tensor | None  # [3, 3] the pose as the frames before had it, if they had it


class Follower:
    def __init__(self, raster: Raster, config: Config, device: torch.device) -> None:
        self.device = device
        self._linker = KeyframeLinker(raster, config, device)
        self._count = self._untidy = 0
        self._partners = np.zeros(0, np.int64)  # the last keyframe, and an older one with much the same view
        self._pose, self._step = identities(), identities()
        self._surprise = 0.0  # how far the last guesses were off, in pixels
        self._share = 0.0  # of the last fit
        self._most_support = 0.0  # since the last keyframe
        self._textured = self._followed = False

    def follow(self, window: Window) -> Sighting:
        """Place a window of one frame."""
        graph = self._linker.graph
        window.frame, window.overlays = np.array([self._count]), self._linker.overlay.overlays
        self._count += 1
        last = self._partners[:1]
        if not len(last) or (graph["frame"][last] - graph["component"][last])[0] < _YOUNG:
            return self._add_keyframe(window, None)
        fit = self._track(window, thorough=False) or self._track(window, thorough=True)
        if fit is None:
            return self._add_keyframe(window, None)
        step = fit.homographies[0, 0].double()
        pose = normalise(graph.poses(last)[0] @ invert(step))
        self._pose, self._step = pose, invert(self._pose) @ pose
        due = window.frame[0] - graph["frame"][last[0]] >= 3 * self._linker.store.config.keyframe_step
        self._most_support = max(self._most_support, float(fit.support))
        if (
            due
            or float(fit.support) < _FADED_SUPPORT * self._most_support
            or _gap(step.numpy(), np.eye(3)) > _MAX_TRAVEL
        ):
            return self._add_keyframe(window, fit)
        return Sighting(pose, int(graph["component"][last[0]]), True, self._textured, float(fit.error), pose)

    def _track(self, window: Window, *, thorough: bool) -> Fit | None:
        """The quick way trusts that the camera goes on as it did, unless recent frames showed otherwise."""
        graph, store = self._linker.graph, self._linker.store
        guesses = invert(self._pose @ self._step) @ graph.poses(self._partners)
        jerky = thorough or self._surprise > _SMALL_SURPRISE
        guess = Guess.SHIFTED if thorough else Guess.ROUGH if jerky else Guess.STEADY
        search = Search(store.config.points // len(self._partners), guess, bool(suits_upright(guesses).all()))
        slots = graph["slot"][self._partners]
        fit = Fit(*download(*track_frames(store, window, np.zeros(1, np.int64), slots[None], guesses[None], search)[0]))
        surprise = _gap(guesses[0].numpy(), fit.homographies[0, 0].numpy()) * graph.raster.unit
        share, reach = float(fit.share), _REACH if jerky else _REACH / 3
        if not (fit.ok and share >= _FIRM_SHARE and float(fit.support) >= 2 * MIN_SUPPORT):
            return None
        if not thorough and (surprise > reach or share < 0.7 * self._share):
            return None
        self._surprise, self._share = max(surprise, 0.7 * self._surprise), share
        return fit

    def _add_keyframe(self, window: Window, tracked: Fit | None) -> Sighting:
        linker, graph = self._linker, self._linker.graph
        if tracked is None:
            new, unsolved = self._add_untracked(window)
        else:
            new, unsolved = add_tracked(linker, window, self._partners[:1], tracked), self._pose
        row, pose = int(new[0]), graph.poses(new)[0]
        self._textured = bool(graph["texture"][row] >= MIN_TEXTURE)
        self._followed = bool(graph["linked"][row])
        sighting = Sighting(
            pose, int(graph["component"][row]), self._followed, self._textured, graph["error"][row], unsolved
        )
        self._untidy, self._most_support = self._untidy + 1, 0.0
        if self._untidy >= _TIDY_EVERY or graph.runaways(new)[0]:
            self._untidy = 0
            linker.retire(new)
            new = linker.forget(new)
        self._pose, self._partners = graph.poses(new)[0], np.r_[new, self._anchor(new)]
        return sighting

    def _add_untracked(self, window: Window) -> tuple[np.ndarray, Tensor | None]:
        """Match from scratch. Gives the new row, and its pose as the last keyframe had it, if the two are joined."""
        graph, last = self._linker.graph, self._partners[:1]
        before, new = graph.poses(last), add_window(self._linker, window, live=True)
        self._step = identities()
        if not (len(last) and graph["linked"][last[0]] and graph.together(int(new[0]), int(last[0]))):
            return new, None
        unsolved = before[0] @ graph.relative(last, new)[0]
        if self._followed:
            self._step = invert(self._pose) @ unsolved
        return new, unsolved

    def _anchor(self, new: np.ndarray) -> np.ndarray:
        """The oldest keyframe that this one linked to with a wide overlap, if any."""
        graph, pairs = self._linker.graph, self._linker.pairs
        partners = pairs.partners[pairs.frames == new[0]]
        partners = partners[graph["slot"][partners] >= 0]
        if not len(partners):
            return partners
        return graph.in_order(partners[graph.overlap(new, partners) >= 0.6])[:1]


def _gap(first: np.ndarray, second: np.ndarray) -> float:  # [3, 3] each
    """Roughly how far apart two homographies put a frame's points, in units."""
    return float(np.linalg.norm(first / first[2, 2] - second / second[2, 2]))
